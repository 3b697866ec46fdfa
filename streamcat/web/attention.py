"""Who needs attention, and why, in plain words.

What was never resolved stays in sight. An entity's *troubles* are its broken limits, unreadable
values and silences, for as long as the guards say that they last, whether or not anybody has
acknowledged them. A recent outcome is one too, and so is a risk that has alerted and is still high.
Entities are listed by their gravest trouble, and then in the order of the ranking.
"""

import math
import re
from collections.abc import Callable, Collection, Sequence
from itertools import islice
from typing import Any

from streamcat.alerts.guards import Guards
from streamcat.config.alerts import SEVERITIES
from streamcat.config.risk import RiskSettings, are_named
from streamcat.engine.settings import Settings
from streamcat.results.alerts import usual_severity
from streamcat.values.outcomes import YES, read_outcome
from streamcat.web.alerts import Alerts, is_open
from streamcat.web.memory import Memory
from streamcat.web.reviewing import risk_of_alert
from streamcat.web.signs import RARE, said

__all__ = ["OF_ITS_ALERT", "Attention", "gravity"]

Document = dict[str, Any]

_RANKED_ROWS = 50
_TROUBLED_ROWS = 150
_MAX_SIGNS = 12  # on a row
_OUTCOME_EVENTS = 12  # for which an outcome without a time counts as recent
_BARE_YES = re.compile(r"(?i)y|yes|t|true|[\d.,]+")  # which does not say what happened
OF_ITS_ALERT = ("id", "acknowledged", "escalated")


