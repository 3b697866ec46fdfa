"""Listing an entity's likeliest items, and scoring that list for the summary.

The served model is compared with two baselines: `popularity` ranks items by everyone's purchases,
and `own_counts` by the entity's own. The *board* sums each model's log-loss, recall and NDCG.
"""

import math
from typing import Any

import numpy as np

from streamcat.channels.baskets.memory import HELD, ITEMS, Memory, Workspace
from streamcat.channels.baskets.population import (
    CODE_MASK,
    LISTED,
    SHARE,
    UNIT,
    UNSEEN,
    USUAL_SHARE,
    BasketPopulation,
)
from streamcat.channels.layout import Array, Layout
from streamcat.kernels.jit import hot

MODELS = ("served", "popularity", "own_counts")
SERVED, POPULARITY, OWN_COUNTS = range(3)
LOSS, RECALL, NDCG = range(3)
BASKETS, ALL_ITEMS, RANKED = range(3)

_POPULARITY_ITEMS = 50.0  # purchases that popularity is worth as the prior of `own_counts`
_GAINS = 1.0 / np.log2(np.arange(LISTED) + 2.0)
_BEST_GAINS = _GAINS.cumsum()


def board_layout() -> Layout:
    """The sums behind the summary."""
    return {"board": (np.int64, (len(MODELS), 3)), "counts": (np.int64, (3,))}


@hot
def likeliest(
    memory: Memory,
    row: int,
    population: BasketPopulation,
    work: Workspace,
    tags: Array,
    weights: Array,
) -> int:
    """Fill `tags` and `weights` with the heaviest items, after `weigh`. Returns how many."""
    count = 0
    for tag in population.popular:
        if not tag or count == len(tags):
            break
        if not work.place[tag & CODE_MASK]:
            tags[count], weights[count] = tag, population.items[tag & CODE_MASK, SHARE]
            count += 1
    for i in range(memory.totals[row, HELD]):
        count = _insert(tags, weights, count, memory.tags[row, i], work.weights[i])
    return count


@hot
def score_rankings(
    memory: Memory, row: int, population: BasketPopulation, work: Workspace, size: int, board: Array
) -> None:
    """Score each model's ten likeliest against the basket of `size` that `work.bought` marks."""
    count = likeliest(memory, row, population, work, work.best, work.merits)
    _score_ranking(work.best[:count], work, size, board[SERVED])
    _score_ranking(population.usual[:LISTED], work, size, board[POPULARITY])
    count = 0
    for i in range(memory.totals[row, HELD]):
        tag = memory.tags[row, i]
        merit = memory.counts[row, i] + float(population.items[tag & CODE_MASK, USUAL_SHARE])
        count = _insert(work.best, work.merits, count, tag, merit)
    for tag in population.usual:
        if tag and count < LISTED and not work.place[tag & CODE_MASK]:
            work.best[count] = tag
            count += 1
    _score_ranking(work.best[:count], work, size, board[OWN_COUNTS])


@hot
def baseline_losses(
    memory: Memory,
    row: int,
    population: BasketPopulation,
    work: Workspace,
    basket: Array,
    board: Array,
) -> None:
    """Add the baselines' log-loss of each item."""
    for tag in basket:
        share, i = population.items[tag & CODE_MASK, USUAL_SHARE], work.place[tag & CODE_MASK] - 1
        share = share if share > 0.0 else population.totals[UNSEEN]
        chance = _POPULARITY_ITEMS * share + (memory.counts[row, i] + 1.0 if i >= 0 else 0.0)
        chance /= _POPULARITY_ITEMS + memory.totals[row, ITEMS]
        board[POPULARITY, LOSS] += np.int64(-math.log(share) * UNIT + 0.5)
        board[OWN_COUNTS, LOSS] += np.int64(-math.log(chance) * UNIT + 0.5)


def summarise(board: Array, counts: Array) -> dict[str, Any]:
    """A basket channel's entry in the summary.

    Log-loss is per item. The rankings are scored on every basket but each entity's first.
    """
    baskets, items, ranked = counts.tolist()
    models = {
        name: {
            "log_loss": loss / items if items else None,
            "recall_at_10": recall / ranked if ranked else None,
            "ndcg_at_10": ndcg / ranked if ranked else None,
            "baseline": name != "served",
        }
        for name, (loss, recall, ndcg) in zip(MODELS, (board / UNIT).tolist(), strict=True)
    }
    return {"kind": "basket", "events": baskets, "items": items, "models": models}


@hot
def _insert(tags: Array, merits: Array, count: int, tag: int, merit: float) -> int:
    """Insert a tag among the best `count`, kept by falling merit. Returns their new number."""
    if count == len(tags) and merit <= merits[count - 1]:
        return count
    at = min(count, len(tags) - 1)
    while at and merits[at - 1] < merit:
        tags[at], merits[at] = tags[at - 1], merits[at - 1]
        at -= 1
    tags[at], merits[at] = tag, merit
    return min(count + 1, len(tags))


@hot
def _score_ranking(tags: Array, work: Workspace, size: int, scores: Array) -> None:
    """Add the recall and NDCG of a ranked list, against the basket that `work.bought` marks."""
    hits, gain = 0, 0.0
    for rank in range(len(tags)):
        if tags[rank] and work.bought[tags[rank] & CODE_MASK]:
            hits, gain = hits + 1, gain + _GAINS[rank]
    scores[RECALL] += np.int64(hits / size * UNIT + 0.5)
    scores[NDCG] += np.int64(gain / _BEST_GAINS[min(size, LISTED) - 1] * UNIT + 0.5)
