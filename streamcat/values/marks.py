"""Marks: what a door knows about a value that the value itself cannot say.

A laboratory reports `>15`, a monitor sends text in place of a number, or a result is corrected an
hour later. The models need a number or a gap, and the alert rules need the rest. So the value goes
into its column as usual, and a mark, which is a sum of the bits below, travels beside it:

- A batch has `marks`: an array with an entry for each row, for each channel that has any mark.
- One event's values are a `MarkedValues` list instead of a plain one.

Most events have no mark, and then neither exists.
"""

import math
import re
from typing import Any

from streamcat.values.rules import Input, Unusable

ABOVE = 1  # a bound: the true value is greater than the number, as with `>15`
BELOW = 2  # a bound: the true value is less than the number, as with `<0.01`
OR_EQUAL = 4  # beside one of those two: the true value may also equal the number, as with `>=15`
UNUSABLE = 8  # a value came and was rejected, so the column has a gap
CORRECTED = 16  # it replaces the value that this entity and channel had at this event's time
WITHDRAWN = 32  # that value is taken back, and the column has a gap
ALL_MARKS = 63

COMPARATOR = r"(<=|>=|=<|=>|[<>≤≥≦≧＜＞]|&lt;=?|&gt;=?|(?i:less|greater|more) (?i:than))\s*"

_BOUND = re.compile(rf"\s*'?{COMPARATOR}(\S.*)")


class MarkedValues(list[Any]):
    """One event's checked values, some of which have a mark. `marks` is by the input's name."""

    marks: dict[str, int]


def read_marked(item: Input, given: Any) -> tuple[Any, int, str | None]:
    """A value as its column holds it, its mark, and the reason if it was rejected.

    This is the slow way to read a value, for those that `Rule.read` refuses.

    >>> from streamcat import Settings
    >>> (lactate,) = Settings(measure=["lactate"]).inputs
    >>> read_marked(lactate, ">15"), read_marked(lactate, "high")
    ((15.0, 1, None), (nan, 8, "'high' is not a number"))
    """
    rule = item.rule
    is_number = not (rule.text or rule.many)
    try:
        if is_number and (bound := split_bound(given)):
            number = rule.read(bound[1])
            if not math.isnan(number):
                return *bounded(item, number, bound[0]), None
        return rule.read(given), 0, None
    except Unusable as error:
        return rule.read(None), UNUSABLE, str(error)


def split_bound(given: Any) -> tuple[int, str] | None:
    """The mark of text such as `>= 15`, and the text of its number. None for any other value."""
    if not isinstance(given, str) or not (found := _BOUND.fullmatch(given)):
        return None
    sign = found[1].lower()
    side = BELOW if re.search("[<≤≦＜]|lt|less", sign) else ABOVE
    return side | OR_EQUAL * bool(re.search("[=≤≥≦≧]", sign)), found[2]


def bounded(item: Input, number: float, mark: int) -> tuple[float, int]:
    """The number that stands for a bound in this channel, and its mark.

    It is the bound's own number, unless the channel would misread that. The count `<5` is at most
    4. A value on a bin's edge belongs to the bin above, so `<5` is put just under an edge at 5.
    """
    if mark & OR_EQUAL:
        return number, mark
    if item.rule.whole:
        return max(number + (1 if mark & ABOVE else -1), 0.0), mark | OR_EQUAL
    if mark & BELOW and number in getattr(item, "edges", ()):
        return math.nextafter(number, -math.inf), mark
    return number, mark


def comparator_of(mark: int) -> str:
    """How a bound is written before its number. It is empty for an exact value.

    >>> comparator_of(ABOVE), comparator_of(BELOW | OR_EQUAL), comparator_of(CORRECTED)
    ('>', '<=', '')
    """
    side = ">" if mark & ABOVE else "<" if mark & BELOW else ""
    return side + "=" * bool(side and mark & OR_EQUAL)
