"""The document that `streamcat evaluate` prints: every figure, and every warning about them."""

from collections.abc import Mapping
from contextlib import closing
from typing import Any

from streamcat.channels.layout import Array
from streamcat.evaluation import cautions
from streamcat.evaluation.bootstrap import FEWEST_ENTITIES, interval, resampling_weights
from streamcat.evaluation.recording import Recording
from streamcat.evaluation.risk_scores import RiskScores, as_figures
from streamcat.evaluation.scored import ELAPSED, RISK, Scored
from streamcat.evaluation.sums import Estimates
from streamcat.text import counted
from streamcat.values.durations import moment

Document = dict[str, Any]

_FEWEST_EXPECTED = 10  # outcomes, observed or forecast, for a subgroup to be called miscalibrated
_NO_RISK: Document = {"outcomes": None, "models": {}, "differences": {}, "by": {}}


def evidence(
    recording: Recording, versus: Recording | None, summary: Mapping[str, Any], top: int
) -> Document:
    """As docs/evaluate.md describes it. `summary` is that of the recorded replay."""
    weights, risks = resampling_weights(recording.entities), {}
    for place, risk in enumerate(recording.plan.risks):
        titles = [other.title for other in versus.plan.risks] if versus else []
        rival = (
            (versus, titles.index(risk.title) if risk.title in titles else 0)
            if versus and titles
            else None
        )
        with closing(Scored(recording, place, rival)) as scored:
            replayed = summary["risks"][risk.title] if "risks" in summary else summary["risk"]
            risks[risk.title] = _of_risk(scored, weights, replayed, top)

    warnings = [
        warning | {"risk": name} if len(risks) > 1 else warning
        for name, own in risks.items()
        for warning in own["warnings"]
    ]
    if recording.entities < FEWEST_ENTITIES:
        message = (
            f"Intervals come from resampling entities, and the log has only {recording.entities},"
            " so there are none. Name the entities' column with --entity."
        )
        warnings.append({"kind": "few_entities", "message": message})
    if rejected := summary["rejected"]:
        message = f"{counted(rejected, 'row')} of the log could not be used, in whole or in part."
        warnings.append({"kind": "rejected", "message": message})
    return {
        "events": recording.rows,
        "entities": recording.entities,
        **next(iter(risks.values()), _NO_RISK),
        "warnings": warnings,
        "channels": recording.losses.figures(
            summary["channels"], weights, versus.losses if versus else None
        ),
        **({"risks": risks} if "risks" in summary else {}),
    }


def _of_risk(scored: Scored, weights: Array, replayed: Mapping[str, Any], top: int) -> Document:
    scores = RiskScores(scored, weights, top)
    estimates = {model: scores.estimates(model) for model in scored.models}
    differences = {
        m: scores.differences(m, estimates[RISK], own) for m, own in estimates.items() if m != RISK
    }
    warnings = [
        *scored.leaks.warnings(repr(scored.risk.outcome)),
        *_of_outcomes(scored, scores.outcomes, replayed),
        *(_of_figures(estimates, differences[ELAPSED], scores.outcomes) if scores.outcomes else ()),
    ]
    by: Document = {name: {} for name in scored.subgroups}
    sizes: Document = {name: {} for name in scored.subgroups}
    for grouping, (column, groups) in enumerate(scored.subgroups.items(), 1):
        for group, name in groups.in_order():
            if (size := scores.size(grouping, group))["events"]:
                found = {model: scores.estimates(model, grouping, group) for model in scored.models}
                by[column][name] = {model: as_figures(own) for model, own in found.items()}
                sizes[column][name] = size
                if scores.outcomes:
                    yeses = estimates[RISK]["observed_rate"][0] * len(scored) / scores.outcomes
                    warnings.append(
                        _of_subgroup(found[RISK], size, yeses, f" where {column} is {name}")
                    )
    return {
        "question": replayed["question"],
        "outcomes": scores.outcomes,
        "scored": len(scored),
        "left_out": {cause: count for cause, count in scored.truth.left_out.items() if count},
        "warnings": [warning for warning in warnings if warning],
        "models": {model: as_figures(own) for model, own in estimates.items()},
        "differences": {
            model: as_figures(own, are_differences=True) for model, own in differences.items()
        },
        "by": by,
        "subgroups": sizes,
        "rival_thresholds": {model: rule.threshold for model, rule in scores.rules.items()},
        "budget": {key: replayed["alerts"][f"budget_{key}"] for key in ("per_1000", "per_day")},
        **({"top": top} if scored.risk.event_id else {}),
        **scores.curves(),
    }


