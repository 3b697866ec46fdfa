"""Learning a risk's model from events whose outcome has become known.

Every yes is kept as an example, and a random share of the noes. The additive model takes a Newton
step whenever enough examples are new. The trees are fitted far more rarely (`forest.py`).
"""

import dataclasses
import math
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.risk import calibration, publishing
from streamcat.risk.additive import Additive, Prior, one_thread
from streamcat.risk.examples import EXAMPLE, ExampleStore
from streamcat.risk.facts import ENOUGH
from streamcat.risk.features import Features
from streamcat.risk.forest import Forest
from streamcat.risk.moves import Move
from streamcat.risk.preloading import preload_additive, preload_trees
from streamcat.risk.scoring import TYPICAL_SCORE
from streamcat.risk.waiting.judged import FIRST_TAUGHT, Judged, draws

_RECENT_EXAMPLES = 4096  # place the knots. Until there are more, every fit is an exact one.
_TYPICAL_EXAMPLES = 512  # tell what a typical event is like
_MAX_UNUSED_EXAMPLES = 32_768
_MEMORY_EXAMPLES = 200_000.0
_ROUND_GROWTH, _MAX_ROUND_EXAMPLES = 0.125, 3072  # between two Newton steps
_KNOT_GROWTH, _MAX_KNOT_EXAMPLES = 0.6, 50_000  # between two choices of knots
_NOES_PER_YES = 6.0
_SCORE_MEMORY = 0.3  # of all events so far, for the calibration


@dataclasses.dataclass
class Counts:
    """How much has been learned. The names are part of the stored format."""

    yes: float = 0.0  # events that are known to be so, by weight
    no: float = 0.0
    outcomes: int = 0  # of yes that labelled an event
    examples: int = 0  # kept so far
    unused: int = 0  # the latest of them, which no step has taken in
    knots_at: int = 0  # the examples when the knots were last chosen
    spread: float = 0.0  # of the scores; 0 until the first fit


def chosen_as_examples(facts: Array, label: Array, chance: float) -> Array:
    """The places of the judged events that become examples: each yes, and a no with this chance."""
    is_chosen = (label == 1.0) | (draws(facts["number"], 3) < chance)
    return np.flatnonzero(is_chosen & facts["teaches"] & (facts["weight"] > 0.0))


