"""Counting, reporting and saving bad rows."""

import csv
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TextIO

from streamcat.engine.batch import Problem
from streamcat.errors import InputError
from streamcat.logs.reader import Notice
from streamcat.logs.spreadsheet import defuse

_SHOWN = 5


class Rejects:
    """Receives the problems of one log, a chunk at a time."""

    def __init__(self, notice: Notice, strict: bool, file: TextIO | None) -> None:
        self.rows = 0
        self._notice, self._strict = notice, strict
        self._by_column: Counter[str] = Counter()
        self._writer = csv.writer(file) if file else None
        if self._writer:
            self._writer.writerow(["row", "column", "reason", "record"])

    def add(self, problems: Sequence[Problem], record: Callable[[int], str]) -> None:
        """Under `strict`, the first problem is an error."""
        if problems and self._strict:
            raise InputError(_describe(problems[0]))
        for problem in problems[: max(_SHOWN - self._by_column.total(), 0)]:
            self._notice(_describe(problem))
        self._by_column.update(problem.column for problem in problems)
        self.rows += len({problem.row for problem in problems})
        if self._writer:
            self._writer.writerows(
                [row, *map(defuse, (column, reason, record(row)))]
                for row, column, reason in problems
            )

    def summarise(self) -> None:
        """Give the count, if there is anything to count."""
        if self.rows:
            places = ", ".join(
                f"{count:,} in {column!r}" if column else f"{count:,} unreadable"
                for column, count in self._by_column.most_common(_SHOWN)
            )
            advice = "" if self._writer else "; --rejects FILE.csv saves them"
            self._notice(f"{self.rows:,} bad row{'s' * (self.rows > 1)} ({places}){advice}")


def _describe(problem: Problem) -> str:
    column = f", column {problem.column!r}" if problem.column else ""
    return f"row {problem.row}{column}: {problem.reason}"
