"""How a model's scores are headed and written, in the terminal and in the report."""

from collections.abc import Mapping
from typing import Any

SCORE_COLUMNS = {
    "log_loss": ("log-loss", ".4f"),
    "brier": ("Brier", ".4f"),
    "accuracy": ("accuracy", ".1%"),
    "calibration_error": ("calibration error", ".1%"),
    "auroc": ("AUROC", ".3f"),
    "recall_at_10": ("Recall@10", ".3f"),
    "ndcg_at_10": ("NDCG@10", ".3f"),
    "rmse": ("RMSE", ",.3f"),
    "coverage_90": ("90% interval covers", ".1%"),
}


def is_scored(entry: Mapping[str, Any]) -> bool:
    """Whether any forecast of a channel has been scored. An entity's first measurement is not."""
    return bool(entry.get("scored", entry["events"]))


def ranked(entry: Mapping[str, Any], baseline: bool) -> list[str]:
    """A channel's baselines, or its other members, from the least log-loss up."""
    models = entry["models"]
    names = [name for name in models if name != "served" and models[name]["baseline"] == baseline]
    return sorted(names, key=lambda name: models[name]["log_loss"])


def best_baseline(entry: Mapping[str, Any]) -> str:
    """The name of the baseline with the least log-loss."""
    return ranked(entry, baseline=True)[0]
