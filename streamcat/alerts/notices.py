"""Sentences about an alert rule that may miss what it was set for, or None if all is well."""

import difflib
from collections.abc import Mapping, Sequence

from streamcat.alerts.limits import MAX_ENTITIES, ChannelLimits
from streamcat.config.alerts import AlertSettings, Limit
from streamcat.config.channel import Channel


def about_limits(
    limits: ChannelLimits, channel: Channel, listed: Mapping[str, Sequence[str]]
) -> list[str | None]:
    """Everything that there is to say of one channel's limits, given each channel's labels."""
    found, sides = [], [threshold.limit for threshold in limits.thresholds]
    for limit in sides:
        if limit.label is None:
            found.append(out_of_range(limit, channel.valid))
        elif limit.key in limits.ever_broken:
            found.append(respelled(limit, sides, listed[channel.name]))
        else:
            found.append(unmet("limit", channel.name, limit.label, listed))
    if limits.untimed:
        found.append(f"A limit on {channel.name} could not wait, since its events had no times.")
    if limits.overflowed:
        found.append(
            f"Over {MAX_ENTITIES:,} broke a limit on {channel.name} at once, so the oldest"
            f" {limits.overflowed:,} episodes were dropped, and may alert again."
        )
    return found


def unmet(kind: str, channel: str, label: str, listed: Mapping[str, Sequence[str]]) -> str | None:
    """A sentence if the label of a limit or a watch has not come, though others have."""
    if not listed[channel] or label in listed[channel]:
        return None
    folded = {known.casefold(): known for known in listed[channel]}
    (nearest,) = difflib.get_close_matches(label.casefold(), folded, 1, 0.0)
    state = "has not occurred" + " often enough to be forecast" * (kind == "watch")
    return (
        f"The {kind} on {channel} names “{label}”, which {state}."
        f" The nearest label is “{folded[nearest]}”."
    )


def respelled(limit: Limit, limits: Sequence[Limit], labels: Sequence[str]) -> str | None:
    """A sentence if a limit's label also comes in another case, which no limit names."""
    named = {other.label for other in limits if other.channel == limit.channel}
    for label in labels:
        if label not in named and label.casefold() == str(limit.label).casefold():
            return f"The limit on {limit.channel} names “{limit.label}”, and misses “{label}”."
    return None


def out_of_range(limit: Limit, valid: Sequence[float] | None) -> str | None:
    """A sentence if no valid value can pass a limit's one bound."""
    low, high = valid or (None, None)
    if limit.below is not None and low is not None and limit.below <= low:
        bound = f"below {limit.below:,.15g}"
    elif limit.above is not None and high is not None and limit.above >= high:
        bound = f"above {limit.above:,.15g}"
    else:
        return None
    return f"The limit on {limit.channel} can never fire: no value {bound} is in its valid range."


def dropped(old: AlertSettings, new: AlertSettings) -> str | None:
    """A sentence if new settings leave a channel without its rules, or silence unwatched."""
    gone = [
        f"{kind} on {channel!r}"
        for kind in ("limit", "watch")
        for channel in dict.fromkeys(rule.channel for rule in getattr(old, kind))
        if all(rule.channel != channel for rule in getattr(new, kind))
    ]
    gone += ["silence alert"] * bool(old.silence and not new.silence)
    unwatched = [
        name for name in old.channel_silence or () if name not in (new.channel_silence or ())
    ]
    gone += [f"silence alert on {name!r}" for name in unwatched]
    return f"with these settings there is no longer any {' or '.join(gone)}" if gone else None
