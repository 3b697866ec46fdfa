"""Adapters for river: a classifier and an anomaly detector.

Each sample is one event. An entity's own past is what they learn from, so of the features they
read only the entity's name and the channels that they are given.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from river import base

from streamcat.api import Engine
from streamcat.values.batch import SOLE_ENTITY

__all__ = ["AnomalyDetector", "Classifier"]

_TARGET = "y"


class Classifier(base.Classifier):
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

    def learn_one(self, x: Mapping[Hashable, Any], y: Any) -> None:
        """Take in the entity's next label."""
        text = repr(y.item() if hasattr(y, "item") else y)
        result = self._engine.score(_entity_of(x, self.entity), {_TARGET: text})
        if text in result["channels"][_TARGET]["next"]:
            self._labels[text] = y
        if len(self._labels) > self._engine.settings.max_labels:
            listed = result["channels"][_TARGET]["next"]
            self._labels = {text: y for text, y in self._labels.items() if text in listed}

    def predict_proba_one(self, x: Mapping[Hashable, Any], **kwargs: Any) -> dict[Any, float]:
        """The probability of each modelled label, given that the next one is among them.

        Labels that are newer than the entity's last event share what it left for unlisted ones.
        """
        entity = _entity_of(x, self.entity)
        if state := self._engine.state(entity):
            forecast = state["channels"][_TARGET]
            share = forecast["next_other"] / max(len(self._labels.keys() - forecast["next"]), 1)
            mass = {text: forecast["next"].get(text, share) for text in self._labels}
        else:
            tried = ((text, self._engine.peek(entity, {_TARGET: text})) for text in self._labels)
            mass = {text: result["channels"][_TARGET]["p"] for text, result in tried}
        whole = sum(mass.values())
        return {self._labels[text]: p / whole for text, p in mass.items()}


class AnomalyDetector(base.AnomalyDetector):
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
        self.categorical = categorical
        self.count = count
        self.bins = bins
        self.settings = settings
        channels = {"categorical": categorical, "count": count, "bins": bins or {}}
        self._engine = Engine(**{**(settings or {}), **channels})

    def learn_one(self, x: Mapping[Hashable, Any]) -> None:
        """Take in the entity's next event."""
        self._engine.score(*self._event(x))

    def score_one(self, x: Mapping[Hashable, Any]) -> float:
        """How surprising this would be as the entity's next event. Nothing is learned."""
        channels = self._engine.peek(*self._event(x))["channels"]
        return float(sum(channel["surprise"] for channel in channels.values()))

    def _event(self, x: Mapping[Hashable, Any]) -> tuple[str, dict[str, Any]]:
        values = {channel.name: x.get(channel.name) for channel in self._engine.settings.channels}
        return _entity_of(x, self.entity), values


def _entity_of(x: Mapping[Hashable, Any], feature: Hashable) -> Any:
    name = None if feature is None else x.get(feature)
    return SOLE_ENTITY if name is None else name