def _of_outcomes(
    scored: Scored, outcomes: int, replayed: Mapping[str, Any]
) -> list[cautions.Caution]:
    """What was wrong with the outcomes or the rivals, by the whole log and during the replay."""
    name, found = scored.risk.outcome, list[cautions.Caution]()
    if not outcomes:
        why = replayed["note"] or f"No event that had a risk was followed by a yes in {name!r}."
        found.append({"kind": "no_outcomes", "message": f"The risk cannot be scored. {why}"})
    if scored.truth.stopped_at is not None:
        message = (
            f"Outcomes in {name!r} stopped arriving: the last was at"
            f" {moment(scored.truth.stopped_at)}, well before the log ends. The events after"
            " it are left out."
        )
        found.append({"kind": "outcomes_stopped", "message": message})
    told = {*cautions.OF_THE_FIGURES, *(own["kind"] for own in found if own)}
    found += [warning for warning in replayed["warnings"] if warning["kind"] not in told]
    for model, count in scored.lacking.items():
        if count:
            message = (
                f"{model!r} has no score for {count:,} of the {len(scored):,} scored events, so it"
                " is compared with the risk on the others."
            )
            found.append({"kind": "missing_scores", "message": message})
    return found


def _of_figures(
    estimates: Mapping[str, Estimates], over_clock: Estimates, outcomes: int
) -> list[cautions.Caution]:
    risk, clock = estimates[RISK], float(estimates[ELAPSED]["auroc"][0])
    auroc, gain = float(risk["auroc"][0]), interval(over_clock["auroc"])
    found = [cautions.few_outcomes(outcomes), _miscalibrated(risk, 0.95)]
    if auroc == auroc:
        is_uncertain = gain is not None and gain[0] <= 0.0
        found.append(
            cautions.no_better_than_chance(auroc)
            or cautions.barely_beats_clock(auroc, clock, "elapsed time", is_uncertain)
            or cautions.barely_beats_clock(auroc, 1.0 - clock, "a short elapsed time")
            or _alerts_like_a_clock(estimates, over_clock)
        )
    return found


def _alerts_like_a_clock(
    estimates: Mapping[str, Estimates], over_clock: Estimates
) -> cautions.Caution:
    """A risk may rank better than the clock, and yet its few alerts go where the clock's do."""
    if "caught" not in over_clock:
        return None
    ours, theirs = (float(estimates[model]["caught"][0]) for model in (RISK, ELAPSED))
    if not theirs >= 0.8 * ours > 0.0:
        return None
    message = (
        f"The alerts {'barely beat' if ours > theirs else 'do not beat'} a clock: they caught"
        f" {ours:.0%} of the outcomes, and as many alerts by elapsed time alone caught"
        f" {theirs:.0%}."
    )
    return {"kind": "clock", "message": message}


def _of_subgroup(
    risk: Estimates, size: Mapping[str, int], yeses_per_outcome: float, where: str
) -> cautions.Caution:
    """Since several subgroups are tried, each is held to a 99% interval."""
    expected = size["events"] * risk["mean_forecast"][0] / yeses_per_outcome
    return (
        _miscalibrated(risk, 0.99, where)
        if max(size["outcomes"], expected) >= _FEWEST_EXPECTED
        else None
    )


def _miscalibrated(risk: Estimates, level: float, where: str = "") -> cautions.Caution:
    forecast, observed = risk["mean_forecast"], risk["observed_rate"]
    if (gap := interval(forecast - observed, level)) is None:
        return None
    is_sure = not gap[0] <= 0.0 <= gap[1]
    return cautions.miscalibrated(float(forecast[0]), float(observed[0]), is_sure, where)
