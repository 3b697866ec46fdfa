"""The channels of a long log, each from the rows that have its name."""

import dataclasses
from collections import Counter
from collections.abc import Iterator

import numpy as np

from streamcat.formats import arrays
from streamcat.formats.names import fold, shown
from streamcat.formats.units import conversion, is_known, usual
from streamcat.logs.guess import names
from streamcat.logs.guess.clock import Clock
from streamcat.logs.guess.kinds import guess_kind
from streamcat.logs.guess.sample import Codes, Column, count_groups, decides, same_groups
from streamcat.logs.guess.suggestion import Guess
from streamcat.logs.long_units import UNIT_COLUMNS
from streamcat.values.limits import MAX_CHANNELS
from streamcat.values.plain import Unusable


@dataclasses.dataclass
class LongGuesser:
    """`key` has the channels' names, and `others` are the columns that have no use yet."""

    key: Column
    value: Column
    unit: Column | None
    others: list[Column]
    who: Codes
    clock: Clock | None

    def guesses(self) -> Iterator[Guess]:
        """The commonest channels come first, if there are too many."""
        key = self.key
        twins = (column for column in self.others if same_groups(column, key))
        worded = next((column for column in twins if column.share(r"[a-zA-Z]{2}") > 0.5), None)
        counts, is_opening = np.bincount(key.codes[key.codes >= 0]), self._is_opening()
        common = np.argsort(-counts, kind="stable")[: 2 * MAX_CHANNELS]
        for code in sorted(common.tolist()) if key.kinds <= MAX_CHANNELS else common.tolist():
            rows = key.codes == code
            column, meaning = self.value.part(key.values[code].as_py(), rows), None
            if worded and key.share(r"\d") > 0.5:
                meaning = worded.text[int(rows.argmax())].as_py()
                column.name = names.Name(meaning or column.title)
            guess = self._guess(column, rows, is_opening)
            yield guess._replace(why=f"{shown(meaning)}: {guess.why}") if meaning else guess
        yield from (Guess(c.title, None, "a long log has no other columns") for c in self.others)

    def _guess(self, column: Column, rows: arrays.Mask, is_opening: arrays.Mask) -> Guess:
        if self.clock and np.isnan(self.clock.seconds[rows]).all():
            return Guess(
                column.title, None, "it has no time; a [[source]] with time = false reads it"
            )
        who, unit = self.who[rows], self._convert(column, rows)
        entities = count_groups(self.who)
        # A trait is given for nearly every entity, as its history opens, and never changes.
        is_trait = count_groups(who) > 0.8 * entities > 2 and decides(who, column.codes)
        is_trait &= bool(is_opening[rows].sum() > 0.9 * count_groups(who))
        guess = guess_kind(column, who, is_trait=is_trait or column.name.says(names.TRAIT))
        return guess._replace(unit=unit) if guess.kind in ("measure", "bins") else guess

    def _is_opening(self) -> arrays.Mask:
        """The rows that have their entity's first time."""
        seconds = self.clock.seconds if self.clock else np.zeros(len(self.who))
        firsts = np.full(self.who.max(initial=0) + 2, np.inf)
        np.fmin.at(firsts, self.who, seconds)
        return np.asarray(seconds == firsts[self.who])

    def _convert(self, column: Column, rows: arrays.Mask) -> str | None:
        """Bring a channel's numbers into the unit of most entities, and return that unit."""
        if self.unit is None:
            return None
        spellings = np.array([*map(usual, self.unit.values.to_pylist()), ""])
        units = spellings[self.unit.codes[rows]]
        voters = dict.fromkeys(zip(units.tolist(), self.who[rows].tolist(), strict=True))
        votes = Counter(unit for unit, _ in voters if unit)
        if not votes:
            return None
        wanted = max(votes, key=lambda unit: (votes[unit], (units == unit).sum()))
        for unit in votes:
            try:
                scale, shift = conversion(unit, (wanted,), (column.title,))
            except Unusable:
                continue
            column.numbers[units == unit] = column.numbers[units == unit] * scale + shift
        return wanted


def unit_column(columns: list[Column], key: Column) -> Column | None:
    """The column of a long log that has each value's unit. One named `unit` may be a ward's."""
    for column in columns:
        is_named = fold(column.title) in UNIT_COLUMNS or column.name.head in (
            "unit",
            "units",
            "uom",
        )
        known = [is_known(usual(text)) for text in column.values[:200].to_pylist()]
        if is_named and known and (np.mean(known) > 0.3 or decides(key.codes, column.codes)):
            return column
    return None
