"""From the kernel's numbered reasons to phrases, and the wording of a risk alert."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.part import Encoder
from streamcat.config.risk import RiskSettings
from streamcat.results.risks import Phrase
from streamcat.risk.features import Features
from streamcat.values.durations import span

_MAX_PHRASES = 20_000


class Phrasebook:
    """A phrase for each feature and note, and then for each label that has been a reason."""

    def __init__(self, features: Features, encoders: Mapping[str, Encoder]) -> None:
        self._sources, self._encoders = features.sources, encoders
        self._is_label = np.array([False, *(s.feature.form == "label" for s in self._sources)])
        self._fixed = [Phrase(s.name, *s.feature[1:4]) for s in (*self._sources, *features.notes)]
        self.phrases = list(self._fixed)
        self._numbers: dict[Phrase, int] = {}

    def begin(self) -> None:
        """Between batches, start a new list if labels that came and went have made it long."""
        if len(self.phrases) > _MAX_PHRASES:
            self.phrases, self._numbers = list(self._fixed), {}

    def resolve(self, p: Array, reasons: Array, values: Array) -> None:
        """Renumber the reasons as phrases, while the labels' codes still mean what they did."""
        scored = ~np.isnan(p)
        rows, places = (self._is_label[reasons] & scored[:, None]).nonzero()
        if len(rows):
            pairs = reasons[rows, places] * 256 + values[rows, places].astype(np.int64)
            distinct, which = np.unique(pairs, return_inverse=True)
            numbers = [self._of_label(*divmod(pair, 256)) for pair in distinct.tolist()]
            reasons[rows, places] = np.array(numbers)[which]
        reasons[~scored, 0] += len(self._sources)

    def resolve_one(self, p: float, reasons: Any, values: Any) -> list[int]:
        """The same for one event, as a list."""
        if p != p:
            return [reasons[0] + len(self._sources)]
        pairs = zip(reasons, values, strict=True)
        return [self._of_label(k, int(value)) if self._is_label[k] else k for k, value in pairs]

    def label(self, feature: int, code: int) -> str:
        """What a feature's code stands for."""
        return self._encoders[self._sources[feature].part].labels[code - 1]

    def _of_label(self, reason: int, code: int) -> int:
        phrase = self._fixed[reason - 1]
        phrase = phrase._replace(before=phrase.before + self.label(reason - 1, code))
        if phrase not in self._numbers:
            self.phrases.append(phrase)
            self._numbers[phrase] = len(self.phrases)
        return self._numbers[phrase]


def question(settings: RiskSettings) -> str:
    """Such as "onset within 6 h"."""
    return settings.outcome + (f" within {span(settings.horizon)}" if settings.horizon else "")


def alert_reason(settings: RiskSettings, risk: dict[str, Any]) -> str:
    """A risk alert in a sentence."""
    chance = f"{risk['p']:.1%}" if not 0.0995 <= risk["p"] < 0.995 else f"{risk['p']:.0%}"
    reasons = "; ".join(reason["words"] for reason in risk["because"] if reason["effect"] > 0.0)
    return f"The chance of {question(settings)} is {chance}{': ' * bool(reasons)}{reasons}."
