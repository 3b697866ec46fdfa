"""Tables of payments or orders, in which each row may later get a verdict such as fraud."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcat.formats.names import shown
from streamcat.logs.guess import names
from streamcat.logs.guess.clock import Clock
from streamcat.logs.guess.sample import Codes, Column, Sample, decides, steps_within
from streamcat.values.dates import DAY_SECONDS

_YES_OR_NO = r"(?i)^([01](\.0)?|true|false|t|f|yes|no|y|n)$"
_USUAL_MATURITY = "30d"
_MOST_PARTIES = 3


class Payments(NamedTuple):
    """The columns of such a table. Without an `event_id`, its verdicts cannot be used."""

    outcome: Column
    event_id: Column | None
    verdict_time: Column | None
    maturity: str | None  # None if every row gets a verdict, even a no
    amount: Column | None
    parties: list[Column]

    @property
    def columns(self) -> list[Column]:
        """All of them."""
        single = (self.outcome, self.event_id, self.verdict_time, self.amount)
        return [*filter(None, single), *self.parties]

    def gives_away(self, column: Column) -> bool:
        """Whether a column is known only with the verdict, as the kind of fraud is."""
        by_name = column.name.says(names.VERDICT | names.OUTCOME)
        is_rare_kind = 1 < column.kinds < column.filled / 20
        is_filled = (column.codes >= 0).astype(np.int32)
        telling = (
            is_rare_kind and decides(column.codes, self.outcome.codes),
            decides(is_filled, self.outcome.codes),
        )
        return by_name or (self.outcome.kinds > 1 and any(telling))

    @property
    def doubt(self) -> str | None:
        """What the user must check about the verdicts."""
        if self.event_id is None:
            return (
                f"{shown(self.outcome.title)} looks like a verdict on each row. To learn it, add a"
                " column that numbers the rows, and run init again"
            )
        if self.verdict_time is None:
            return (
                f"no column says when a verdict became known, so {_USUAL_MATURITY} is a guess at"
                " how long that takes"
            )
        return None


def find_payments(
    sample: Sample, who: Codes, clock: Clock | None, clocks: Sequence[Clock]
) -> Payments | None:
    """The table's columns, if one of them is a yes or no that belongs to single rows."""
    later = next((c for c in clocks if c is not clock and is_verdict_time(c)), None)
    columns = [c for c in sample.columns.values() if not later or c not in later.columns]
    amounts = [c for c in columns if c.is_numeric and c.name.head in names.AMOUNT]
    amount = min(amounts, key=lambda c: names.AMOUNT.index(c.name.head), default=None)
    flags = [c for c in columns if 0 < c.kinds <= 2 and c.share(_YES_OR_NO) == 1]
    named = [c for c in flags if c.name.head in names.VERDICT]
    vague = [c for c in flags if later or (amount and c.name.head in ("label", "class", "target"))]
    if clock is None or not (outcome := next(iter(named or vague[-1:]), None)):
        return None
    # A yes that an entity keeps for good is how its story ended, and no verdict on one row.
    changes = steps_within(who, outcome.codes, outcome.codes >= 0)
    if not (later or amount) or (outcome.kinds > 1 and len(changes) and not changes.any()):
        return None
    unique = [c for c in columns if c.kinds == sample.rows and _names_events(c, columns[0])]
    event_id = max(unique, key=lambda column: column.name.says(names.PAYMENT), default=None)
    parties = [c for c in columns if c is not event_id and _is_party(c, who)][:_MOST_PARTIES]
    verdict_time = later.columns[0] if later else None
    return Payments(outcome, event_id, verdict_time, _maturity(clock, later), amount, parties)


def is_verdict_time(clock: Clock) -> bool:
    """Whether a column's name says that it holds when verdicts became known."""
    return clock.columns[0].name.says(names.VERDICT | names.REPORTED) and len(clock.columns) == 1


def _names_events(column: Column, first: Column) -> bool:
    is_whole = not column.share(r"^-?\d*[.,]\d+$")
    return is_whole and (column.name.is_id or column.name.head in names.PAYMENT or column is first)


def _is_party(column: Column, who: Codes) -> bool:
    is_named = column.name.head in names.PARTY | names.PERSON | names.ITEM
    recurs = 10 < column.kinds < column.filled
    restates = recurs and decides(who, column.codes) and decides(column.codes, who)
    return is_named and recurs and not restates


def _maturity(clock: Clock, later: Clock | None) -> str | None:
    """The longest delay of a verdict, in whole days."""
    delays = later.seconds - clock.seconds if later else np.array([np.nan])
    if np.isnan(delays).all():
        return _USUAL_MATURITY
    if not np.isnan(delays).any():
        return None
    return f"{max(math.ceil(np.nanmax(delays) / DAY_SECONDS), 1)}d"
