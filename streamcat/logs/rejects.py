"""Counting, reporting and saving bad rows."""

import csv
import gzip
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamcat.errors import InputError
from streamcat.formats.names import Notice
from streamcat.formats.spreadsheet import defuse
from streamcat.logs.output import StrPath, atomic_output
from streamcat.values.batch import Problem

Save = Callable[[Problem, str, str], object]  # given the row's text, and its file if it has a name

_SHOWN = 5
_FIELDS = (*Problem._fields, "record")


class Rejects:
    """Receives the problems of one log, a chunk at a time."""

    def __init__(self, notice: Notice, strict: bool, save: Save | None) -> None:
        self.rows, self.saves = 0, save is not None
        self._notice, self._strict, self._save = notice, strict, save
        self._by_column: Counter[str] = Counter()

    def add(
        self, problems: Sequence[Problem], record: Callable[[int], str], file: str = ""
    ) -> None:
        """Under `strict`, the first problem is an error. `file` is one of a log's several."""
        if problems and self._strict:
            raise InputError(_describe(problems[0]))
        for problem in problems[: max(_SHOWN - self._by_column.total(), 0)]:
            self._notice(f"{file}: " * bool(file) + _describe(problem))
        self._by_column.update(problem.column for problem in problems)
        self.rows += len({problem.row for problem in problems})
        if self._save:
            for problem in problems:
                self._save(problem, record(problem.row), file)

    def summarise(self) -> None:
        """Give the count, if there is anything to count."""
        if self.rows:
            places = ", ".join(
                f"{count:,} in {column!r}" if column else f"{count:,} unreadable"
                for column, count in self._by_column.most_common(_SHOWN)
            )
            advice = "" if self._save else "; --rejects FILE.csv saves them"
            self._notice(f"{self.rows:,} bad row{'s' * (self.rows > 1)} ({places}){advice}")


@contextmanager
def rejects_file(path: StrPath, inputs: Sequence[StrPath], name_files: bool) -> Iterator[Save]:
    """Save problems with their rows' text, as JSON Lines if the suffix says so, or else as CSV."""
    name, fields = Path(path).name.lower(), (*_FIELDS, *["file"] * name_files)
    opener: Any = gzip.open if name.endswith(".gz") else open
    with (
        atomic_output(path, inputs) as draft,
        opener(draft, "wt", encoding="utf-8", errors="replace", newline="") as file,
    ):
        if name.removesuffix(".gz").endswith((".jsonl", ".ndjson", ".json")):
            yield lambda problem, *more: print(
                json.dumps(dict(zip(fields, (*problem, *more), strict=False))), file=file
            )
        else:
            write = csv.writer(file).writerow
            write(fields)
            yield lambda problem, *more: write(
                [defuse(str(cell)) for cell in (*problem, *more)[: len(fields)]]
            )


def _describe(problem: Problem) -> str:
    column = f", column {problem.column!r}" if problem.column else ""
    return f"row {problem.row}{column}: {problem.reason}"
