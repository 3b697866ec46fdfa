"""What stands in a risk's way, or should worry whoever relies on it, in sentences."""

import math

from streamcat.config.risk import Question
from streamcat.results import risks as problems
from streamcat.risk.facts import ENOUGH
from streamcat.risk.front import RiskFront
from streamcat.risk.monitor import Feed
from streamcat.risk.waiting.events import EventWaiting
from streamcat.text import counted
from streamcat.values.durations import span

_FEWEST_IN_RUNS, _SHARE_IN_RUNS = 30, 0.3
_ID_PROBLEMS = {
    problems.NO_ID: ("event", "had no id, and taught nothing"),
    problems.ID_USED_TWICE: ("event", "had the id of an earlier one"),
    problems.ID_UNKNOWN: ("verdict", "named no event that was waiting"),
    problems.ID_OF_ANOTHER: ("verdict", "named another entity's event"),
}


def warnings_of(front: RiskFront) -> list[dict[str, str]]:
    """What has gone wrong with the outcomes since the engine started, each with its `kind`."""
    found = {
        "outcomes_stopped": _stopped(front),
        "late_outcomes": _too_late(front),
        "ids": _id_problems(front),
        "guessed_yes": _guessed_yes(front),
        "own_row": _own_row(front),
        "passed_over": _passed_over(front),
        "trees": _trees_failed(front),
    }
    return [{"kind": kind, "message": message} for kind, message in found.items() if message]


def note_of(front: RiskFront) -> str | None:
    """Why there is no risk, or no figure for it, if that is so."""
    settings, counts, tally = front.settings, front.fitter.counts, front.tally
    name, question, events = settings.outcome, settings.question, front.events - tally.since
    if question is Question.ENTITY and tally.yeses + tally.noes > max(0.5 * events, 100):
        return (
            f"Most events carry a verdict in {name!r}, so each is learned from at once. If it is"
            " each event's own verdict, name the events with --event-id. If it marks the moment"
            " that something happens, give a horizon. If it is the entity's verdict, leave it blank"
            " until that is known."
        )
    if (
        question is Question.ENTITY
        and tally.first_answer > tally.last_with_values >= 0
        and not tally.counts.any()
    ):
        return (
            f"All {counted(tally.yeses + tally.noes, 'verdict')} in {name!r} came after the last"
            " event with values, so no event could be given a risk. If times count from each"
            " entity's admission, give calendar times, so that early verdicts teach later entities."
        )
    if front.model_id:
        has_none = events and not (tally.yeses or tally.counts[0, 1].any())
        is_waiting = question is Question.EVENT and front.waiting.answers
        return (
            f"No yes came in {name!r}, so the risk could not be scored."
            if has_none and not is_waiting
            else None
        )
    if front.part.is_frozen:
        return (
            "The risk is frozen without a model, so it gave none. Start from one with --from-model."
        )
    wait = "horizon" if settings.horizon else "maturity" if settings.maturity else ""
    if wait and front.events and math.isnan(front.clock.now()):
        return f"A {wait} needs times, and no event has had one, so no risk was given."
    if tally.problems[problems.OUTCOME_TOO_LATE] > counts.outcomes:
        return _too_late(front)
    if wait and not counts.yes + counts.no:
        return f"No event's {wait} has passed yet, so nothing could be learned."
    if not (
        counts.outcomes or tally.yeses or (question is Question.EVENT and front.waiting.answers)
    ):
        return f"{name!r} has never been yes after an event, so no risk was given."
    if counts.outcomes and not counts.no:
        return (
            f"{name!r} has always been yes, so no risk was given. No is written 0, no or false."
            " Name the values that mean yes with --yes (risk.yes)."
        )
    return (
        f"Still learning: the risk needs {ENOUGH} cases with {name!r} and {ENOUGH} without, and has"
        f" learned from {counts.outcomes:,} and {counts.no:,.0f}."
    )


