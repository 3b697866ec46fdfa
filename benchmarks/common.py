"""What the benchmarks share. Each module has `run(quick) -> list[Table]`."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np


@dataclass(frozen=True)
class Table:
    """One table of docs/benchmarks.md, with the method that produced it."""

    title: str
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        head, *body = (f"| {' | '.join(line)} |" for line in (self.header, *self.rows))
        grid = "\n".join([head, "|---" * len(self.header) + "|", *body])
        return f"### {self.title}\n\n{self.method}\n\n{grid}\n"


def data(name: str) -> Path:
    """A real log from the folder that STREAMCAT_DATA names."""
    folder = os.environ.get("STREAMCAT_DATA")
    if not folder:
        sys.exit("Set STREAMCAT_DATA to the folder of real logs (see benchmarks/README.md).")
    return Path(folder, name)


def with_interval(values: Sequence[float], entities: Sequence[object]) -> str:
    """A mean and its 95% interval, which allows for the likeness of one entity's values."""
    mean, codes = np.mean(values), np.unique(entities, return_inverse=True)[1]
    margin = 1.96 * np.linalg.norm(np.bincount(codes, np.subtract(values, mean))) / len(values)
    return f"{mean:.3f} ({mean - margin:.3f} to {mean + margin:.3f})"


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of a few runs, which is the least disturbed by the rest of the machine."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def cpu_seconds(work: Callable[[], object]) -> float:
    """The CPU time of one run, including that of the child processes which it waits for."""
    before = time.process_time() + sum(os.times()[2:4])
    work()
    return time.process_time() + sum(os.times()[2:4]) - before


@contextmanager
def timed_calls(owner: object, name: str) -> Iterator[list[float]]:
    """Time a module's function or a class's method. Yields a list that gets each call's seconds."""
    original, seconds = getattr(owner, name), []

    def timed(*arguments, **keywords):
        start = time.perf_counter()
        answer = original(*arguments, **keywords)
        seconds.append(time.perf_counter() - start)
        return answer

    with mock.patch.object(owner, name, timed):
        yield seconds
