"""Each alert's reason, in a sentence."""

from typing import cast

from streamcat.channels.layout import Array
from streamcat.engine.alerts.rules import FIRST_REGIME_RULE, SUSTAINED, UNLIKELY
from streamcat.engine.results import Alert, ChannelResults, CountResults, LabelResults
from streamcat.engine.settings import Settings, Watch


def explain(fired: Array, channels: dict[str, ChannelResults], settings: Settings) -> list[Alert]:
    """The alerts of a batch, from the `fired` column of the rules."""
    first_watch = fired.shape[1] - len(settings.alerts.watch)
    alerts = []
    for place in (fired.ravel() != 0).nonzero()[0].tolist():
        row, rule = divmod(place, fired.shape[1])
        memory = int(fired[row, rule])
        if rule == UNLIKELY:
            alerts.append(_unlikely(row, channels))
        elif rule == SUSTAINED:
            alerts.append(_sustained(row, channels, memory))
        elif rule < first_watch:
            name = settings.count[rule - FIRST_REGIME_RULE]
            alerts.append(_regime_change(row, name, cast(CountResults, channels[name]), memory - 1))
        else:
            watch = settings.alerts.watch[rule - first_watch]
            alerts.append(_watch(row, watch, cast(LabelResults, channels[watch.channel])))
    return alerts


def _unlikely(row: int, channels: dict[str, ChannelResults]) -> Alert:
    name, value, tail = _rarest(row, channels)
    odds = f"about 1 time in {float(f'{1 / tail:.2g}'):,.0f}" if tail > 1e-9 else "almost never"
    reason = f"{name} was {value}; an outcome this unlikely comes {odds}."
    return Alert(row, "unlikely", name, reason)


def _sustained(row: int, channels: dict[str, ChannelResults], events: int) -> Alert:
    name, value, _ = _rarest(row, channels)
    reason = f"The last {events} events together ran against their forecasts; {name} is {value}."
    return Alert(row, "sustained", name, reason)


def _regime_change(row: int, name: str, counts: CountResults, former: int) -> Alert:
    regime = int(counts.regime[row])
    reason = (
        f"{name} moved {'up' if regime > former else 'down'} from regime {former} to regime"
        f" {regime}; the next count should be near {counts.mean[row]:,.1f}."
    )
    return Alert(row, "regime_change", name, reason)


def _watch(row: int, watch: Watch, labels: LabelResults) -> Alert:
    chance = labels.next[row, 1 + labels.label_sets[labels.label_set[row]].index(watch.label)]
    reason = (
        f"The chance that {watch.channel} is “{watch.label}” next has reached {chance:.0%},"
        f" past the limit of {watch.above:.0%}."
    )
    return Alert(row, "watch", watch.channel, reason)


def _rarest(row: int, channels: dict[str, ChannelResults]) -> tuple[str, str, float]:
    """The name, value and tail of the event's least likely channel."""
    tails = ((float(channel.tail[row]), name) for name, channel in channels.items())
    tail, name = min(entry for entry in tails if entry[0] >= 0.0)
    channel = channels[name]
    if isinstance(channel, CountResults):
        return name, f"{channel.value[row]:,.0f}", tail
    return name, f"“{channel.value.values[channel.value.codes[row]]}”", tail
