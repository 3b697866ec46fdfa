"""The outcome as an input: yes, no, or not known yet."""

from collections.abc import Mapping
from typing import Any

from streamcat.channels.part import Encoder
from streamcat.values.batch import Column
from streamcat.values.outcomes import read_outcome, read_outcomes


class OutcomeEncoder(Encoder):
    """Gives the kernel `read_outcome` of each value."""

    def open(self, column: Column) -> None:
        super().open(read_outcomes(column))

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        inputs["value"][0] = read_outcome(value)
