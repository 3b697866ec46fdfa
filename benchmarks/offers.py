"""Brand choice at real prices, beside the same model without them, and a logit with loyalty."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks.common import Table, data, with_interval
from streamcat import Engine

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


def streamcat_loss(log: pd.DataFrame, offers: list[str]) -> str:
    """The mean surprise of all purchases but each household's first."""
    engine = Engine(categorical=["choice"], offers={"choice": offers} if offers else {})
    scored = engine.score_table(log, entity="household")
    later = (scored["n"] > 1).to_numpy()
    return with_interval(scored["choice.surprise"][later], log["household"][later])


def run(quick: bool) -> list[Table]:
    rows = []
    for panel, offers in PANELS.items():
        log = pd.read_csv(data(f"offers_{panel}.csv"), nrows=500 if quick else None)
        if panel == "ketchup":
            random_key = np.random.default_rng(0).random(len(log))
            log = log.iloc[np.lexsort([random_key, pd.factorize(log["household"])[0]])]
            log = log.reset_index(drop=True)
        turn = log.groupby("household").cumcount().to_numpy()
        in_turns = log.iloc[turn.argsort(kind="stable")]
        losses = [streamcat_loss(in_turns, given) for given in (offers, [])]
        rows.append(
            [
                f"`offers_{panel}`",
                losses[0],
                losses[1].split()[0],
                f"{logit_loss(log, offers, turn > 0):.3f}",
            ]
        )
    method = (
        "Log-loss without first purchases, as households take turns. The logit has the offers,"
        " brand constants and loyalty, and is fitted to the purchases that it is scored on. Each"
        " household's ketchup purchases are shuffled, because the file sorts them by brand. The"
        " defaults were tuned on these logs and the process logs."
    )
    header = ["Log", "streamcat", "Without offers", "Logit, in sample"]
    return [Table("Brand choice at the shelf's prices", method, header, rows)]
