"""A measurement channel: its arrays, and how they reach the kernel."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from streamcat.channels.fields import SCORES, Field, Shape, interval
from streamcat.channels.kind import Feature, Kind
from streamcat.channels.layout import Array, Arrays, Layout, pick
from streamcat.channels.measures import filter as kalman
from streamcat.channels.measures import issue, learning, scores, step, tracker
from streamcat.channels.measures.units import UNITS
from streamcat.channels.part import NUMBER_INPUT, SCORE, Binding, Encoder
from streamcat.kernels.jit import kernel
from streamcat.kernels.program import Call

_POPULATION = itemgetter(*learning.new_population(), *issue.new_population())
_STATISTICS = itemgetter(*learning.statistics_layout(), *issue.statistics_layout())


class Measure(Kind):
    """A level in real time, and a forecast of the next value. Its codes are thirds of its range."""

    setting = results = "measure"
    flag_help = ("A,B", "channels that hold measurements")
    fields = (Field("value"), *SCORES, Field("level"), *interval(Shape.NUMBER))

    def features(self) -> Sequence[Feature]:
        name = self.channel.name
        return [
            Feature("value", f"{name} is ", form="reading", rises=True, quotes=("since", "")),
            Feature("average", f"{name} has averaged "),
            Feature("trend", f"{name} is off its usual level by ", told_as="change"),
        ]

    def new_population(self) -> Arrays:
        return learning.new_population() | issue.new_population()

    def state_layout(self, population: Arrays) -> Layout:
        return tracker.state_layout() | {"course": (np.float64, (issue.COURSE.itemsize // 8,))}

    def statistics_layout(self, population: Arrays) -> Layout:
        board = {SCORE + name: entry for name, entry in scores.scores_layout().items()}
        return learning.statistics_layout() | issue.statistics_layout() | board

    def input_layout(self, population: Arrays) -> Layout:
        return NUMBER_INPUT | {"mark": (np.uint8, ())}

    def front(self) -> Encoder:
        return _MarkEncoder(self)

    def output_layout(self, population: Arrays) -> Layout:
        return {
            **({"losses": (np.int64, (3,))} if self.details else {}),
            "level": (np.float64, ()),
            "mean": (np.float64, ()),
            "quantiles": (np.float64, (3,)),
        }

    def calls(self, arrays: Binding) -> list[Call]:
        unread = {
            "modelled": np.zeros((len(arrays.events.row), 2)),
            "losses": np.zeros((0, 3), np.int64),
        }
        arguments = (
            *tracker.bind(arrays.state, arrays.population),
            learning.bind(arrays.statistics),
            arrays.state["course"].reshape(-1).view(issue.COURSE),
            pick(issue.Tuning, arrays.population),
            pick(issue.Sums, arrays.statistics),
            pick(scores.Scores, arrays.statistics, SCORE),
            arrays.events,
            arrays.inputs["value"],
            arrays.inputs["mark"],
            pick(step.Output, unread | arrays.outputs),
            arrays.writer,
        )
        return [Call(step.step, arguments)]

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        if statistics["counts"][0]:
            _merge(*_POPULATION(population), *_STATISTICS(statistics))

    def code_names(self, front: Encoder) -> Sequence[str]:
        return ("low", "middling", "high")

    def describe(self, entity: Arrays, front: Encoder) -> dict[str, Any] | None:
        track, course = (
            entity["track"].view(tracker.TRACK)[0],
            entity["course"].view(issue.COURSE)[0],
        )
        if not track["values"]:
            return None
        anchor, knee = float(track["anchor"]), float(track["knee"])
        return {
            "value": float(course["last"]),
            "level": knee * float(np.sinh(anchor)) if knee else anchor,
            "next": {name: float(course[name]) for name in ("mean", "q05", "q50", "q95")},
            "usual_gap": float(track["gap"]) or None,
            "variability": float(np.sqrt(track["scale"])),
        }

    def summary(self, sums: Arrays, front: Encoder) -> dict[str, Any]:
        units, learned = front.population["units"].view(UNITS)[0], front.population["learned"]
        halves = np.log(2.0) / (np.exp(learned[[kalman.SLOW_RATE, kalman.FAST_RATE]]))
        halves *= units["gap"] / (1.0 + np.exp(learned[kalman.TICK]))
        return scores.summarise(scores.Scores(**sums)) | {
            "resolution": float(f"{units['resolution']:.0e}"),
            "logarithmic": bool(units["knee"]),
            "timed": bool(units["gaps"]),
            "half_lives": halves.tolist(),
        }


class _MarkEncoder(Encoder):
    """Gives the kernel each number with its mark, which says whether it corrects an earlier one."""

    def mark(self, marks: Array | None) -> None:
        self._marks = np.zeros(len(self._column), np.uint8) if marks is None else marks

    def inputs(self, start: int, stop: int) -> Arrays:
        return {"value": self._column[start:stop], "mark": self._marks[start:stop]}


@kernel
def _merge(
    units: Array,
    sample: Array,
    learned: Array,
    information: Array,
    lanes: Array,
    reach: Array,
    slopes: Array,
    products: Array,
    slots: Array,
    counts: Array,
    evidence: Array,
    misses: Array,
    added: Array,
) -> None:
    learning.merge(units, sample, learned, information, lanes, slots, counts, evidence)
    issue.merge(issue.Tuning(reach, slopes), products, issue.Sums(misses, added))
