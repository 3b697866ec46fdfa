"""The reasons for a risk, in words.

A kernel gives each reason as the number of a `Phrase`, a value, and two more numbers that are
called its details. The phrase's form says how they are told:

| Form | Details | Example |
|---|---|---|
| number | | age is 81 |
| reading | its age | lactate was 4.1, 9 h ago |
| change | where it ended, and its span | resp_rate rose from 16 to 27 in 3 h |
| count | | about 12 events at this terminal in recent hours |
| share, duration, weekday | | the last fall was 2 days ago |
| label | | rhythm is AF |
| ratio | the amount | amount 412 is 9 times this card's usual |
| verdicts | last week's, and the latest's age | 6 frauds at this terminal in the last week |
"""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from streamcat.values.durations import span

REASONS = 3  # that each risk is given, at most
TIMES = " times before"  # the end of the phrase for a count of outcomes
REMEMBERED_VERDICTS = 8  # the most that a reason can place within the last week

_PLURAL = re.compile(r"^( \w+)s\b")
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_STALE_SECONDS = 60.0  # a reading that is older than this says how old it is


class Phrase(NamedTuple):
    """A reason that lacks only its numbers. Released clients know it by these four fields."""

    name: str
    before: str
    after: str
    form: str  # a label is already part of `before`

    def words(self, value: float, first: float = math.nan, second: float = math.nan) -> str:
        """The reason, given its value and its two details.

        >>> Phrase("hr", "hr has ", "", "change").words(-12.0, 60.0, 10_800.0)
        'hr fell from 72 to 60 in 3 h'
        >>> Phrase("fall", "fall has happened ", TIMES, "number").words(0.0)
        'fall has not happened before'
        """
        _, before, after, form = self
        if form == "reading":
            if first > _STALE_SECONDS:
                return f"{before.removesuffix('is ')}was {written(value)}, {span(first)} ago"
            return before + written(value)
        if form == "number" and not after:
            return before + written(value)
        if form == "label":
            return before
        if form == "change":
            return _change(before, value, first, second)
        if form == "duration":
            is_now = value == 0.0 and after == " ago"
            return f"{before}just now" if is_now else f"{before}{span(value)}{after}"
        if form == "count":
            return f"about {_counted(f'{value:,.0f}', after)}" if value >= 0.5 else f"few{after}"
        if form == "share":
            return f"{before}{value:.0%}{after}"
        if form == "weekday":
            return f"{before}{_WEEKDAYS[int(value) % 7]}{after}"
        if form == "ratio":
            return _ratio(before, after, value, first)
        if form == "verdicts":
            return _verdicts(after, value, first, second)
        if after == TIMES and value < 1.5:
            subject = before.removesuffix("happened ")
            return f"{subject}{'not happened' if value < 0.5 else 'happened once'} before"
        return before + _counted(roughly(value), after)


@lru_cache(maxsize=4096)  # readings recur, and formatting one is slow
def written(number: float) -> str:
    """A number as a reading is written: to three digits, or two below 1, or whole.

    >>> written(1234.5), written(7.354), written(0.817)
    ('1,234', '7.35', '0.82')
    """
    if 100.0 <= abs(number) < 1e15:
        return f"{number:,.0f}"
    return f"{number + 0.0:.2g}" if -1.0 < number < 1.0 else f"{number:.3g}"  # -0 is 0


def roughly(number: float) -> str:
    """An estimate, which has one digit fewer than a reading.

    >>> roughly(99.7), roughly(7.354), roughly(0.817)
    ('100', '7.4', '0.8')
    """
    if 10.0 <= abs(number) < 1e15:
        return f"{number:,.0f}"
    return f"{number:.1g}" if -1.0 < number < 1.0 else f"{number:.2g}"


def percent(share: float) -> str:
    """A chance, with as many decimals as it needs not to read as 0% or 100%.

    >>> percent(0.31), percent(0.042), percent(0.00031), percent(0.997)
    ('31%', '4.2%', '0.031%', '99.7%')
    """
    if 0.0 < share < 0.001:
        return f"{share:.{min(-math.floor(math.log10(share)) - 1, 5)}%}"
    return f"{share:.1%}" if 0.0 < share < 0.0995 or 0.995 <= share < 1.0 else f"{share:.0%}"


def _counted(number: str, things: str) -> str:
    """A number before words whose first is a plural, such as " events"."""
    return number + (_PLURAL.sub(r"\1", things) if number == "1" else things)


def _change(before: str, change: float, end: float, seconds: float) -> str:
    if not change:
        return f"{before}not changed"
    if math.isnan(end):  # as in a summary, which speaks of no entity
        return f"{before}{'risen' if change > 0.0 else 'fallen'} by {roughly(abs(change))}"
    start = end - change if abs(end - change) > 1e-5 * abs(end) else 0.0  # not a rounding error
    ends = written(start), written(end)
    ends = ends if ends[0] != ends[1] else (f"{start:.6g}", f"{end:.6g}")
    verb, took = "rose" if change > 0.0 else "fell", f" in {span(seconds)}" if seconds > 0 else ""
    return f"{before.removesuffix('has ')}{verb} from {ends[0]} to {ends[1]}{took}"


def _ratio(before: str, usual: str, ratio: float, amount: float) -> str:
    if 0.8 < ratio < 1.25:
        return f"{before}is {'' if math.isnan(amount) else written(amount) + ', '}near{usual}"
    subject = before if math.isnan(amount) else f"{before}{written(amount)} "
    size = f"{roughly(ratio)} times" if ratio > 1.0 else f"{percent(ratio)} of"
    return f"{subject}is {size}{usual}"


def _verdicts(things: str, ever: float, last_week: float, seconds_ago: float) -> str:
    if last_week > 0.0:
        may_be_more = last_week == REMEMBERED_VERDICTS < ever
        number = f"{last_week:.0f}" + " or more" * may_be_more
        return f"{_counted(number, things)} in the last week"
    if ever < 0.5:
        return f"no{things} so far"
    counted = _counted(f"{ever:,.0f}", things)
    return f"{counted}, the last {span(seconds_ago)} ago" if seconds_ago > 0.0 else counted
