"""A reviewer's verdicts on single events, such as payments."""

from collections.abc import Sequence
from typing import Any

from streamcat.config.risk import RiskSettings

__all__ = ["risk_of_alert", "verdict"]

Document = dict[str, Any]


def verdict(risks: Sequence[RiskSettings], given: Document) -> Document:
    """The request for a body that has an `entity`, a `risk`'s name, an `event_id` and `yes`.

    It is an ordinary event with only the id and the outcome. It has no time, so that it counts as
    known from the time that the stream has reached, whatever this machine's clock says.
    """
    risk = next((x for x in risks if x.event_id and x.title == given.get("risk")), None)
    entity, event_id, is_yes = (given.get(key) for key in ("entity", "event_id", "yes"))
    is_named = all(isinstance(name, str) and name.strip() for name in (entity, event_id))
    if risk is None or not is_named or not isinstance(is_yes, bool):
        raise ValueError("a verdict needs an entity, a risk of single events, an event_id and yes")
    channels = {risk.event_id: event_id, risk.outcome: risk.verdict_value(is_yes)}
    return {"op": "score", "entity": entity, "channels": channels}


def risk_of_alert(risks: Sequence[RiskSettings], channel: str | None) -> RiskSettings | None:
    """The risk that raised an alert of kind `risk`, which names it if there are several."""
    return next((risk for risk in risks if channel in (None, risk.title)), None)