def _stopped(front: RiskFront) -> str | None:
    now, monitor, settings = front.clock.now(), front.monitor, front.settings
    if front.part.is_frozen and not front.waiting.answers:
        return None  # a frozen risk needs no outcomes
    if front.feed(now) is not Feed.STOPPED:
        if not front.tally.skipped:
            return None
        return (
            f"Outcomes in {settings.outcome!r} stopped for a while, and have come again."
            f" {counted(int(front.tally.skipped), 'event')} of that time taught nothing."
        )
    quiet = counted(front.events - monitor.events, "event")
    quiet += f" ({span(now - monitor.time)})" if now > monitor.time else ""
    return (
        f"Outcomes have stopped arriving: none has come in {settings.outcome!r} for {quiet}, which"
        f" would usually bring about {monitor.expected(front.events):,.0f}. The risk learns nothing"
        " until one comes. To score without outcomes, use --frozen."
    )


def _too_late(front: RiskFront) -> str | None:
    settings, tally = front.settings, front.tally
    if count := tally.problems[problems.VERDICT_TOO_LATE]:
        setting = "--maturity (risk.maturity)" if settings.maturity else "risk.keep"
        return (
            f"{counted(count, 'verdict')} in {settings.outcome!r} came after the event had expired,"
            f" and taught nothing. A longer {setting} would have caught them."
        )
    if not (count := tally.problems[problems.OUTCOME_TOO_LATE]):
        return None
    size, unit = (86_400, "d") if tally.longest_lateness > 86_400 else (3600, "h")
    return (
        f"{counted(count, 'outcome')} in {settings.outcome!r} came up to"
        f" {span(tally.longest_lateness)} late, when the events before had been learned as no."
        f" --outcome-delay {math.ceil(tally.longest_lateness / size)}{unit} (risk.delay) would have"
        " caught them."
    )


def _id_problems(front: RiskFront) -> str | None:
    counts = front.tally.problems
    found = [
        f"{counted(counts[code], noun)} {what}"
        for code, (noun, what) in _ID_PROBLEMS.items()
        if counts[code]
    ]
    return f"In {front.settings.event_id!r}, {'; '.join(found)}." if found else None


def _guessed_yes(front: RiskFront) -> str | None:
    if not (words := front.tally.guessed_words):
        return None
    listed = ", ".join(f"{word!r} ({count:,})" for word, count in sorted(words.items()))
    return (
        f"These values of {front.settings.outcome!r} were taken as yes: {listed}. If any is not,"
        " name those that are with --yes (risk.yes)."
    )


def _own_row(front: RiskFront) -> str | None:
    name, tally = front.settings.outcome, front.tally
    if isinstance(front.waiting, EventWaiting) and front.waiting.verdicts_at_once:
        return (
            f"{counted(front.waiting.verdicts_at_once, 'verdict')} in {name!r} followed their own"
            " event at once. Real ones come later, so this flatters the risk. Say when they came"
            " with --verdict-time or --maturity."
        )
    if tally.yeses_in_runs < max(_FEWEST_IN_RUNS, _SHARE_IN_RUNS * tally.yeses):
        return None
    return (
        f"The outcomes in {name!r} share their rows with other values, and come in runs. With a"
        " horizon, the risk is of a later outcome, and knows this row's. If each is a verdict on"
        " its own event, use --event-id in place of --horizon."
    )


def _passed_over(front: RiskFront) -> str | None:
    if front.settings.question is not Question.ENTITY or not front.waiting.passed_over:
        return None
    return (
        f"More entities are waiting for a verdict in {front.settings.outcome!r} than the risk can"
        f" hold, so it learns from a sample. {front.waiting.passed_over:,} events were left out."
    )


def _trees_failed(front: RiskFront) -> str | None:
    failure = front.fitter.forest.failure
    return failure and f"The trees could not be fitted, so the risk goes on as it was. {failure}"
