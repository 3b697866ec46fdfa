"""Which labels a channel models, and under which codes."""

import heapq
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from streamcat.channels.layout import Array

_HALF_LIFE_EVENTS = 20_000
_REVIEW_EVERY_EVENTS = 256
_MAX_CANDIDATES = 1024


class Promotion(NamedTuple):
    """A label that has taken over a code."""

    code: int
    label: str
    share: float  # its part of the unlisted outcomes


@dataclass
class Vocabulary:
    """The listed labels of a channel, and the unlisted ones that may replace them.

    Labels take free codes in arrival order. Once none is free they compete by *heat*, which is a
    count of outcomes that fades.
    """

    labels: list[str] = field(default_factory=list)  # of codes 1, 2, ...
    heat: list[float] = field(default_factory=lambda: [0.0])  # recent outcomes of each code
    candidates: dict[str, float] = field(default_factory=dict)  # the heat of unlisted labels
    fresh: dict[str, int] = field(default_factory=dict)  # unlisted labels since the last review
    unreviewed: int = 0

    def snapshot(self) -> dict[str, Any]:
        """Everything that `restored` needs. The keys are part of the stored format."""
        return {
            "labels": self.labels,
            "heat": self.heat,
            "candidates": self.candidates,
            "fresh": self.fresh,
            "unreviewed": self.unreviewed,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        """The vocabulary that a `snapshot` was taken of."""
        return cls(
            *(stored[key] for key in ("labels", "heat", "candidates", "fresh", "unreviewed"))
        )

    def add(self, label: str) -> None:
        """Give a label the next code."""
        self.labels.append(label)
        self.heat.append(0.0)

    def note_unlisted(self, labels: list[str], counts: list[int]) -> None:
        """Count outcomes that had no code."""
        for label, count in zip(labels, counts, strict=True):
            self.fresh[label] = self.fresh.get(label, 0) + count

    def review(self, outcomes: Array) -> list[Promotion]:
        """Add each code's outcomes since the last merge, and let hotter labels take over codes."""
        self.heat = (self.heat + outcomes[: len(self.heat)]).tolist()
        self.unreviewed += int(outcomes.sum())
        if self.unreviewed < _REVIEW_EVERY_EVENTS:
            return []
        keep, self.unreviewed = 0.5 ** (self.unreviewed / _HALF_LIFE_EVENTS), 0
        self.heat = [heat * keep for heat in self.heat]
        for label, count in self.fresh.items():
            self.candidates[label] = self.candidates.get(label, 0.0) + count
        self.fresh = {}
        pairs = ((heat * keep, label) for label, heat in self.candidates.items())
        ranked = heapq.nlargest(_MAX_CANDIDATES, list(pairs))
        self.candidates = {label: heat for heat, label in ranked}

        promotions = []
        for heat, label in ranked:
            code = 1 + int(np.argmin(self.heat[1:]))
            # The margin keeps labels of like frequency from trading places for ever.
            if heat < 1.25 * self.heat[code] + 4.0:
                break
            promotions.append(Promotion(code, label, min(heat / max(self.heat[0], 1.0), 0.99)))
            del self.candidates[label]
            self.candidates[self.labels[code - 1]] = self.heat[code]
            self.heat[0] += self.heat[code] - heat
            self.labels[code - 1], self.heat[code] = label, heat
        return promotions
