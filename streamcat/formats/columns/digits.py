"""Dates and periods without separators, which only a whole column can tell from numbers."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.config.log_format import DATE_ORDERS
from streamcat.formats import arrays
from streamcat.formats.advice import Advice
from streamcat.formats.columns.dates import shapes
from streamcat.formats.names import Notice, shown
from streamcat.values.times import DIGIT_DATE

_YEAR = r"((?:19|20)\d\d)"
_THEN_CLOCK = r"(?:[ T_-](\d.*))?$"


class Layout(NamedTuple):
    """A run of digits, and how to write it so that it reads as a date."""

    pattern: str
    spelled: str | None  # None if it reads as it is
    what: str = ""  # to name in a notice, where the digits could well be a number

    def spell(self, text: pa.Array) -> pa.Array:
        """The column with separators. What has another layout stays."""
        if self.spelled is None:
            return text
        values, codes = arrays.distinct(text)
        values = pc.replace_substring_regex(values, self.pattern, self.spelled)
        return values.take(arrays.to_arrow(codes, codes >= 0))

    def fits(self, sample: pa.Array, orders: tuple[str, ...] = DATE_ORDERS) -> bool:
        """Whether nearly all the values are dates that exist, when read in this way."""
        own = self.spell(sample.filter(arrays.to_arrow(arrays.matches(sample, self.pattern))))
        dated = np.zeros(len(orders))
        for shape in shapes(own):
            dated += [shape.micros(order)[1].sum() for order in orders]
        return bool(dated.max() > 0.9 * len(sample))


_YEAR_FIRST = Layout(DIGIT_DATE, None)
_YEAR_LAST = Layout(rf"^(\d\d?)(\d\d){_YEAR}{_THEN_CLOCK}", r"\1/\2/\3 \4", "dates")
_YEAR_LAST_THEN_CLOCK = Layout(rf"^(\d\d?)(\d\d){_YEAR}(\d{{4}}|\d{{6}})$", r"\1/\2/\3 \4")
_SHORT_YEAR = Layout(rf"^(\d\d?)(\d\d)(\d\d){_THEN_CLOCK}", r"\1/\2/\3 \4")
_SHORT_YEAR_THEN_CLOCK = Layout(r"^(\d\d?)(\d\d)(\d\d)(\d{4}|\d{6})$", r"\1/\2/\3 \4")
_MILLIS = Layout(rf"^{_YEAR}(\d{{10}})(\d{{3}})$", r"\1\2.\3")
_HOURS = Layout(rf"^{_YEAR}(\d{{4}})(\d\d)$", r"\1\2T\3", "dates with an hour")
_MONTHS = Layout(rf"^{_YEAR}(\d\d)$", r"\1-\2", "years and months")
_DOTTED_MONTHS = Layout(rf"^(\d\d?)\.{_YEAR}$", r"\2-\1", "months and years")
_WEEKS = Layout(rf"^{_YEAR}(\d\d)$", r"\1-W\2", "years and ISO weeks")
_YEARS = Layout(r"^([12]\d{3})$", r"\1-01")


def stated_layout(sample: pa.Array, order: str) -> Layout | None:
    """The layout of values whose parts are said to come in this order."""
    layouts = [_YEAR_LAST, _YEAR_LAST_THEN_CLOCK] if order != "ymd" else []
    layouts += [_YEAR_FIRST, _MILLIS, _SHORT_YEAR, _HOURS, _SHORT_YEAR_THEN_CLOCK]
    layouts += [_MONTHS, _DOTTED_MONTHS]
    return next((layout for layout in layouts if layout.fits(sample, (order,))), None)


def guessed_layout(
    sample: pa.Array, is_year: bool, notice: Notice, advice: Advice
) -> Layout | None:
    """The layout that chance would hardly give to a column of numbers."""
    layouts = [_YEAR_FIRST, _MILLIS, _YEAR_LAST, *[_YEARS] * is_year]
    short = _SHORT_YEAR.fits(sample)
    kinds = len(arrays.distinct(sample)[0])
    if kinds > 1:
        layouts += [_HOURS, _MONTHS, _DOTTED_MONTHS, *[_WEEKS] * (not short)]
    found = next((layout for layout in layouts if layout.fits(sample)), None)
    example = shown(sample[0].as_py())
    if found and found.what:
        notice(
            f"times such as {example} are taken as {found.what};"
            f" if they are seconds, use {advice.seconds}"
        )
    elif not found and short and kinds > 1:
        notice(
            f"times such as {example} are taken as seconds; if they are dates, use"
            f" {advice.order(DATE_ORDERS)}"
        )
    return found
