"""Each channel's log-loss beside its best baseline's, with intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamcat.channels.fields import ChannelResults
from streamcat.channels.layout import Array
from streamcat.evaluation.bootstrap import BUCKETS, figure
from streamcat.evaluation.metrics import ratio
from streamcat.results.events import Results
from streamcat.values.batch import Items

_LOSS_UNIT = 2.0**20  # of the column `losses`, which measurements and baskets have among details
_COUNT = ""  # among the sums: the values that were scored, or a basket's items


class ChannelLosses:
    """For each channel, the sum of each model's losses in each bucket of entities."""

    def __init__(self, channels: Sequence[str]) -> None:
        self._sums: dict[str, dict[str | int, Array]] = {name: {} for name in channels}

    def add(self, results: Results, buckets: Array, is_scored: Array) -> None:
        """Take a batch's results, which must have their details."""
        for name, sums in self._sums.items():
            rows = np.flatnonzero(is_scored & ~np.isnan(results.channels[name].p))
            for model, losses in _losses(results.channels[name], rows).items():
                sums[model] = sums.get(model, 0.0) + np.bincount(buckets[rows], losses, BUCKETS)

    def served(self, name: str, weights: Array) -> Array | None:
        """The estimates of a channel's log-loss, or None if there is no such channel."""
        sums = self._sums.get(name)
        return (
            ratio(weights @ sums.get("served", sums.get(0)), weights @ sums[_COUNT])
            if sums
            else None
        )

    def figures(
        self, summaries: Mapping[str, Any], weights: Array, versus: "ChannelLosses | None"
    ) -> dict[str, Any]:
        """By channel. `summaries` are the replay's, which name the models and the baselines."""
        return {
            name: self._of_channel(name, summaries[name]["models"], weights, versus)
            for name in self._sums
        }

    def _of_channel(
        self, name: str, models: Mapping[str, Any], weights: Array, versus: "ChannelLosses | None"
    ) -> dict[str, Any]:
        sums, served = self._sums[name], self.served(name, weights)
        if served is None or np.isnan(served[0]):
            return {
                "values": 0,
                **dict.fromkeys(("log_loss", "baseline", "baseline_log_loss", "against_baseline")),
            }
        baselines = {
            model: ratio(weights @ sums[model if model in sums else place], weights @ sums[_COUNT])
            for place, (model, scores) in enumerate(models.items())
            if scores["baseline"] and (model in sums or place in sums)
        }
        best = min(baselines, key=lambda model: baselines[model][0])
        other = versus.served(name, weights) if versus else None
        return {
            "values": int(sums[_COUNT].sum()),
            "log_loss": figure(served),
            "baseline": best,
            "baseline_log_loss": figure(baselines[best]),
            "against_baseline": figure(served - baselines[best]),
            **({} if other is None else {"against_versus": figure(served - other)}),
        }


def _losses(channel: ChannelResults, rows: Array) -> dict[str | int, Array]:
    """Each model's loss for these events: by its name, or else by its place in the summary."""
    if "losses" in channel.columns:
        losses = channel.columns["losses"][rows] / _LOSS_UNIT
        is_basket = isinstance(channel.value, Items)
        counts = channel.value.sizes[rows] if is_basket else losses.any(axis=1)
        return {_COUNT: counts, **dict(enumerate(losses.T))}
    chances = {"models.served": channel.p, **channel.details}
    by_name: dict[str | int, Array] = {_COUNT: np.ones(len(rows))}
    for key, p in chances.items():
        if key.startswith("models."):
            by_name[key.removeprefix("models.")] = -np.log(
                np.maximum(p[rows].astype(float), 1e-100)
            )
    return by_name
