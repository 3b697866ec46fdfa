"""The front's half of the risk model: it turns known outcomes into the population's weights."""

import dataclasses
import math
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.channels.part import Part
from streamcat.config.alerts import AlertSettings
from streamcat.config.risk import RiskSettings
from streamcat.kernels.simd import LANES
from streamcat.risk import alarms, calibration, step
from streamcat.risk.additive import Additive, Examples, one_thread
from streamcat.risk.evaluation import Evaluation
from streamcat.risk.features import ENOUGH, FEW_NO, FEW_YES, Features
from streamcat.risk.outcome import OutcomeEncoder
from streamcat.risk.pending import Pending, Rows, draws

_RECENT_EXAMPLES = 4096  # place the knots. Until there are more, every fit is an exact one.
_MAX_UNUSED_EXAMPLES = 32_768
_MEMORY_EXAMPLES = 200_000.0
_ROUND_GROWTH, _MAX_ROUND_EXAMPLES = 0.125, 3072  # between two Newton steps
_KNOT_GROWTH, _MAX_KNOT_EXAMPLES = 0.6, 50_000  # between two choices of knots
_NEGATIVES = 6.0  # are kept per positive
_EVENTS_PER_OUTCOME = 1.0  # that count as independent evidence, however many it labels
_SCORE_MEMORY = 0.3
_BUFFERED_EVENTS = 256
_STORED_COUNTS = (
    "yes",
    "no",
    "outcomes",
    "examples",
    "unused",
    "knots_at",
    "spread",
    "answers",
    "events",
)


@dataclasses.dataclass
class _Counts:
    yes: float = 0.0  # events that are known to be so, by weight
    no: float = 0.0
    outcomes: int = 0  # of yes that labelled an event
    examples: int = 0  # kept so far
    unused: int = 0  # the latest of them, which no step has taken in
    knots_at: int = 0  # the examples when the knots were last chosen
    spread: float = 0.0  # of the log-odds; 0 until the first fit
    answers: int = 0  # events that carried a yes or a no
    events: int = 0


