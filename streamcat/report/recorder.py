"""What a report needs from a replay, gathered batch by batch in bounded memory."""

from collections import Counter, deque
from itertools import count, repeat
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.fields import ChannelResults
from streamcat.channels.layout import Array, stable_hash
from streamcat.config.alerts import SEVERITIES
from streamcat.engine.settings import Settings
from streamcat.evaluation.marked_outcomes import Outcomes
from streamcat.results.alerts import usual_severity
from streamcat.results.events import Results
from streamcat.values.batch import Batch, Items, Text

__all__ = ["Recorder", "Surprising"]

_CURVE_POINTS = np.unique(np.geomspace(1, 1e12, 12 * 24 + 1).round().astype(np.int64))
_MAX_ENTITIES = 200_000
_PRIOR_VALUES = 10  # of average surprise, so that one odd value does not top the list
_TRACED_COUNTS = 200_000  # over all count channels
_TRACED_VALUES = 5000  # of each measurement
_LATEST_ALERTS = 200
_EVENTS, _VALUES, _SURPRISE, _ALERTS = range(4)


class Recorder:
    """Give it every batch with its results.

    >>> from streamcat.engine.core import EngineCore
    >>> settings = Settings(categorical=["x"])
    >>> columns = {"x": Text.of("aab"), "died": Text.of(["no", None, "yes"])}
    >>> batch = Batch(Text.of("ppp"), np.zeros(3), columns)
    >>> recorder = Recorder(settings, "died")
    >>> recorder.add(batch, EngineCore(settings).step(batch))
    >>> recorder.outcome_scores()["sentence"]
    "Alerts caught 0 of the 1 outcomes in 'died' (recall 0%)."
    """

    def __init__(self, settings: Settings, outcome: str | None) -> None:
        self.settings = settings
        self.curves = {channel.name: _Curves() for channel in settings.channels}
        self.regimes = {name: _Regimes(settings) for name in settings.count}
        self.traces = {name: _Traces() for name in settings.measure}
        self.entities = _Entities()
        self.severities = Counter[str]()
        self._alerts = {own: deque[dict[str, Any]](maxlen=_LATEST_ALERTS) for own in SEVERITIES}
        self._column, self._outcomes = outcome, Outcomes(outcome or "")

    def add(self, batch: Batch, results: Results) -> None:
        """Note a batch."""
        for name, channel in results.channels.items():
            self.curves[name].add(channel)
            if name in self.regimes:
                self.regimes[name].add(results.entity, channel)
            if name in self.traces:
                self.traces[name].add(results.entity, channel)
        self.entities.add(results)
        for alert in results.alerts:
            severity, row = alert.severity or usual_severity(alert.kind), alert.row
            entity = results.entity.values[results.entity.codes[row]]
            event = {"entity": entity, "n": int(results.n[row]), "time": float(results.time[row])}
            self._alerts[severity].append(event | alert.to_dict())
            self.severities[severity] += 1
        if self._column:
            self._outcomes.add(batch.channels[self._column], results)

    @property
    def alerts(self) -> list[dict[str, Any]]:
        """The gravest, and of those the latest first."""
        every = [alert for own in SEVERITIES for alert in self._alerts[own]]
        return every[::-1][:_LATEST_ALERTS]

    def outcome_scores(self) -> dict[str, Any]:
        """Precision, recall and lead time against the outcome column, and a `sentence`."""
        return self._outcomes.scores()


class _Curves:
    """Each model's mean surprise so far, noted at points that thin out as values accumulate.

    A basket weighs as much as it has items, as it does in the summary.
    """

    def __init__(self) -> None:
        self._values = self._items = 0
        self._sums: dict[str, float] = {}
        self._means: dict[str, list[float]] = {}

    def add(self, channel: ChannelResults) -> None:
        present = ~np.isnan(channel.p)
        before, self._values = self._values, self._values + int(present.sum())
        if before == self._values:
            return
        points = _CURVE_POINTS[(before < _CURVE_POINTS) & (self._values >= _CURVE_POINTS)]
        sizes = channel.value.sizes if isinstance(channel.value, Items) else present
        items = self._items + sizes[present].cumsum()
        self._items, at = int(items[-1]), points - before - 1
        for key, p in {"models.served": channel.p, **channel.details}.items():
            group, _, model = key.partition(".")
            if group == "models":
                losses = -np.log(np.maximum(p[present], np.finfo(p.dtype).tiny))
                sums = self._sums.get(model, 0.0) + (losses * sizes[present]).cumsum(
                    dtype=np.float64
                )
                self._means.setdefault(model, []).extend(sums[at] / items[at])
                self._sums[model] = float(sums[-1])

    def of(self, model: str) -> tuple[Array, Array]:
        """Values so far, and the model's mean surprise over them. Empty for an unknown model."""
        if model not in self._means:
            return np.empty(0), np.empty(0)
        means = [*self._means[model], self._sums[model] / self._items]
        return np.r_[_CURVE_POINTS[: len(means) - 1], self._values], np.array(means)


