"""One side of a limit: which readings break it, and how its alert is worded."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

from streamcat.config.alerts import SEVERITIES, Limit
from streamcat.config.channel import Channel
from streamcat.values.durations import span
from streamcat.values.marks import ABOVE, BELOW, OR_EQUAL, comparator_of

# Without `worse_by`, a value is clearly worse when it is this many times as far past the limit as
# at the last alert, and has also moved by this share of the limit.
_WORSE_TIMES, _WORSE_SHARE = 2.5, 0.05


class Reading(NamedTuple):
    """What one event says of one channel."""

    row: int
    n: int  # the entity's event number
    time: float  # NaN if it has none, or none that is plausible
    is_late: bool  # its time is before the entity's latest, or is not plausible
    value: Any  # a label, a number, or None
    mark: int  # see `values.marks`


class Threshold:
    """A limit with only a label, only `below`, or only `above`.

    Unless it names a label of a categorical channel, the numbers that break it are those from `low`
    to `high`, both included.
    """

    def __init__(self, limit: Limit, channel: Channel) -> None:
        self.limit, self.gravity = limit, SEVERITIES.index(limit.severity)
        self._valid = channel.valid or (-math.inf, math.inf)
        self.low, self.high = -math.inf, math.inf
        if limit.above is not None:
            self.low = math.nextafter(limit.above, math.inf)
        elif limit.below is not None:
            self.high = math.nextafter(limit.below, -math.inf)
        elif channel.edges:
            place = channel.bin_labels.index(limit.label)
            if place > 0:
                self.low = channel.edges[place - 1]
            if place < len(channel.edges):
                self.high = math.nextafter(channel.edges[place], -math.inf)

    @classmethod
    def all_of(cls, limits: list[Limit], channel: Channel) -> list[Self]:
        """The sides of a channel's limits: the gravest first, and of those the furthest out.

        A limit with two bounds has two, so that a swing from too high to too low is a new episode.
        """
        sides = []
        for limit in limits:
            both = limit.below is not None and limit.above is not None
            sides += [replace(limit, above=None), replace(limit, below=None)] if both else [limit]
        thresholds = [cls(side, channel) for side in sides]
        return sorted(thresholds, key=lambda t: (-t.gravity, t.high, -t.low))

    def is_broken_by(self, value: Any, mark: int) -> bool | None:
        """Whether a value breaks it. None for no value, or a bound such as `>3` that may."""
        if value is None:
            return None
        if isinstance(value, str):
            return value == self.limit.label
        least = most = value
        if mark & ABOVE:
            least = value if mark & OR_EQUAL else math.nextafter(value, math.inf)
            most = max(self._valid[1], least)
        elif mark & BELOW:
            most = value if mark & OR_EQUAL else math.nextafter(value, -math.inf)
            least = min(self._valid[0], most)
        if most < self.low or least > self.high:
            return False
        return True if self.low <= least and most <= self.high else None

    def is_clearly_worse(self, value: Any, alerted: Any) -> bool:
        """Whether a value that breaks it is enough further out than the last that alerted."""
        limit = self.limit
        if limit.label is not None or alerted is None:
            return False
        bound, sign = self._bound, 1.0 if limit.below is None else -1.0
        now, before = sign * (value - bound), sign * (alerted - bound)
        if limit.worse_by is not None:
            return bool(now - before >= limit.worse_by * (1.0 - 1e-9))
        is_further = now > before and now - before >= _WORSE_SHARE * abs(bound)
        return bool(is_further and now >= _WORSE_TIMES * before)

    def reason(self, value: Any, mark: int, alerted: Any = None) -> str:
        """The sentence for a value that breaks it, which is clearly worse than any `alerted`."""
        limit = self.limit
        if limit.label is not None:
            fact = f"{limit.channel} is “{limit.label}”"
        elif value is None:  # the second release did not store it
            fact = f"{limit.channel} is {self.words}"
        else:
            digits = 6 if f"{value:.6g}" != f"{self._bound:.6g}" else 15
            fact = f"{limit.channel} is {written(value, mark, digits)}, {self.words}"
        if alerted is not None:
            return f"{fact}, and worse than the {written(alerted, 0)} of the last alert."
        wait = f", and has been for at least {span(limit.for_)}" if limit.for_ else ""
        return f"{fact}{wait}."

    @property
    def words(self) -> str:
        """What a value that breaks it is, such as "below the limit of 88"."""
        if self.limit.label is not None:
            return f"“{self.limit.label}”"
        side = "above" if self.limit.below is None else "below"
        return f"{side} the limit of {self._bound:,.15g}"

    @property
    def _bound(self) -> float:
        bound = self.limit.above if self.limit.below is None else self.limit.below
        assert bound is not None, "a label has no bound"
        return bound


def written(value: Any, mark: int, digits: int = 6) -> str:
    """A value as a reason quotes it.

    >>> written(15.0, ABOVE), written(1234.5, 0), written("VT", 0)
    ('>15', '1,234.5', '“VT”')
    """
    return f"“{value}”" if isinstance(value, str) else f"{comparator_of(mark)}{value:,.{digits}g}"