class Attention:
    """Makes the rows of the page's list, and the banner of one entity."""

    def __init__(
        self, settings: Settings, memory: Memory, alerts: Alerts, guards: Callable[[], Guards]
    ) -> None:
        self._settings, self._memory, self._alerts, self._guards = settings, memory, alerts, guards
        self._risks = {risk.title: risk for risk in settings.risks}
        self._order = {item.name: place for place, item in enumerate(settings.inputs)}

    def listed(self) -> tuple[list[Document], bool]:
        """The rows, and whether any entity with a trouble had to be left out."""
        memory, now = self._memory, self._memory.present()
        ranked = {row["entity"]: row for row in memory.ranked(_RANKED_ROWS)}
        troubled = self._guards().troubled(_TROUBLED_ROWS + 1)
        outcomes = reversed(memory.outcomes().items())
        troubled.update([e for e, x in outcomes if self._is_recent(x, now)][: _TROUBLED_ROWS + 1])
        # The ranking is by the first risk, so it knows nothing of who is high by another.
        alerted = list(memory.alerted_risks())[-_TROUBLED_ROWS:] if len(self._risks) > 1 else []
        others = memory.rows_of(troubled.union(alerted) - ranked.keys())
        others = [row for row in others if row["entity"] in troubled or not row.get("overdue")]
        rows = self.explained([*ranked.values(), *others])
        rows = [row for row in rows if row["troubles"] or row["entity"] in ranked]
        rows.sort(key=lambda row: -gravity(row["troubles"]))
        extra = [row["entity"] for row in rows if row["entity"] not in ranked][_TROUBLED_ROWS:]
        return [row for row in rows if row["entity"] not in extra], bool(extra)

    def explained(self, rows: Sequence[Document]) -> list[Document]:
        """Rows of the ranking, each with its troubles, its signs, its risks and a reason."""
        memory, names = self._memory, [row["entity"] for row in rows]
        events, signs, alerts = memory.latest(names), memory.signs(names), self._alerts.of(names)
        outcomes, alerted, now = memory.outcomes(), memory.alerted_risks(), memory.present()
        explained = []
        for row in rows:
            name = row["entity"]
            event = events.get(name) or {}
            row = {"n": event.get("n"), "time": event.get("time")} | row
            if event.get("n") != row["n"]:  # the state has later events than the page has seen
                event = {}
            stored = row.pop("stored", None) or {}
            event = event or (stored if stored.get("n") == row["n"] else {})
            row |= {"risks": _chances(event, list(self._risks)), "outcome": None}
            if outcome := outcomes.get(name):
                row["outcome"] = outcome | {
                    "text": self._outcome_words(self._risks[outcome["risk"]], outcome["value"])
                }
            troubles = self._troubles(row, alerts[name], alerted.get(name, {}), now)
            broken = {trouble["channel"] for trouble in troubles if trouble["kind"] == "limit"}
            row["values"] = self._values(signs[name], event, broken)
            explained.append(row | {"troubles": troubles, "reason": _reason(row, event, troubles)})
        return explained

    def banner(self, row: Document, timeline: Sequence[Document]) -> list[Document]:
        """An explained row's troubles, and the entity's other open alerts, gravest first."""
        items, times = list(row["troubles"]), {(e["n"], e["time"]) for e in timeline}

        def is_of_this_episode(alert: Document) -> bool:
            """The name may have been another's, such as the last patient's in the same bed."""
            is_remembered = timeline and timeline[0]["n"] <= alert["n"] <= timeline[-1]["n"]
            if is_remembered and alert["kind"] != "silence":  # which has a time of its own
                return (alert["n"], alert["time"]) in times
            return bool(alert["n"] <= row["n"])

        told = {(item["kind"], item["channel"], item.get("event_id")) for item in items}
        for alert in self._alerts.of([row["entity"]]).get(row["entity"], ()):
            subject = (alert["kind"], alert["channel"], alert.get("event_id"))
            is_pending = is_open(alert) and "corrected" not in alert
            if is_pending and subject not in told and is_of_this_episode(alert):
                told.add(subject)
                items.append(self.with_verdict(alert) | {"past": True})
        return sorted(items, key=lambda item: -gravity([item]))

    def with_verdict(self, alert: Document) -> Document:
        """An alert, which if it is about a single event, names its `risk` and has its `verdict`."""
        risk = risk_of_alert(self._settings.risks, alert["channel"])
        if "event_id" not in alert or not (risk and risk.event_id):
            return alert
        verdict = self._memory.verdict(alert["entity"], risk.title, alert["event_id"])
        return alert | {"risk": risk.title, "verdict": verdict}

    def with_outcomes(self, events: Sequence[Document]) -> list[Document]:
        """A timeline whose events have the words for any `outcome`, and their `verdicts`."""

        def marked(event: Document) -> Document:
            inputs, found = event.get("inputs", {}), dict[str, Any](verdicts={})
            for title, risk in self._risks.items():
                value = inputs.get(risk.outcome)
                is_yes: bool | None = read_outcome(value, tuple(risk.yes)) == YES
                if risk.event_id:
                    is_yes = self._memory.verdict(event["entity"], title, inputs.get(risk.event_id))
                    found["verdicts"][title] = is_yes
                if is_yes:
                    found["outcome"] = self._outcome_words(risk, value or "yes")
            return event | found

        return list(map(marked, events))

    def _troubles(
        self, row: Document, alerts: list[Document], alerted: dict[str, float], now: float | None
    ) -> list[Document]:
        """The gravest first. Each has the id and the acknowledgement of its latest alert."""
        troubles = [found._asdict() for found in self._guards().unresolved(row["entity"])]
        if all(trouble["kind"] != "silence" for trouble in troubles):
            # The guards let go of the long silent, and the second release did so at once.
            silences = (a for a in alerts if a["kind"] == "silence" and a["n"] == row["n"])
            troubles += map(dict, islice(silences, 1))
        high = {"entity": row["entity"], "channel": None, "severity": usual_severity("risk")}
        if (outcome := row["outcome"]) and self._is_recent(outcome, now, row["n"]):
            reason = f"{outcome['text'][0].upper()}{outcome['text'][1:]}."
            troubles.append(outcome | high | {"kind": "outcome", "reason": reason})
        for risk, p in zip(self._risks.values(), row["risks"], strict=False):
            if p is not None and p >= alerted.get(risk.title, math.inf) / 2:
                channel = risk.title if are_named(self._settings.risks) else None
                reason = f"The risk of {self._name_of(risk)} has alerted, and is still high."
                own_part = {"kind": "risk", "channel": channel, "reason": reason}
                troubles.append(high | own_part | {"n": row["n"], "time": None})
        for trouble in troubles:
            subject = (trouble["kind"], trouble["channel"])
            own = [alert for alert in alerts if (alert["kind"], alert["channel"]) == subject]
            latest = max(own, key=lambda alert: alert["id"], default={})
            trouble |= {key: latest[key] for key in OF_ITS_ALERT if key in latest}
        return sorted(troubles, key=lambda trouble: -gravity([trouble]))

    def _name_of(self, risk: RiskSettings) -> str:
        """What the user calls a risk's outcome."""
        return (risk is self._settings.risks[0] and self._settings.words.outcome) or risk.outcome

    def _outcome_words(self, risk: RiskSettings, value: str) -> str:
        """What happened, given a value of the outcome's column that means yes."""
        name = self._name_of(risk)
        is_said = _BARE_YES.fullmatch(value) or value.casefold() in name.casefold()
        return name if is_said else value

    def _is_recent(self, outcome: Document, now: float | None, n: int | None = None) -> bool:
        """Whether an outcome came within the last horizon.

        Just after one, the risk of the next can be low although the entity is at its worst.
        """
        horizon = self._risks[outcome["risk"]].horizon
        if horizon and now is not None and outcome["time"] is not None:
            return bool(now - outcome["time"] <= horizon)
        return bool(horizon) and (n is None or n - outcome["n"] <= _OUTCOME_EVENTS)

    def _values(self, signs: Document, event: Document, troubled: Collection[str]) -> list[Any]:
        """The signs in the order of the settings, and the offers that went with the last choice."""
        values = [
            sign | {"name": name, "troubled": name in troubled} for name, sign in signs.items()
        ]
        for channel, attributes in self._settings.offers.items():
            chosen = event.get("channels", {}).get(channel, {}).get("value")
            for name in attributes:
                if (offer := event.get("inputs", {}).get(name, {}).get(chosen)) is not None:
                    when = {"n": event["n"], "time": event["time"]}
                    values.append({"name": name, "text": said(offer), **when})
        values.sort(key=lambda x: (not x.get("troubled"), not x.get("rare"), -x["n"]))
        return sorted(values[:_MAX_SIGNS], key=lambda value: self._order[value["name"]])