class _Regimes:
    """Totals for each regime, and the first counts of the log as examples."""

    def __init__(self, settings: Settings) -> None:
        self.events, self.sums = np.zeros(settings.states), np.zeros(settings.states)
        self._room = _TRACED_COUNTS // len(settings.count)
        self._parts: list[tuple[Text, Array, Array]] = []

    def add(self, entity: Text, channel: ChannelResults) -> None:
        rows = (~np.isnan(channel.value)).nonzero()[0]
        counts, regimes = channel.value[rows], channel.regime[rows]
        self.events += np.bincount(regimes, minlength=len(self.events))
        self.sums += np.bincount(regimes, counts, len(self.events))
        if kept := min(len(rows), self._room):
            self._room -= kept
            part = (entity[rows[:kept]].compact(), counts[:kept].copy(), regimes[:kept].copy())
            self._parts.append(part)

    def examples(self, most: int, length: int) -> list[tuple[str, Array, Array]]:
        """The first counts and regimes of the entities whose counts vary most."""
        entities, *columns = zip(*self._parts, strict=True)
        entity, (counts, regimes) = Text.concat(entities), map(np.concatenate, columns)
        logs, sizes = np.log1p(counts), np.bincount(entity.codes)
        spread = np.bincount(entity.codes, logs**2) - np.bincount(entity.codes, logs) ** 2 / sizes
        chosen = {c: entity.codes == c for c in np.argsort(-spread, kind="stable")[:most]}
        return [
            (entity.values[code], counts[rows][:length], regimes[rows][:length])
            for code, rows in chosen.items()
        ]


class _Traces:
    """A measurement's latest values, each with the interval that followed it."""

    def __init__(self) -> None:
        self._entity, self._columns = Text.of([]), np.zeros((0, 3))

    def add(self, entity: Text, channel: ChannelResults) -> None:
        rows = (~np.isnan(channel.p)).nonzero()[0][-_TRACED_VALUES:]
        fresh = np.c_[channel.value[rows], channel.quantiles[rows][:, ::2]]
        self._entity = Text.concat([self._entity, entity[rows].compact()])[
            -_TRACED_VALUES:
        ].compact()
        self._columns = np.concatenate([self._columns, fresh])[-_TRACED_VALUES:]

    def examples(self, most: int, length: int) -> list[tuple[str, Array]]:
        """The last values, and interval ends, of the entities that have had most."""
        codes = self._entity.codes
        chosen = np.argsort(-np.bincount(codes), kind="stable")[:most]
        return [(self._entity.values[c], self._columns[codes == c][-length:].T) for c in chosen]


class Surprising(NamedTuple):
    """An entity's totals."""

    entity: str
    events: int
    mean_surprise: float  # per value
    alerts: int


class _Entities:
    """Totals for each entity. When there are too many, the less surprising half is dropped."""

    def __init__(self) -> None:
        self.complete = True
        self._rows: dict[str, int] = {}
        self._totals = np.zeros((0, 4))
        self._values = self._surprise = 0.0

    @property
    def mean_surprise(self) -> float:
        return self._surprise / max(self._values, 1.0)

    def add(self, results: Results) -> None:
        names, codes = results.entity.values, results.entity.codes
        surprises = np.array(
            [c.columns.get("own_surprise", c.surprise) for c in results.channels.values()]
        ).reshape(-1, len(results))
        values, surprise = (surprises >= 0.0).sum(axis=0), np.nansum(surprises, axis=0)
        self._values += values.sum()
        self._surprise += surprise.sum()

        rows = np.fromiter(map(self._rows.get, names, repeat(-1)), np.int64, len(names))
        new, first = (rows < 0).nonzero()[0], len(self._rows)
        rows[new] = first + np.arange(len(new))
        self._rows.update(zip(map(names.__getitem__, new.tolist()), count(first)))
        if len(self._rows) > len(self._totals):
            self._totals = np.pad(self._totals, ((0, len(self._rows)), (0, 0)))
        for column, weights in ((_EVENTS, None), (_VALUES, values), (_SURPRISE, surprise)):
            self._totals[rows, column] += np.bincount(codes, weights, len(names))
        alerted = [alert.row for alert in results.alerts if alert.kind not in ("drift", "silence")]
        np.add.at(self._totals[:, _ALERTS], rows[codes[alerted]], 1)

        if len(self._rows) > _MAX_ENTITIES:
            kept, known = self._ranked()[: _MAX_ENTITIES // 2], list(self._rows)
            self._rows = dict(zip(map(known.__getitem__, kept.tolist()), count()))
            self._totals, self.complete = self._totals[kept], False

    def names(self) -> dict[int, str]:
        """By their hashes."""
        return {stable_hash(name): name for name in self._rows}

    def most_surprising(self, most: int) -> list[Surprising]:
        names, rows = list(self._rows), self._ranked()[:most]
        return [
            Surprising(names[row], int(events), surprise / max(values, 1), int(alerts))
            for row, (events, values, surprise, alerts) in zip(
                rows, self._totals[rows].tolist(), strict=True
            )
        ]

    def _ranked(self) -> Array:
        totals = self._totals[: len(self._rows)]
        surprise = totals[:, _SURPRISE] + _PRIOR_VALUES * self.mean_surprise
        return np.argsort(-surprise / (totals[:, _VALUES] + _PRIOR_VALUES), kind="stable")
