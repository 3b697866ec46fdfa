"""Each alert's reason, in a sentence."""

from collections.abc import Collection, Sequence

from streamcat.alerts.rules import FIRST_TRIGGER, SUSTAINED, UNLIKELY
from streamcat.channels.fields import ChannelResults
from streamcat.channels.kind import Kind, Trigger
from streamcat.channels.layout import Arrays
from streamcat.results.alerts import Alert


def explain(
    rules: Arrays,
    channels: dict[str, ChannelResults],
    kinds: Collection[Kind],
    triggers: Sequence[tuple[Kind, Trigger]],
) -> list[Alert]:
    """The alerts of a batch, from the output of `AlertRules` and the channels' results."""
    alerts = []
    for row in rules["raised"].nonzero()[0].tolist():
        for rule, memory in enumerate(rules["fired"][row].tolist()):
            if not memory:
                continue
            if rule == UNLIKELY:
                alerts.append(_unlikely(row, *_rarest(row, channels, kinds)))
            elif rule == SUSTAINED:
                alerts.append(_sustained(row, *_rarest(row, channels, kinds)[:2], memory))
            else:
                kind, trigger = triggers[rule - FIRST_TRIGGER]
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


def _rarest(
    row: int, channels: dict[str, ChannelResults], kinds: Collection[Kind]
) -> tuple[str, str, float]:
    """The name, value and tail of the event's least likely channel."""
    tails = ((float(c.columns.get("own_tail", c.tail)[row]), name) for name, c in channels.items())
    tail, name = min(entry for entry in tails if entry[0] >= 0.0)
    kind = next(kind for kind in kinds if kind.channel.name == name)
    return name, kind.say(channels[name], row), tail
