"""Layouts that streamcat does not read, and how to reshape each into one that it does."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from streamcat.formats.names import shown
from streamcat.logs.guess import names
from streamcat.logs.guess.sample import Column, Sample

_DATE = re.compile(
    r"X?(\d{4}[-/._]\d\d?([-/._]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|(19|20)\d\d)\b.*"
)
_NUMBERED = re.compile(r"(.*?)[-_. ]?(\d{1,4})")
_FEWEST_STEPS = 6


class Unread(NamedTuple):
    """A layout's remedy, and the columns that mean nothing until it is applied."""

    advice: str
    titles: list[str]


def unread_layout(sample: Sample) -> Unread | None:
    """The layout, if it is one of those that are known not to be readable."""
    checks = (_senml, _readings_in_lists, _alternatives, _columns_of_times, _item_flags)
    return next(filter(None, (check(sample) for check in checks)), None)


def _senml(sample: Sample) -> Unread | None:
    titles = set(sample.columns)
    if "n" in titles and titles & {"v", "vs", "vb"} and titles & {"bn", "bt", "bu"}:
        advice = (
            "this is SenML, whose base fields are not carried forward. Write a row for each value,"
            " with bn as the entity and bt + t as the time, and read that with --long n,v --unit u"
        )
        return Unread(advice, list(titles))
    return None


def _readings_in_lists(sample: Sample) -> Unread | None:
    own = {title: names.Name(title.rpartition(".")[2]) for title in sample.lists}
    of_items = any(name.says(names.ITEM) for name in map(names.Name, own))
    values = [title for title, name in own.items() if name.head in names.VALUE | {"values"}]
    if values and not of_items:
        advice = (
            f"a record has a list of readings in {shown(values[0])}. Write a row for each reading,"
            " with its entity, its time and its name, and read that with --long NAME,VALUE"
        )
        return Unread(advice, list(own))
    return None


def _alternatives(sample: Sample) -> Unread | None:
    """A row for each alternative of a choice, of which exactly one has a 1."""
    columns = list(sample.columns.values())
    flags = (c for c in columns if c.kinds == 2 and c.name.says(names.CHOSEN))
    for flag in (flag for flag in flags if flag.fullness == 1):
        is_chosen = flag.codes == np.bincount(flag.codes).argmin()
        for occasion in columns:
            if occasion.fullness == 1 and _has_one_each(occasion, is_chosen):
                advice = (
                    f"each row is one alternative of a choice ({shown(occasion.title)}), and"
                    f" {shown(flag.title)} marks the chosen one. Pivot it to a row for each choice,"
                    " with the chosen label in one column and each offer in a column such as"
                    " price.LABEL; init then finds the offers"
                )
                return Unread(advice, list(sample.columns))
    return None


def _has_one_each(occasion: Column, is_chosen: np.ndarray) -> bool:
    chosen = np.bincount(occasion.codes, is_chosen)
    return bool(2 < occasion.kinds <= occasion.filled / 2 and (chosen == 1).mean() > 0.95)


def _columns_of_times(sample: Sample) -> Unread | None:
    """A row for each entity, and a column for each date or step."""
    titles = [title for title in sample.columns if _DATE.fullmatch(title)]
    by_stem = defaultdict[str, list[str]](list)
    for title in sample.columns:
        parts = _NUMBERED.fullmatch(title)
        if parts and (
            parts[1].lower() in ("", "d") or names.Name(parts[1]).says(names.STEP | {"t"})
        ):
            by_stem[parts[1]].append(title)
    titles = max([titles, *by_stem.values()], key=len)
    if len(titles) < _FEWEST_STEPS:
        return None
    advice = (
        f"the columns {shown(titles[0])} to {shown(titles[-1])} seem to be times. Unpivot them, as"
        " pandas.melt does, to a row for each entity and time"
    )
    return Unread(advice, titles)


def _item_flags(sample: Sample) -> Unread | None:
    """A column of 0 and 1 for each item of a catalogue."""
    flags = [
        column.title
        for column in sample.columns.values()
        if 0 < column.kinds <= 2 and column.share(r"(?i)^(0|1|true|false|t)$") == 1
    ]
    if len(flags) < max(30, 0.8 * len(sample.columns)):
        return None
    advice = (
        f"its {len(flags):,} columns of yes and no may be the items of a basket. If so, unpivot"
        " them to a row for each item that was bought, and read that with --basket"
    )
    return Unread(advice, [])
