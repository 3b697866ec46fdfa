"""Writing results. This first version writes JSON Lines."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import pyarrow as pa

from streamcat.engine.results import Results
from streamcat.engine.settings import Channel
from streamcat.logs.output import atomic_output, check_output


class Writer:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, results: Results) -> None:
        self._file.write("".join(json.dumps(result) + "\n" for result in results.to_dicts()))
        self._file.flush()


@contextmanager
def open_results(
    path: Any, channels: Sequence[Channel], *, inputs: Iterable[Any] = (), live: bool = False
) -> Iterator[Writer]:
    if path == "-":
        yield Writer(sys.stdout)
    elif live:
        check_output(path, inputs)
        with open(path, "w") as file:
            yield Writer(file)
    else:
        with atomic_output(path, inputs) as draft, draft.open("w") as file:
            yield Writer(file)


def results_table(results: Results) -> pa.Table:
    return pa.Table.from_pylist(results.to_dicts())
