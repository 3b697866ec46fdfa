"""Brand choice at real prices, beside the first release and a logit with loyalty."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks.common import Table, data
from benchmarks.public import surprises
from benchmarks.release import call, release_tree

PANELS = {"cracker": ["price", "display", "feature"], "ketchup": ["price"]}
LOYALTY_RATES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4)


def logit_loss(log: pd.DataFrame, offers: list[str], later: np.ndarray) -> float:
    """Guadagni and Little's model, fitted to the very purchases that it is scored on."""
    chosen = pd.get_dummies(log["choice"], dtype=float)
    shelves = [log[[f"{offer}.{brand}" for brand in chosen]].to_numpy(float) for offer in offers]
    fixed = [shelf / shelf.std() for shelf in shelves]
    fixed += [np.broadcast_to(row, chosen.shape) for row in np.eye(chosen.shape[1])[1:]]
    picks = chosen.to_numpy()[later] == 1

    def fitted(rate: float) -> float:
        loyalty = chosen.groupby(log["household"]).transform(
            lambda past: past.ewm(alpha=rate).mean().shift()
        )
        features = np.stack([*fixed, loyalty.to_numpy()], axis=-1)[later]
        start = np.zeros(features.shape[-1])
        return minimize(lambda w: -log_softmax(features @ w, axis=1)[picks].mean(), start).fun

    return min(map(fitted, LOYALTY_RATES))


def run(quick: bool) -> list[Table]:
    rows, plain = [], {"categorical": ["choice"]}
    for panel, shuffled in (("cracker", False), ("ketchup", True), ("ketchup", False)):
        offers = PANELS[panel]
        filed = pd.read_csv(data(f"offers_{panel}.csv"), nrows=500 if quick else None)
        if shuffled:
            household = pd.factorize(filed["household"])[0]
            random_key = np.random.default_rng(0).random(len(filed))
            filed = filed.iloc[np.lexsort([random_key, household])].reset_index(drop=True)
        name = f"`offers_{panel}`" + (panel == "ketchup") * (
            ", shuffled" if shuffled else ", sorted"
        )
        turn = filed.groupby("household").cumcount().to_numpy()
        logit = logit_loss(filed, offers, turn > 0)
        orders = {"in turn": turn.argsort(kind="stable"), "as filed": np.arange(len(filed))}
        for title, order in orders.items():
            log, later = filed.iloc[order], turn[order] > 0
            settings = plain | {"offers": {"choice": offers}}
            ours = surprises(log, "household", "choice", settings)[later].mean()
            old = call(release_tree(), surprises, log, "household", "choice", plain)[later].mean()
            peers = (f"{loss:.3f} ({ours / loss - 1:+.1%})" for loss in (old, logit))
            rows.append([name, title, f"{ours:.3f}", *peers])
    return [
        Table(
            "Brand choice at the shelf's prices",
            "Log-loss without each household's first purchase, with streamcat's change against"
            " each peer in brackets. The logs have no times, so households come in turn, or one"
            " after another as filed. The first release ignores offers. The logit has the offers,"
            " a constant for each brand and smoothed loyalty, and is fitted to the purchases that"
            " it is scored on. The ketchup log has each household's purchases sorted by brand,"
            " which gives much away to any model of sequences; the fair rows are those where they"
            " are shuffled. The defaults were tuned on the logs as filed, and on the process logs.",
            ["Log", "Households", "streamcat", "First release", "Logit, in sample"],
            rows,
        )
    ]
