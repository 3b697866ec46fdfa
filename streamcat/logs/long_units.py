"""The unit column of a long log: which unit each channel is kept in, and converting the others."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from streamcat.config.log_format import LogFormat
from streamcat.formats import arrays
from streamcat.formats.columns.labels import as_text
from streamcat.formats.messages.mapping import worded
from streamcat.formats.messages.memory import Memory
from streamcat.formats.messages.unit_votes import COUNTED_VALUES, UnitVotes
from streamcat.formats.names import Notice, fold, shown
from streamcat.formats.units import conversion, is_known, usual
from streamcat.values.plain import Unusable

# The names under which a unit column is found without a setting.
UNIT_COLUMNS = (
    *("valueuom", "uom", "unit_source_value", "labmeasurenamesystem"),
    *("value_unit", "result_unit", "units", "unit"),
)


def new_votes(how: LogFormat, channels: Sequence[str], notice: Notice) -> UnitVotes:
    """The units of a log's channels, which all its tables share."""
    by_fold = {fold(name): name for name in channels}
    declared = {by_fold.get(fold(name), name): unit for name, unit in how.messages.units.items()}
    return UnitVotes(Memory(), declared, {}, notice)


class ColumnUnits:
    """Converts the values of one table. `codes` are the names that it has for each channel.

    Unless the column `is_named` by the settings it may mean something else, such as a ward. Its
    unknown words then cost no value, and get a notice.
    """

    def __init__(
        self, votes: UnitVotes, is_named: bool, codes: Mapping[str, Sequence[str]], notice: Notice
    ) -> None:
        self.votes, self._is_named, self._codes, self._notice = votes, is_named, codes, notice
        self._counts = Counter[str]()
        self._first_units: dict[str, str] = {}  # by channel
        self._has_doubted = False

    def vote(self, channel: str, units: pa.Array, entities: pa.Array | None) -> None:
        """Count the units of some of a channel's values. Without entities, each row votes."""
        if self.votes.is_settled(channel):
            return
        names = as_text(entities).to_pylist() if entities else map(str, range(len(units)))
        for (given, entity), count in Counter(
            zip(as_text(units).to_pylist(), names, strict=True)
        ).items():
            if given and (self._is_named or is_known(usual(given))):
                for _ in range(min(count, COUNTED_VALUES)):
                    self.votes.vote(channel, usual(given), entity or "")

    def convert(self, channel: str, units: pa.Array, numbers: arrays.Floats) -> dict[int, str]:
        """Bring the numbers into the channel's unit. Returns the fault of each that cannot be."""
        spellings, codes = arrays.distinct(as_text(units))
        faults: dict[int, str] = {}
        for code, unit in enumerate(map(usual, spellings.to_pylist())):
            rows = np.flatnonzero((codes == code) & np.isfinite(numbers))
            if not len(rows):
                continue
            first = self._first_units.setdefault(channel, unit)
            if not (self._is_named or is_known(unit)):
                self._doubt(channel, unit, [first, *self.votes.unit_of(channel)])
            elif (wanted := self.votes.unit_of(channel)) and unit not in wanted:
                try:
                    convert = conversion(unit, wanted, (channel, *self._codes.get(channel, ())))
                except Unusable as error:
                    faults |= dict.fromkeys(rows.tolist(), f"cannot be used: {error}")
                    continue
                distinct, places = np.unique(numbers[rows], return_inverse=True)
                numbers[rows] = np.array([convert(number) for number in distinct.tolist()])[places]
                change = f"{shown(channel)} from {shown(unit)} to {shown(wanted[0])}"
                self._counts[f"converted {{}} values of {change}"] += len(rows)
        return faults

    def conclude(self) -> None:
        """Say what was converted."""
        for sentence, count in self._counts.items():
            self._notice(worded(sentence, count))

    def _doubt(self, channel: str, unit: str, others: list[str]) -> None:
        if unit not in others[1:] and set(others) != {unit} and not self._has_doubted:
            self._has_doubted, other = True, next(one for one in others if one != unit)
            self._notice(
                f"{shown(channel)} comes in {shown(other)} and in {shown(unit)}, and both are taken"
                " as they are; if those are units, name their column with --unit"
            )