class Fitter:
    """One risk's learning. `stored` is a `snapshot`, whose features lie as `move` says."""

    def __init__(
        self,
        table: Features,
        examples: ExampleStore,
        has_trees: bool,
        seed: int,
        stored: dict[str, Any],
        move: Move | None,
    ) -> None:
        self._table, self.examples, self._has_trees = table, examples, has_trees
        self._kinds = [source.feature for source in table.sources]
        self.counts = Counts(**stored.get("counts", {}))
        self._scores = stored.get("scores", calibration.new_counts())
        is_stored = "additive" in stored
        self.additive = (
            Additive.restored(stored["additive"]) if is_stored else Additive.blank(len(self._kinds))
        )
        forest = stored.get("forest", {})
        # Whether the settings now allow another model than the one that was last published.
        self.is_outdated = bool(forest.get("trees")) and not has_trees
        if move:
            self._follow(move)
            forest = {
                "outcomes": forest.get("outcomes", 0.0),
                "trees": forest.get("trees") and move.model(forest["trees"]),
            }
        if stored.get("rules", self._rules) != self._rules:
            self.additive.keep(table.is_used[self.additive.basis.feature])
            forest, self.is_outdated = {}, True
        self.forest = Forest(table, examples, seed, forest if has_trees else {})

    @property
    def is_ready(self) -> bool:
        """Whether there is a model."""
        return self.counts.spread > 0.0

    @property
    def base_rate(self) -> float:
        """The chance of a yes, knowing nothing of the event."""
        return (self.counts.yes + 0.5) / (self.counts.yes + self.counts.no + 1.0)

    @property
    def chance_of_a_no(self) -> float:
        """The chance with which a no is kept as an example now."""
        odds = self.base_rate / (1.0 - self.base_rate)
        return min(max(_NOES_PER_YES * odds, 0.002 if self.counts.yes else 0.05), 1.0)

    def take(self, judged: Judged, chance: float | None = None) -> None:
        """Count judged events, and keep some as examples. A shard gives its own `chance`."""
        facts, counts, label = judged.facts, self.counts, judged.label
        weight = np.where(facts["teaches"], facts["weight"], 0.0).astype(np.float64)
        chance = chance or self.chance_of_a_no
        # Earlier scores came from a model that knew less, so they fade as the stream grows.
        kept = math.exp(-max(weight.sum(), 0.0) / (_SCORE_MEMORY * (counts.yes + counts.no) + 1.0))
        calibration.count(self._scores, facts["score"], label, weight, kept)
        counts.outcomes += int(np.sign(weight[judged.firsts & FIRST_TAUGHT > 0]).sum())
        counts.yes = max(counts.yes + float((weight * label).sum()), 0.0)
        counts.no = max(counts.no + float((weight * (1.0 - label)).sum()), 0.0)

        before = self.examples.end
        if (weight < 0.0).any():
            self.examples.take_back(facts["number"][weight < 0.0])
        places = chosen_as_examples(facts, label, chance)
        rows = np.empty(len(places), EXAMPLE)
        rows["key"], rows["number"] = facts["key"][places], facts["number"][places]
        rows["label"], rows["weight"], rows["offset"] = (
            label[places],
            weight[places],
            -math.log(chance),
        )
        self.examples.append(rows, judged.features(places))
        counts.examples += self.examples.end - before
        counts.unused = min(counts.unused + self.examples.end - before, _MAX_UNUSED_EXAMPLES)

    def learn(self, events: int, scorer: Arrays) -> None:
        """Do what is due after so many events, and write any new model into `scorer`."""
        counts = self.counts
        preload_additive()
        if self._has_trees:
            preload_trees()
        if not self.is_ready and min(counts.outcomes, counts.no) < ENOUGH:
            return
        used = counts.examples - counts.unused
        is_step_due = counts.unused > min(_ROUND_GROWTH * used, _MAX_ROUND_EXAMPLES)
        if not (self.forest.adopt_if_due(events) or is_step_due or self.is_outdated):
            return
        with one_thread():
            if is_step_due:
                self._step()
            elif self.is_outdated:
                self.additive.solve(self._prior)
            self._publish(scorer)
        if self._has_trees and is_step_due:
            self.forest.consider_fit(
                events, self._prior.trust, self.additive.middles, scorer["importance"]
            )
        oldest = self.examples.end - max(_RECENT_EXAMPLES, counts.unused)
        self.examples.drop_before(
            min(oldest, self.forest.oldest_needed) if self._has_trees else oldest
        )

    def unlist(self, feature: int, codes: list[int], events: int) -> None:
        """From this event on, these codes of a label stand for others, which have no effect yet."""
        basis, row = self.additive.basis, self._table.labels.index(feature)
        self.additive.keep(~((basis.feature == feature) & np.isin(basis.start, codes)))
        self.examples.born[row, codes] = events
        self.forest.unlist(row, codes)

    def forget(self, key: int, events: int) -> None:
        """Erase an entity's examples. What the model has learned from them stays."""
        if self.examples.forget(key):
            self.forest.restart_fit(events)

    def snapshot(self, with_examples: bool = True) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        counts, forest = dataclasses.asdict(self.counts), self.forest.snapshot()
        if not with_examples:  # whoever goes on from it gathers their own before the knots move
            counts |= {"unused": 0, "knots_at": counts["examples"]}
            forest = {"trees": forest["trees"], "outcomes": forest["outcomes"]}
        learned = {"additive": self.additive.snapshot(), "scores": self._scores, "forest": forest}
        return {"counts": counts, "rules": None if self.is_outdated else self._rules, **learned}

    @property
    def _rules(self) -> list[list[str]]:
        """The features that the settings leave out, that may only rise, and that may only fall."""
        table = self._table
        choices = (~table.is_used, table.directions > 0, table.directions < 0)
        return [sorted(table.keys[f] for f in np.flatnonzero(chosen)) for chosen in choices]

    @property
    def _prior(self) -> Prior:
        """Events before one outcome are much alike, so each is less than one piece of evidence."""
        trust = min(max(self.counts.outcomes, 1) / max(self.counts.yes, 1.0), 1.0)
        return Prior(self._kinds, self._table.directions, trust)

    def _step(self) -> None:
        counts, model, store = self.counts, self.additive, self.examples
        wait = min(_KNOT_GROWTH * counts.knots_at, _MAX_KNOT_EXAMPLES)
        has_new_knots = not self.is_ready or counts.examples - counts.knots_at >= wait
        has_all = counts.examples <= min(_RECENT_EXAMPLES, store.end - store.first)
        if not self.is_ready or (has_new_knots and has_all):
            if not len((recent := store.latest(max(_RECENT_EXAMPLES, counts.unused))).label):
                return  # all of them have been forgotten
            model.refit(recent, self._prior)
        else:
            unused = store.read(store.end - counts.unused, store.end)
            if has_new_knots:
                model.move_knots(store.latest(_RECENT_EXAMPLES).features, self._kinds)
                model.solve(self._prior)
            model.add(unused, math.exp(-counts.unused / _MEMORY_EXAMPLES), self._prior)
        counts.unused, counts.knots_at = 0, counts.examples if has_new_knots else counts.knots_at

    def _publish(self, scorer: Arrays) -> None:
        counts, labels = self.counts, self._table.labels
        latest = self.examples.latest(_TYPICAL_EXAMPLES)
        if not (self.is_ready or len(latest.label)):
            return
        publishing.write_model(scorer, self.additive, self.forest.trees, self.forest.weight, labels)
        if not self.is_ready or len(latest.label) >= min(counts.examples, _TYPICAL_EXAMPLES) / 2:
            counts.spread = publishing.write_typical(scorer, latest, labels)
        typical_score = float(scorer["numbers"][TYPICAL_SCORE])
        calibration.fit(
            scorer["link"], self._prior.trust * self._scores, typical_score, counts.spread
        )
        publishing.write_id(scorer)
        self.is_outdated = False

    def _follow(self, move: Move) -> None:
        """The features that remain keep what they have learned, and new ones soon get knots."""
        model, counts, sources = self.additive, self.counts, move.sources[: len(self._kinds)]
        self.is_outdated |= bool((move.targets[model.basis.feature] < 0).any())
        model.keep(move.targets[model.basis.feature] >= 0)
        model.basis = model.basis._replace(feature=move.targets[model.basis.feature])
        model.middles = np.where(sources < 0, np.nan, model.middles[sources])
        model.precisions = np.where(sources < 0, model.precisions.max(), model.precisions[sources])
        soon = counts.examples - _MAX_KNOT_EXAMPLES + _RECENT_EXAMPLES
        counts.knots_at = min(counts.knots_at, max(soon, counts.knots_at // 2))
