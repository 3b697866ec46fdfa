"""Each alert's reason, in a sentence."""

from streamcat.channels.fields import ChannelResults
from streamcat.channels.layout import Arrays
from streamcat.engine.alerts.rules import FIRST_TRIGGER, SUSTAINED, UNLIKELY
from streamcat.engine.model import Model
from streamcat.engine.results import Alert


def explain(rules: Arrays, channels: dict[str, ChannelResults], model: Model) -> list[Alert]:
    """The alerts of a batch, from the output of the rules."""
    alerts = []
    for row in rules["raised"].nonzero()[0].tolist():
        for rule, memory in enumerate(rules["fired"][row].tolist()):
            if not memory:
                continue
            if rule == UNLIKELY:
                alerts.append(_unlikely(row, *_rarest(row, channels, model)))
            elif rule == SUSTAINED:
                alerts.append(_sustained(row, *_rarest(row, channels, model)[:2], memory))
            else:
                kind, trigger = model.triggers[rule - FIRST_TRIGGER]
                reason = kind.explain(trigger, channels[kind.channel.name], row, memory - 1)
                alerts.append(Alert(row, trigger.alert, kind.channel.name, reason))
    return alerts


def _unlikely(row: int, name: str, value: str, tail: float) -> Alert:
    odds = f"about 1 time in {float(f'{1 / tail:.2g}'):,.0f}" if tail > 1e-9 else "almost never"
    reason = f"{name} was {value}; an outcome this unlikely comes {odds}."
    return Alert(row, "unlikely", name, reason)


def _sustained(row: int, name: str, value: str, events: int) -> Alert:
    reason = f"The last {events} events together ran against their forecasts; {name} is {value}."
    return Alert(row, "sustained", name, reason)


def _rarest(row: int, channels: dict[str, ChannelResults], model: Model) -> tuple[str, str, float]:
    """The name, value and tail of the event's least likely channel."""
    kinds = {kind.channel.name: kind for kind in model.kinds.values()}
    tails = ((float(c.columns.get("own_tail", c.tail)[row]), name) for name, c in channels.items())
    tail, name = min(entry for entry in tails if entry[0] >= 0.0)
    return name, kinds[name].say(channels[name], row), tail
