"""A column's dates, grouped by how they are written, and the order of their day and month."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from streamcat.config.log_format import DATE_ORDERS
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import Advice
from streamcat.formats.names import shown
from streamcat.values.date_forms import ZEROS, fields_of
from streamcat.values.dates import Shape

_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}


class AmbiguousDatesError(InputError):
    """No date in the column shows whether the day or the month comes first."""


def shapes(text: pa.Array) -> Iterator[Shape]:
    """The groups of rows that look like dates or times."""
    data, offsets = arrays.uncut(text)
    chars = np.frombuffer(data, np.uint8)
    kinds, codes = arrays.distinct(arrays.cut(data.translate(ZEROS), offsets[1:]))
    by_kind = np.argsort(codes.astype(np.min_scalar_type(len(kinds))), kind="stable")
    groups = np.split(by_kind, np.cumsum(np.bincount(codes))[:-1]) if len(kinds) else []
    for kind, rows in zip(kinds.to_pylist(), groups, strict=True):
        if match := fields_of(kind[:100]):
            yield Shape(rows, match, offsets[rows], chars)


def date_order(columns: Iterable[pa.Array], advice: Advice) -> str:
    """The order under which most dates exist, from as much of the text as it takes."""
    dated = dict.fromkeys(DATE_ORDERS, 0)
    firsts, lasts = set(), set()
    only: dict[str, str] = {}  # a date that exists in just this one of dmy and mdy
    example, leaders = "", []
    dotted = short_years = alike = True
    for text in columns:
        for shape in (shape for shape in shapes(text) if shape.needs_order):
            example = example or text[int(shape.rows[0])].as_py()
            dotted &= shape.is_dotted
            alike &= bool((shape.number("a") == shape.number("b")).all())
            short_years &= shape.text("c") != "0000"
            firsts |= set(np.unique(shape.number("a")).tolist())
            lasts |= set(np.unique(shape.number("c")).tolist())
            valid = {order: shape.micros(order)[1] for order in DATE_ORDERS}
            dated = {order: dated[order] + int(valid[order].sum()) for order in dated}
            for order, other in (("dmy", "mdy"), ("mdy", "dmy")):
                for row in shape.rows[valid[order] & ~valid[other]][:1].tolist():
                    only.setdefault(order, text[row].as_py())
        # 24/01/31 may start with its year, but then that would be the number that changes least.
        year_first = short_years and (len(firsts) < len(lasts) or dated["ymd"] > dated["dmy"] == 0)
        orders = [order for order in DATE_ORDERS if order != "ymd" or year_first]
        leaders = [order for order in orders if dated[order] == max(map(dated.__getitem__, orders))]
        if len(leaders) == 1 or not any(dated.values()):
            return leaders[0]
    choices = advice.order(leaders)
    if len(only) == 2 and leaders == ["dmy", "mdy"]:
        raise AmbiguousDatesError(
            f"{shown(only['dmy'])} and {shown(only['mdy'])} disagree on whether the day or the"
            f" month comes first; correct them, or use {choices}"
        )
    if (dotted or alike) and leaders == ["dmy", "mdy"]:  # on 01/01 the order does not matter
        return "dmy"
    raise AmbiguousDatesError(
        f"{shown(example)} could have the {' or the '.join(map(_FIRST.__getitem__, leaders))}"
        f" first, and no date in the log settles it; use {choices}"
    )
