"""A covariate: a label or a number that is not forecast, and holds until it is replaced."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout, stable_hash
from streamcat.channels.part import Binding, Encoder, Feature, Part
from streamcat.channels.signals import Events, SignalWriter, report_feature
from streamcat.kernels.jit import hot
from streamcat.kernels.program import Call
from streamcat.values.batch import Column, Text

_MAX_NAMED = 255  # labels that get a code, and so a name in a reason; the others share code 0
# With a leading zero it is a code, such as a postcode.
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d*|(?=[.,]\d))([.,]\d*)?([eE][+-]?\d+)?", re.ASCII)


class Covariate(Part):
    """It is read as text, and counts as a number wherever that is one."""

    def __init__(self, name: str, place: int) -> None:
        self.name, self._place = name, place

    def features(self) -> Sequence[Feature]:
        words = f"{self.name} is "
        return [
            Feature("number", words, fine=True, rises=True),
            Feature("label", words, form="label"),
        ]

    def input_layout(self, population: Arrays) -> Layout:
        return {"number": (np.float64, ()), "code": (np.int64, ()), "id": (np.uint64, ())}

    def state_layout(self, population: Arrays) -> Layout:
        return {"held": (np.uint64, (2,))}

    def calls(self, arrays: Binding) -> list[Call]:
        given = (arrays.inputs[name] for name in self.input_layout(arrays.population))
        return [
            Call(_step, (*given, arrays.state["held"], self._place, arrays.events, arrays.writer))
        ]

    def front(self) -> Encoder:
        return _CovariateEncoder(self)


class _CovariateEncoder(Encoder):
    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.labels: list[str] = []
        self._codes: dict[str, int] = {}

    def open(self, column: Column) -> None:
        self._column = cast(Text, column).compact()
        self._tables: Arrays | None = None

    def admit(self, row: int) -> bool:
        """No array grows, so the whole batch's labels can get their codes at once."""
        if row == 0 and len(self.labels) < _MAX_NAMED:
            values = self._column.values
            if any(math.isnan(_read(v)[0]) and v not in self._codes for v in values):
                codes, rows = np.unique(self._column.codes, return_index=True)
                for code in codes[np.argsort(rows)].tolist():
                    self._encode(values[code] if code >= 0 else None, learn=True)
        return False

    def inputs(self, start: int, stop: int) -> Arrays:
        if self._tables is None:
            rows = [self._encode(value, learn=False) for value in (*self._column.values, None)]
            columns = zip(
                self.part.input_layout(self.population).items(),
                zip(*rows, strict=True),
                strict=True,
            )
            self._tables = {name: np.array(own, dtype) for (name, (dtype, _)), own in columns}
        picks = self._column.codes[start:stop]
        return {name: table[picks] for name, table in self._tables.items()}

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        inputs["number"][0], inputs["code"][0], inputs["id"][0] = self._encode(value, learn)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"labels": self.labels}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self.labels = snapshot["labels"]
        self._codes = {label: code for code, label in enumerate(self.labels, 1)}

    def _encode(self, value: str | None, learn: bool) -> tuple[float, int, int]:
        """Its number or NaN; its code, which is -1 if it is missing; and its hash."""
        if value is None:
            return math.nan, -1, 0
        number, label_id = _read(value)
        is_new = learn and number != number and value not in self._codes
        if is_new and len(self.labels) < _MAX_NAMED:
            self.labels.append(value)
            self._codes[value] = len(self.labels)
        return number, self._codes.get(value, 0), label_id


@lru_cache(maxsize=4096)
def _read(value: str) -> tuple[float, int]:
    number = float(value.replace(",", ".")) if _NUMBER.fullmatch(value) else math.nan
    return number if math.isfinite(number) else math.nan, stable_hash(value)


@hot
def _step(
    count: int,
    numbers: Array,
    codes: Array,
    ids: Array,
    held: Array,
    place: int,
    events: Events,
    writer: SignalWriter,
) -> None:
    for e in range(count):
        own = held[events.row[e]]
        if codes[e] >= 0:
            report_feature(writer, e, 1, float(codes[e]))
            own[0], own[1] = ids[e], 0
        if not math.isnan(numbers[e]):
            report_feature(writer, e, 0, numbers[e])
            own[1] = np.uint64(1) + (
                np.float64(numbers[e]).view(np.uint64) >> np.uint64(51)
            )  # half octaves
        events.covariates[e, place, 0], events.covariates[e, place, 1] = own[0], own[1]