class Learner(OutcomeEncoder):
    """`tally` is the `Evaluation` since this engine started."""

    def __init__(
        self, part: Part, settings: RiskSettings, alerts: AlertSettings, table: Features
    ) -> None:
        super().__init__(part)
        self.settings, self.alerts, self.table, width = settings, alerts, table, table.width
        self._kinds = [source.feature for source in table.sources]
        self.pending = Pending(width, settings.horizon)
        self.model = Additive.blank(len(self._kinds))
        self.counts, self._scores = _Counts(), calibration.new_counts()
        self.tally = Evaluation(table.first_of_entity)
        self._recent = [_examples(Rows.none(width), np.zeros(0))]
        self._singles: list[tuple[int, list[float], Array]] = []
        self._position = 0  # of the next event

    def take(self, key: Array, position: int, facts: Array, features: Array) -> None:
        """Note consecutive events that were learned from."""
        self._flush()
        self._add(key, position, facts, features)

    def take_one(self, key: int, position: int, facts: list[float], features: Array) -> None:
        """The same for one, which waits for company since arrays are slow to make."""
        self._singles.append((key, facts, features))
        self._position = position + 1
        if len(self._singles) == _BUFFERED_EVENTS:
            self._flush()

    def merge(self, statistics: Arrays) -> list[int]:
        self._flush()
        counts, threshold = self.counts, self.population["threshold"]
        if counts.spread:
            alarms.steer(threshold, statistics["tally"], self._budget, counts.spread, self._overall)
        if self.pending.is_due:
            self._receive(*self.pending.settle(self._position))
            yes = min(counts.outcomes, int(counts.yes))
            if not counts.spread and min(yes, counts.no) < ENOUGH:
                note = (FEW_YES, yes) if yes < ENOUGH else (FEW_NO, int(counts.no))
                self.population["status"][[step.NOTE, step.NOTED]] = note
            elif counts.unused > min(
                _ROUND_GROWTH * (counts.examples - counts.unused), _MAX_ROUND_EXAMPLES
            ):
                with one_thread():
                    self._learn()
                    self._publish()
        limit = calibration.chance(self.population["link"], threshold[alarms.LOG_ODDS])
        self.population["status"][step.LIMIT] = limit
        return []

    def unlist(self, part: str, codes: list[int]) -> None:
        """These codes of a channel now stand for other labels, which start with no effect."""
        self._flush()
        own = [f for f in self.table.labels if self.table.sources[f].part == part]
        basis = self.model.basis
        self.model.keep(~(np.isin(basis.feature, own) & np.isin(basis.start, codes)))
        for f in own:
            self.population["effects"][self.table.labels.index(f), codes] = 0.0
            waiting = [rows.features for rows in (self.pending.waiting, *self.pending.fresh)]
            for features in (self.recent.features, *waiting):
                features[np.isin(features[:, f], codes), f] = 0.0

    def end_episode(self, key: int, position: int) -> None:
        """See `Pending.close`."""
        self._flush()
        self.pending.close(key, position)

    def forget(self, key: int) -> None:
        """Drop an entity's events. What the weights have learned from them stays."""
        self._flush()
        self.pending.forget(key)
        kept = self.recent.key != np.uint64(key)
        self.counts.unused = int(kept[len(kept) - self.counts.unused :].sum())
        self._recent = [Examples._make(column[kept] for column in self.recent)]

    def snapshot(self) -> dict[str, Any]:
        self._flush()
        return super().snapshot() | {
            "keys": self.table.keys(),
            "horizon": self.settings.horizon,
            "pending": self.pending.snapshot(),
            "model": self.model.snapshot(),
            "counts": {key: getattr(self.counts, key) for key in _STORED_COUNTS},
            "scores": self._scores,
            "recent": self.recent,
            "position": self._position,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Under changed channels, the features that remain keep what they have learned."""
        if snapshot["horizon"] != self.settings.horizon:
            return
        stored, keys = snapshot["keys"], self.table.keys()
        old = np.array([stored.index(key) if key in stored else -1 for key in keys])
        padded = np.pad(old, (0, self.table.width - len(old)), constant_values=-1)

        def moved(rows: Any) -> Any:
            return rows._replace(
                features=np.where(padded < 0, np.float32("nan"), rows.features[:, padded])
            )

        self.pending.restore(snapshot["pending"])
        self.pending.waiting, *self.pending.fresh = (
            moved(rows) for rows in (self.pending.waiting, *self.pending.fresh)
        )
        self._recent, self._position = [moved(Examples(*snapshot["recent"]))], snapshot["position"]
        self.counts, self._scores = _Counts(**snapshot["counts"]), snapshot["scores"]
        model = self.model = Additive.restored(snapshot["model"])
        if stored == keys:
            super().restore(snapshot)
            return
        model.keep(np.isin(model.basis.feature, old))
        places = [keys.index(stored[f]) for f in model.basis.feature]
        model.basis = model.basis._replace(feature=np.array(places, np.int64))
        model.middles = np.where(old < 0, np.nan, model.middles[old])
        model.precisions = np.where(old < 0, model.precisions.max(), model.precisions[old])
        self.population |= {name: snapshot["population"][name] for name in ("status", "threshold")}
        if self.counts.spread:
            self.counts.knots_at = max(
                self.counts.examples - _MAX_KNOT_EXAMPLES + _RECENT_EXAMPLES,
                self.counts.knots_at // 2,
            )
            with one_thread():
                model.solve(self._kinds, self._trust)
                self._publish()

    @property
    def recent(self) -> Examples:
        """The latest examples."""
        if len(self._recent) > 1:
            self._recent = [Examples._make(map(np.concatenate, zip(*self._recent, strict=True)))]
        self._recent[0] = Examples._make(column[-self._kept :] for column in self._recent[0])
        return self._recent[0]

    @property
    def _kept(self) -> int:
        return max(_RECENT_EXAMPLES, self.counts.unused)

    @property
    def _budget(self) -> float:
        return self.alerts.risk_per_1000 / 1000 or alarms.DEFAULT_BUDGET

    @property
    def _overall(self) -> float:
        """The log-odds of a yes, knowing nothing."""
        return math.log((self.counts.yes + 0.5) / (self.counts.no + 0.5))

    @property
    def _trust(self) -> float:
        """Events before one outcome are much alike, so each is less than one piece of evidence."""
        return min(_EVENTS_PER_OUTCOME * self.counts.outcomes / max(self.counts.yes, 1.0), 1.0)

    def _flush(self) -> None:
        if self._singles:
            keys, facts, features = zip(*self._singles, strict=True)
            first, self._singles = self._position - len(keys), []
            self._add(np.array(keys, np.uint64), first, np.array(facts), np.array(features))

    def _add(self, key: Array, position: int, facts: Array, features: Array) -> None:
        self.pending.add(key, position, facts, features)
        self._position = position + len(key)
        self.counts.events += len(key)
        self.counts.answers += int((facts[:, step.OUTCOME] >= 0.0).sum())

    def _receive(self, rows: Rows, outcomes: int) -> None:
        """Keep every yes, and a random share of the rest."""
        counts = self.counts
        counts.outcomes += outcomes
        if not rows.size:
            return
        self.tally.add(rows)
        chance = min(max(_NEGATIVES * math.exp(self._overall), 0.002 if counts.yes else 0.05), 1.0)
        kept = (rows.label == 1.0) | (draws(rows.position, 3) < chance)
        # Earlier scores came from a model that knew less, so they fade as the stream grows.
        keep = math.exp(
            -float(rows.weight.sum()) / (_SCORE_MEMORY * (counts.yes + counts.no) + 1.0)
        )
        calibration.count(self._scores, rows.facts[:, step.SCORE], rows.label, rows.weight, keep)
        counts.yes += float((rows.weight * rows.label).sum())
        counts.no += float((rows.weight * (1.0 - rows.label)).sum())
        fresh = _examples(rows.take(kept), np.full(kept.sum(), -math.log(chance)))
        counts.examples += len(fresh.key)
        counts.unused = min(counts.unused + len(fresh.key), _MAX_UNUSED_EXAMPLES)
        self._recent.append(fresh)
        while sum(len(part.key) for part in self._recent[1:]) >= self._kept:
            del self._recent[0]

    def _learn(self) -> None:
        counts, model, first = self.counts, self.model, not self.counts.spread
        wait = min(_KNOT_GROWTH * counts.knots_at, _MAX_KNOT_EXAMPLES)
        new_knots = first or counts.examples - counts.knots_at >= wait
        if first or (new_knots and counts.examples <= _RECENT_EXAMPLES):
            model.refit(self.recent, self._kinds, self._trust)
        else:
            unused = Examples._make(column[-counts.unused :] for column in self.recent)
            model.add(unused, math.exp(-counts.unused / _MEMORY_EXAMPLES))
            if new_knots:
                model.move_knots(self.recent.features, self._kinds)
            model.solve(self._kinds, self._trust)
        counts.unused, counts.knots_at = 0, counts.examples if new_knots else counts.knots_at

    def _publish(self) -> None:
        """Write the model as the kernel reads it."""
        population, (feature, start, end, base) = self.population, self.model.basis
        weights, width = self.model.weights[1:], self.table.width
        ramps, labels = (end > start).nonzero()[0], (end == start).nonzero()[0]
        earlier = np.tril(feature[ramps, None] == feature[ramps], -1).sum(axis=1)
        slopes = weights[ramps] / (end - start)[ramps]
        population["ramps"][:] = population["effects"][:] = 0.0
        places = (feature[ramps] // LANES, earlier, slice(None), feature[ramps] % LANES)
        population["ramps"][places] = np.c_[start[ramps], end[ramps], slopes]
        population["offsets"][:] = np.bincount(feature, weights * base, width)
        rows = np.searchsorted(self.table.labels, feature[labels])
        population["effects"][rows, start[labels].astype(np.int64)] = weights[labels]

        # Weighted back to all events, the latest examples tell what is typical.
        latest = Examples._make(column[-512:] for column in self.recent)
        if not len(latest.key):
            return
        design = self.model.basis.design(latest.features)
        shares = np.where(latest.label == 1.0, 1.0, np.exp(latest.offset))
        shares /= shares.sum()
        population["typical"][:] = np.bincount(feature, (shares @ design)[1:] * weights, width)
        log_odds = design @ self.model.weights
        typical = float(shares @ log_odds)
        population["status"][: step.LIMIT] = self.model.weights[0], typical, -1.0, 0.0
        if not self.counts.spread:
            order = np.argsort(-log_odds, kind="stable")
            highest = log_odds[order[np.searchsorted(shares[order].cumsum(), self._budget)]]
            alarms.place(population["threshold"], float(highest), self._overall)
        self.counts.spread = max(math.sqrt(shares @ (log_odds - typical) ** 2), 0.05)
        calibration.fit(population["link"], self._trust * self._scores, typical, self.counts.spread)


def _examples(rows: Rows, offset: Array) -> Examples:
    return Examples(rows.key, rows.features, rows.label, rows.weight, offset)
