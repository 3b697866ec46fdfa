"""How well the risks foretold the outcomes, beside simple rankings, in bounded memory."""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.risk import features
from streamcat.risk.pending import Rows
from streamcat.risk.step import CHANCE, OUTCOME, SURPRISE

_BINS = 2048
_GROUPS = np.array([0.0, 0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.99, 1.0])  # of the calibration
_MODELS = ("served", "events so far", "surprise")
_SERVED_LAST = len(_MODELS)


class Evaluation:
    """Histograms of each ranking by outcome. Only events that were given a risk count."""

    def __init__(self, entity_features: int) -> None:
        self._events = entity_features + features.EVENTS
        self._counts = np.zeros((len(_MODELS) + 1, 2, _BINS))
        self._chances = np.zeros(_BINS)
        self._loss = 0.0
        self._with_outcome = 0

    def add(self, rows: Rows) -> None:
        """Take events whose outcome has become known."""
        scored = ~np.isnan(rows.facts[:, CHANCE])
        p, label = rows.facts[scored, CHANCE], rows.label[scored].astype(np.int64)
        log_odds = np.log(p / (1.0 - p))
        rivals = np.log1p([rows.features[scored, self._events], rows.facts[scored, SURPRISE]]) / 16
        bins = (np.clip([log_odds / 28 + 0.5, *rivals], 0.0, 1.0) * (_BINS - 1)).astype(np.int64)
        places = bins + (2 * np.arange(len(bins))[:, None] + label) * _BINS
        lasts = bins[0] + (2 * _SERVED_LAST + label) * _BINS
        np.add.at(
            self._counts.ravel(), np.r_[places.ravel(), lasts[rows.weight[scored] == 1.0]], 1.0
        )
        self._with_outcome += int((rows.facts[scored, OUTCOME] >= 0.0).sum())
        np.add.at(self._chances, bins[0], p)
        self._loss += float(-np.log(np.where(label, p, 1.0 - p)).sum())

    def summary(self, verdicts: bool) -> dict[str, Any]:
        """Plain data. With `verdicts`, also the ranking at each entity's last event."""
        no, yes = self._counts[0]
        events = int(no.sum() + yes.sum())
        if not (no.any() and yes.any()):
            return {"scored": events, "models": {}, "calibration": []}
        rate = float(yes.sum()) / events
        models = {name: _ranking(*own) for name, own in zip(_MODELS, self._counts, strict=False)}
        models["overall rate"] = {"auroc": 0.5, "auprc": rate}
        models = {name: own | {"baseline": name != "served"} for name, own in models.items()}
        group = np.searchsorted(_GROUPS[1:-1], ((no + yes).cumsum() - (no + yes) / 2) / events)
        sums = zip(
            *(np.bincount(group, own).tolist() for own in (no + yes, self._chances, yes)),
            strict=True,
        )
        last = self._counts[_SERVED_LAST]
        return {
            "scored": events,
            "scored_with_verdict": self._with_outcome * verdicts,
            "observed_rate": rate,
            "mean_forecast": float(self._chances.sum()) / events,
            "log_loss": self._loss / events,
            "models": models,
            "at_last_event": _ranking(*last) if verdicts and last.any(axis=1).all() else None,
            "calibration": [
                {"events": int(n), "forecast": said / n, "observed": came / n}
                for n, said, came in sums
                if n
            ],
        }


def _ranking(no: Array, yes: Array) -> dict[str, Any]:
    """AUROC, and average precision."""
    false, true = no[::-1].cumsum(), yes[::-1].cumsum()
    auroc = no[::-1] @ (true - yes[::-1] / 2) / (false[-1] * true[-1])
    auprc = yes[::-1] @ (true / np.maximum(true + false, 1.0)) / true[-1]
    return {"auroc": float(auroc), "auprc": float(auprc)}
