"""The events that count toward one risk's figures, each with its label and every model's score."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.risk import Question
from streamcat.evaluation.leaks import LeakSample
from streamcat.evaluation.recording import MONTH, Recording, is_label
from streamcat.evaluation.spill import Spill
from streamcat.evaluation.subgroups import Subgroups
from streamcat.evaluation.truth import UNKNOWN, Truth

RISK, ELAPSED, VERSUS, SHADOW = "risk", "elapsed", "versus", "shadow"

_SAMPLE_EVENTS = 200_000
_MOST_YES_SCORES = 100_000  # of each model, up to which its AUROC and AUPRC are exact
_DAY_SECONDS = 86_400.0


class Scored:
    """One risk's labelled events, on disk, and what the next steps must know of them in advance.

    `models` names the columns of each event's `scores`. Those in `chances` are probabilities, and
    those in `alerting` raised alerts of their own.
    """

    def __init__(
        self, recording: Recording, place: int, versus: tuple[Recording, int] | None
    ) -> None:
        plan, self._recording, self._place, self._versus = recording.plan, recording, place, versus
        self.risk, self.truth = plan.risks[place], Truth(recording, place)
        self.episodes = recording.episode_count
        has_shadow = any(
            (events["said"]["shadow"][:, place] >= 0.0).any()
            for _, events in recording.events.chunks()
        )
        self.alerting = [RISK, *[VERSUS] * bool(versus)]
        self.chances = [*self.alerting, *[SHADOW] * has_shadow]
        self.models = [*self.chances, *plan.against, ELAPSED]
        self._events = Spill(
            [
                *(("episode", "i4"), ("entity", "i4"), ("bucket", "i2"), ("label", "i1")),
                *(("time", "f8"), ("ahead", "f8"), ("outcome", "i8"), ("days", "f8")),
                *(("amount", "f8"), ("is_last", "?"), ("alerts", "?", (len(self.alerting),))),
                *(("scores", "f8", (len(self.models),)), ("by", "f8", (len(plan.by),))),
            ]
        )
        self.leaks = LeakSample(plan.inputs, recording.rows)
        self.span, self.lacking = [np.inf, -np.inf], Counter[str]()
        self._yes_scores = [np.zeros(0) for _ in self.models]
        samples, stride = [np.zeros(0, self._events.dtype)], recording.rows // _SAMPLE_EVENTS + 1
        values = [Counter[float]() for _ in plan.by]
        for start, recorded in recording.events.chunks():
            events = self._labelled(start, recorded)
            self._events.append(events)
            self._note(events, values)
            samples.append(events[::stride].copy())
        self.sample = np.concatenate(samples)
        self.subgroups: dict[str, Subgroups] = {}
        for name, counts in zip(plan.by, values, strict=True):
            distinct, sizes = np.array(sorted(counts.items())).reshape(-1, 2).T
            coding = None if name == MONTH else recording.codings[name]
            self.subgroups[name] = Subgroups(distinct, sizes, coding)

    def __len__(self) -> int:
        return self._events.size

    def chunks(self) -> Iterator[Array]:
        """The events, in order."""
        return (events for _, events in self._events.chunks())

    def yes_scores(self, model: str) -> Array:
        """The distinct scores that a model gave to events that were followed by the outcome."""
        return self._yes_scores[self.models.index(model)]

    def close(self) -> None:
        """Remove the file."""
        self._events.close()

    def _labelled(self, start: int, recorded: Array) -> Array:
        labels, against = self.truth.labels(start, recorded), len(self._recording.plan.against)
        said = [recorded["said"][:, self._place]]
        if self._versus:
            other, place = self._versus
            said.append(other.events.read(start, len(recorded))["said"][:, place])
        rows = np.flatnonzero(labels.label != UNKNOWN)
        events = np.empty(len(rows), self._events.dtype)
        for name in ("episode", "entity", "bucket", "time"):
            events[name] = recorded[name][rows]
        for name, column in labels._asdict().items():
            events[name] = column[rows]
        # An entity is followed from one event to the next. A customer counts a day at most.
        days = recorded["gap"][rows] / _DAY_SECONDS
        events["days"] = (
            np.fmin(days, 1.0) if self.risk.question is Question.EVENT else np.nan_to_num(days)
        )
        events["amount"] = np.nan_to_num(np.abs(recorded["amount"][rows]))
        events["alerts"] = np.stack([(own["alert"] | own["blocked"])[rows] for own in said], axis=1)
        named = recorded["named"][rows]
        rivals = np.where(is_label(named[:, :against]), np.nan, named[:, :against])
        chances = [own["p"][rows] for own in said] + [said[0]["shadow"][rows]] * (
            SHADOW in self.chances
        )
        events["scores"] = np.column_stack([*chances, rivals, recorded["elapsed"][rows]])
        events["by"] = named[:, against:]
        self.leaks.add(recorded["inputs"], rows, events)
        return events

    def _note(self, events: Array, values: list[Counter[float]]) -> None:
        times = events["time"]
        self.span = [
            np.fmin.reduce(times, initial=self.span[0]),
            np.fmax.reduce(times, initial=self.span[1]),
        ]
        for k, (model, scores) in enumerate(zip(self.models, events["scores"].T, strict=True)):
            self.lacking[model] += int(np.isnan(scores).sum())
            known = np.union1d(
                self._yes_scores[k], scores[(events["label"] == 1) & ~np.isnan(scores)]
            )
            self._yes_scores[k] = known[:: len(known) // _MOST_YES_SCORES + 1]
        for counts, column in zip(values, events["by"].T, strict=True):
            column = column[~np.isnan(column)]
            if len(counts) > 10_000:  # a measurement, of which four digits place the quarters well
                column = np.where(is_label(column), column, column.astype(np.float16))
            counts.update(
                dict(zip(*(a.tolist() for a in np.unique(column, return_counts=True)), strict=True))
            )