def gravity(troubles: Sequence[Document]) -> int:
    """Of troubles that are in order, the gravest first."""
    return SEVERITIES.index(troubles[0]["severity"]) if troubles else -1


def _chances(event: Document, titles: Sequence[str]) -> list[float | None]:
    """An event's `p` for each risk."""
    if "risks" in event:
        return [event["risks"].get(title, {}).get("p") for title in titles]
    return [event["risk"]["p"]] if "risk" in event else []


def _reason(row: Document, event: Document, troubles: Sequence[Document]) -> str | None:
    """Why an entity has its place in the ranking, if its troubles do not already say."""
    if any(trouble["kind"] != "risk" for trouble in troubles):
        return None
    entries, risk = event.get("channels", {}), event.get("risk") or {}
    if raising := [reason["words"] for reason in risk.get("because", ()) if reason["effect"] > 0]:
        return f"What raises it most: {'; '.join(raising)}."
    if row.get("reason"):
        since = row["since"]
        return f"{since} event{'s' * (since > 1)} ago: " * (since > 0) + str(row["reason"])
    if entries:
        name = min(entries, key=lambda name: _tail(entries[name]))
        if (tail := _tail(entries[name])) < 5 * RARE:
            odds = f"about 1 time in {float(f'{1 / tail:.1g}'):,.0f}" if tail > 1e-6 else "rarely"
            return f"{name} was {said(entries[name]['value'])}, which comes {odds}."
    if row.get("concern", 0.0) >= 0.5 and not any(p is not None for p in row["risks"]):
        return "Its last few events were not as forecast."
    if "channels" not in event:
        return "Its last event is older than this page remembers."
    is_usable = entries or (event.get("inputs") and not event.get("marks"))
    return "Nothing unusual." if is_usable else "Its last event had no usable reading."


def _tail(entry: Document) -> float:
    return float(entry["own_tail" if "own_tail" in entry else "tail"])
