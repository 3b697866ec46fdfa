"""From the kernel's numbered reasons to phrases, and the wording of a risk alert."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.part import Encoder
from streamcat.results.reasons import Phrase, percent
from streamcat.risk.facts import ENOUGH
from streamcat.risk.features import Features
from streamcat.risk.scoring import CODES

_MAX_PHRASES = 20_000


class Phrasebook:
    """A phrase for each feature and note, and then one for each label that has been a reason."""

    def __init__(self, table: Features, encoders: Mapping[str, Encoder], is_frozen: bool) -> None:
        self._sources, self._encoders = table.sources, encoders
        self._is_label = np.isin(np.arange(-1, len(table.sources)), table.labels)
        self._label_reasons = {f + 1 for f in table.labels}
        self._fixed = [*table.phrases(), *_notes(table.outcome_words, is_frozen)]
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
            pairs = reasons[rows, places] * CODES + values[rows, places].astype(np.int64)
            distinct, which = np.unique(pairs, return_inverse=True)
            numbers = [self._of_label(*divmod(pair, CODES)) for pair in distinct.tolist()]
            reasons[rows, places] = np.array(numbers, np.int64)[which]
        reasons[~scored, 0] += len(self._sources)

    def resolve_one(
        self, p: float, reasons: Sequence[int], values: Sequence[float]
    ) -> Sequence[int]:
        """The numbers of the phrases for one event's reasons, or for its note."""
        if p != p:
            return [reasons[0] + len(self._sources)]
        if self._label_reasons.isdisjoint(reasons):
            return reasons
        self.begin()
        pairs = zip(reasons, values, strict=True)
        return [
            self._of_label(k, int(value)) if k in self._label_reasons else k for k, value in pairs
        ]

    def label(self, feature: int, code: int) -> str:
        """What a feature's code stands for."""
        labels = self._encoders[self._sources[feature].part].labels
        return labels[code - 1] if 0 < code <= len(labels) else "another label"

    def _of_label(self, reason: int, code: int) -> int:
        phrase = self._fixed[reason - 1]
        phrase = phrase._replace(before=phrase.before + self.label(reason - 1, code))
        if phrase not in self._numbers:
            self.phrases.append(phrase)
            self._numbers[phrase] = len(self.phrases)
        return self._numbers[phrase]


def alert_reason(question: str, risk: dict[str, Any]) -> str:
    """A risk alert in a sentence."""
    reasons = "; ".join(reason["words"] for reason in risk["because"] if reason["effect"] > 0.0)
    return f"The chance of {question} is {percent(risk['p'])}{': ' * bool(reasons)}{reasons}."


def _notes(outcome: str, is_frozen: bool) -> list[Phrase]:
    """Why an event has no risk, in the order of `facts.FEW_YES` and its neighbours."""
    start = f"Still learning: the risk needs {ENOUGH} cases"
    learning = [
        Phrase("", f"{start} {way} {outcome}, and has seen ", ".", "number")
        for way in ("with", "without")
    ]
    frozen = Phrase("", "The risk is frozen, and had no model when it was frozen.", "", "label")
    return [
        *([frozen] * 2 if is_frozen else learning),
        Phrase("", "A horizon needs times, and this entity has had none.", "", "label"),
        Phrase("", "This is a verdict on an earlier event.", "", "label"),
    ]
