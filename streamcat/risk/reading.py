"""From an event's values to the inputs of one risk: its outcome, and its id, parties and amount."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.config.channel import VERDICT_TIME, Channel
from streamcat.risk.front import RiskFront
from streamcat.risk.waiting.cases import Rows
from streamcat.risk.waiting.events import EventWaiting
from streamcat.values.batch import Column, Text
from streamcat.values.keys import key_of, keys_of
from streamcat.values.outcomes import YES, is_guessed_yes, read_outcome, read_outcomes


class OutcomeReader:
    """Reads the outcome, for a risk within a horizon or of an entity's verdict."""

    def __init__(self, front: RiskFront, inputs: Sequence[Channel]) -> None:
        self._front, self._yes = front, tuple(front.settings.yes)
        self._places = {item.name: place for place, item in enumerate(inputs)}
        self._outcome = self._places[front.settings.outcome]
        self._columns: Arrays = {}

    def open(self, columns: Mapping[str, Column], remember: bool) -> None:
        """Start on a batch."""
        column = columns[self._front.settings.outcome]
        self._columns = {"value": read_outcomes(column, self._yes)}
        if remember and not self._yes and isinstance(column, Text):
            for code in (k for k, word in enumerate(column.values) if is_guessed_yes(word)):
                if count := int((column.codes == code).sum()):
                    self._front.tally.note_guess(column.values[code], count)

    def inputs(
        self, rows: slice, key: Array, time: Array, is_verdict: Array | None, remember: bool
    ) -> Arrays:
        """The kernel's inputs for these rows of the batch, which must be asked for in order."""
        value = self._columns["value"][rows]
        return (
            {"value": value} if is_verdict is None else {"value": value, "is_verdict": is_verdict}
        )

    def put(
        self,
        values: Sequence[Any],
        key: int,
        time: float,
        inputs: Mapping[str, Any],
        remember: bool,
    ) -> None:
        """Write one event's inputs into the first row of a runner's buffers."""
        word = values[self._outcome]
        inputs["value"][0] = math.nan if word is None else self._read_one(word, remember)

    def _read_one(self, word: str, remember: bool) -> float:
        outcome = read_outcome(word, self._yes)
        if outcome == YES and remember and not self._yes and is_guessed_yes(word):
            self._front.tally.note_guess(word, 1)
        return outcome


class CaseReader(OutcomeReader):
    """For a risk of single events. It takes each event through its profiles on the way."""

    def __init__(
        self,
        front: RiskFront,
        inputs: Sequence[Channel],
        parties: Sequence[str],
        amount: str | None,
    ) -> None:
        super().__init__(front, inputs)
        assert isinstance(front.waiting, EventWaiting)
        assert front.settings.event_id
        self._waiting, self._id_name, self._amount_name = (
            front.waiting,
            front.settings.event_id,
            amount,
        )
        self._parties = [(name, self._places[name], key_of(name)) for name in parties]
        self._id, self._verdict_time = self._places[self._id_name], self._places[VERDICT_TIME]
        self._amount = self._places[amount] if amount else None
        rows = self._waiting.rows
        views: list[Any] = [array.data if array.ndim == 1 else array[0].data for array in rows]
        self._first = Rows(*views)

    def open(self, columns: Mapping[str, Any], remember: bool) -> None:
        super().open(columns, remember)
        size = len(self._columns["value"])
        parties = [keys_of(columns[name], seed) for name, _, seed in self._parties]
        self._columns |= {
            "event_id": keys_of(columns[self._id_name]),
            "parties": np.stack(parties, axis=1) if parties else np.zeros((size, 1), np.uint64),
            "amount": columns[self._amount_name] if self._amount_name else np.full(size, np.nan),
            "verdict_time": columns[VERDICT_TIME],
        }

    def inputs(
        self, rows: slice, key: Array, time: Array, is_verdict: Array | None, remember: bool
    ) -> Arrays:
        assert is_verdict is not None
        given = {name: column[rows] for name, column in self._columns.items()}
        written = self._waiting.admit(
            given | {"key": key, "time": time, "is_verdict": is_verdict}, remember
        )
        return {
            "value": given["value"],
            "amount": given["amount"],
            "is_verdict": is_verdict,
            **written,
        }

    def put(
        self,
        values: Sequence[Any],
        key: int,
        time: float,
        inputs: Mapping[str, Any],
        remember: bool,
    ) -> None:
        row, word = self._first, values[self._outcome]
        row.key[0], row.time[0], row.is_verdict[0] = key, time, inputs["is_verdict"][0]
        row.event_id[0], row.verdict_time[0] = key_of(values[self._id]), values[self._verdict_time]
        row.value[0] = inputs["value"][0] = (
            math.nan if word is None else self._read_one(word, remember)
        )
        row.amount[0] = inputs["amount"][0] = (
            math.nan if self._amount is None else values[self._amount]
        )
        for k, (_, place, seed) in enumerate(self._parties):
            row.parties[k] = key_of(values[place], seed)
        self._waiting.run(remember, 1)
        inputs["profile"][0][:] = row.profile
        inputs["draw"][0], inputs["problem"][0] = row.draw[0], row.problem[0]
