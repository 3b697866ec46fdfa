"""Adapters for river: a classifier and an anomaly detector.

Each sample is one event. An entity's own past is what they learn from, so of the features they
read only the entity's name and the channels that they are given.
"""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from river import base

from streamcat.api import Engine
from streamcat.errors import InputError
from streamcat.values.batch import SOLE_ENTITY
from streamcat.values.checks import did_you_mean
from streamcat.values.labels import TOO_LONG
from streamcat.values.limits import MAX_TEXT_BYTES

__all__ = ["AnomalyDetector", "Classifier"]

Sample = Mapping[Hashable, Any]

_TARGET = "y"
_PATIENCE = 100  # samples learned, after which a channel that none had is not just rare


class _Adapter:
    """Turns samples into events. river's features come and go, but a misspelt one never comes."""

    entity: Hashable
    _engine: Engine
    # Defaults, which are replaced and never changed, so that older pickles have them too.
    _seen: frozenset[Hashable] = frozenset()
    _faults: Mapping[str, str] = MappingProxyType({})  # each channel's first
    _learned = 0

    def _entity_of(self, x: Sample, learn: bool) -> Any:
        if self.entity is None:
            return SOLE_ENTITY
        if self.entity in x and self.entity not in self._seen:
            self._seen |= {self.entity}
        if (name := x.get(self.entity)) is not None:
            return name
        if self.entity in self._seen:
            _warn(f"samples without the entity {self.entity!r} are pooled as {SOLE_ENTITY!r}")
        elif learn:
            raise InputError(_absence("entity", self.entity, x))
        elif x:
            _warn(_absence("entity", self.entity, x))
        return SOLE_ENTITY

    def _values_of(self, x: Sample, names: Sequence[str]) -> dict[str, Any]:
        values = {name: x[name] for name in names if name in x}
        if not self._seen.issuperset(names):
            self._seen |= values.keys()
            others = [key for key in x if key not in values]
            for name in (name for name in names if name not in self._seen):
                if (others and not values) or self._learned == _PATIENCE or _twin(name, others):
                    _warn(_absence("channel", name, x))
        return values

    def _score(self, entity: Any, values: dict[str, Any], learn: bool) -> dict[str, Any]:
        """The channels of the result."""
        result = (self._engine.score if learn else self._engine.peek)(entity, values)
        self._learned += learn
        for problem in result.get("problems", ()):
            name = problem["column"]
            self._faults = {name: problem["reason"], **self._faults}
            # The same words each time, so that Python shows them once.
            _warn(f"values of the channel {name!r} are left out; the first: {self._faults[name]}")
        return result["channels"]


class Classifier(_Adapter, base.Classifier):
    """Forecasts the next label of the entity named by `x[entity]`.

    Without `entity`, the stream is one entity. `settings` are further fields of `Settings`.

    >>> from river import evaluate, metrics
    >>> stream = [({"who": who}, who == "a") for who in "ab" * 200]
    >>> evaluate.progressive_val_score(stream, Classifier("who"), metrics.Accuracy()).get() > 0.98
    True
    """

    def __init__(self, entity: Hashable = None, settings: Mapping[str, Any] | None = None) -> None:
        self.entity = entity
        self.settings = settings
        self._engine = Engine(**{**(settings or {}), "categorical": [_TARGET]})
        self._labels: dict[str, Any] = {}  # the modelled ones, by their text in the engine

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(self, x: Sample, y: Any) -> None:
        """Take in the entity's next label."""
        text = repr(y.item() if hasattr(y, "item") else y)
        if len(text.encode()) > MAX_TEXT_BYTES:
            raise InputError(f"the label {text[:40]}... {TOO_LONG}")
        others = [item.name for item in self._engine.settings.inputs if item.name != _TARGET]
        entity, values = self._entity_of(x, learn=True), self._values_of(x, others)
        listed = self._score(entity, values | {_TARGET: text}, learn=True)[_TARGET]["next"]
        if text in listed:
            self._labels[text] = y
        if len(self._labels) > self._engine.settings.max_labels:
            self._labels = {text: y for text, y in self._labels.items() if text in listed}

    def predict_proba_one(self, x: Sample, **kwargs: Any) -> dict[Any, float]:
        """The probability of each modelled label, given that the next one is among them.

        Labels that are newer than the entity's last event share what it left for unlisted ones.
        """
        entity = self._entity_of(x, learn=False)
        if state := self._engine.state(entity):
            forecast = state["channels"][_TARGET]
            share = forecast["next_other"] / max(len(self._labels.keys() - forecast["next"]), 1)
            mass = {text: forecast["next"].get(text, share) for text in self._labels}
        else:
            tried = ((text, self._engine.peek(entity, {_TARGET: text})) for text in self._labels)
            mass = {text: result["channels"][_TARGET]["p"] for text, result in tried}
        whole, chances = sum(mass.values()), dict.fromkeys(self._labels.values(), 0.0)
        for text, p in mass.items():
            chances[self._labels[text]] += p / whole  # 1, 1.0 and True are one key
        return chances


class AnomalyDetector(_Adapter, base.AnomalyDetector):
    """Scores a sample by its surprise in nats, summed over the channels that it has.

    >>> detector = AnomalyDetector("bed", categorical=["rhythm"])
    >>> for _ in range(50):
    ...     detector.learn_one({"bed": 1, "rhythm": "sinus"})
    >>> [detector.score_one({"bed": 1, "rhythm": r}) > 3 for r in ("sinus", "VT")]
    [False, True]
    """

    def __init__(
        self,
        entity: Hashable = None,
        categorical: Sequence[str] = (),
        count: Sequence[str] = (),
        bins: Mapping[str, Sequence[float]] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.entity = entity
        self.categorical = categorical or []  # river cannot clone an empty tuple
        self.count = count or []
        self.bins = bins
        self.settings = settings
        channels = {"categorical": categorical, "count": count, "bins": bins}
        self._engine = Engine(**{**(settings or {}), **{k: v for k, v in channels.items() if v}})

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"bins": {"V14": [-1.5, 1.5]}}  # a feature of the data that river's checks use

    def learn_one(self, x: Sample) -> None:
        """Take in the entity's next event."""
        self._take(x, learn=True)

    def score_one(self, x: Sample) -> float:
        """How surprising this would be as the entity's next event. Nothing is learned."""
        channels = self._take(x, learn=False).values()
        return float(sum(entry.get("own_surprise", entry["surprise"]) for entry in channels))

    def _take(self, x: Sample, learn: bool) -> dict[str, Any]:
        names = [item.name for item in self._engine.settings.inputs]
        return self._score(self._entity_of(x, learn), self._values_of(x, names), learn)


def _twin(name: Hashable, keys: Iterable[Hashable]) -> Hashable:
    """The key that differs from `name` only in case, spacing or type."""

    def bare(key: Hashable) -> str:
        return "".join(filter(str.isalnum, str(key))).casefold()

    return next((key for key in keys if bare(key) == bare(name)), None)


def _absence(role: str, name: Hashable, x: Sample) -> str:
    twin = _twin(name, x)
    hint = did_you_mean(str(name), map(str, x)) if twin is None else f"; did you mean {twin!r}?"
    return f"no sample so far has the {role} {name!r}{hint}"


def _warn(message: str) -> None:
    # From one place, so that Python shows it once. The caller is often deep inside river anyway.
    warnings.warn(message, stacklevel=1)
