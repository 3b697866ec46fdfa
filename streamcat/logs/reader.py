"""What every format's reader takes and gives: `read(Request)` yields `Chunk`s."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.cells import Spell, label_cell
from streamcat.formats.limits import MAX_COLUMNS
from streamcat.formats.names import Notice, fold, shown
from streamcat.logs.source import Source, naming
from streamcat.values.batch import Problem
from streamcat.values.checks import did_you_mean

CUT_SHORT = "; the file may be truncated"


class IfPresent(str):
    """Among the names of columns, one that the log may lack. Its chunks then lack it too."""


class Prefix(str):
    """Among the names of columns, it stands for all that start with it, such as `price.`."""

    def expand(self, header: Iterable[str]) -> dict[str, int]:
        """Where they are, each under a name that spells the prefix as it is spelled here."""
        starts = ((i, name.strip()) for i, name in enumerate(header))
        found = (
            (i, name[len(self) :]) for i, name in starts if fold(name[: len(self)]) == fold(self)
        )
        return {self + label.strip(): i for i, label in found if label}


class OptionalPrefix(Prefix, IfPresent):
    """A prefix of which the log may have no column."""


@dataclass(frozen=True)
class Request:
    """The columns to read from a source."""

    source: Source
    how: LogFormat
    notice: Notice
    names: Sequence[str] = ()  # none means all
    numeric: Collection[str] = ()  # those that will be taken as numbers or times
    spell: Callable[[str], Spell] = lambda _: label_cell  # how a column's typed values become text


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows as the file has them, less the empty and the unreadable ones."""

    columns: dict[str, pa.Array]  # under the names that were asked for
    rows: NDArray[np.int64]  # each row's number in the file
    record: Callable[[int], str]  # the text of the row with that number
    problems: list[Problem] = field(default_factory=list)
    delimiter: str | None = None  # a hint at the decimal mark

    def where(self, keep: arrays.Mask) -> "Chunk":
        """Some of its rows, with all of its problems."""
        mask = arrays.to_arrow(keep)
        columns = {name: column.filter(mask) for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[keep])


def find_columns(
    names: Sequence[str], header: Sequence[str], required: bool = True, advice: Advice = FOR_FILES
) -> dict[str, int]:
    """Where each name is in the header. An exact match wins over one in another case."""
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{len(header):,} columns; the limit is {MAX_COLUMNS:,}")
    if not names:
        return {name.strip(): i for i, name in enumerate(header) if name.strip()}
    found: dict[str, int] = {}
    for name in names:
        if isinstance(name, Prefix):
            if required and not isinstance(name, IfPresent) and not name.expand(header):
                raise InputError(no_such("column", f"{name}LABEL", header, advice))
            found |= name.expand(header)
            continue
        places = [i for i, column in enumerate(header) if column.strip() == name]
        places = places or [i for i, column in enumerate(header) if fold(column) == fold(name)]
        if len(places) > 1:
            raise InputError(
                f"columns {places[0] + 1} and {places[1] + 1} are both named {name!r}; rename one"
            )
        if places:
            found[name] = places[0]
        elif required and not isinstance(name, IfPresent):
            raise InputError(no_such("column", name, header, advice))
    return found


def no_such(noun: str, name: str, known: Iterable[str], advice: Advice = FOR_FILES) -> str:
    """The message for a name that the log does not have."""
    by_fold = {fold(item): item.strip() for item in known if item.strip()}
    close = did_you_mean(fold(name), by_fold)
    for folded, item in by_fold.items():
        if close.endswith(f" {folded!r}?") or (not close and fold(name) in folded.split("_")):
            close = f"; did you mean {item!r}?"
            break
    listed = ", ".join(map(shown, list(by_fold.values())[:30])) + ", ..." * (len(by_fold) > 30)
    message = f"there is no {noun} {name!r}{close or '.'} The {noun}s are: {listed or 'none'}"
    if noun == "column" and "value" in by_fold and not close:
        message += f". If each row holds one channel's value, {advice.long}"
    return message


@contextmanager
def naming_column(name: str) -> Iterator[None]:
    """Say in which column an error arose, even one of Arrow's."""
    try:
        with naming(f"column {name!r}"):
            yield
    except (pa.ArrowException, OverflowError, UnicodeDecodeError) as error:
        raise InputError(f"column {name!r} cannot be read ({error})") from None
