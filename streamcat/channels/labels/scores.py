"""The summary's scores of a categorical channel, for the served forecast and for every member.

Each forecast is scored before the model learns from its outcome. The scores are kept as integer
sums and histograms, so their memory does not grow with the events.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.labels.members import BASELINES, SERVED
from streamcat.channels.layout import Array, Arrays, Layout, pick
from streamcat.kernels.jit import hot
from streamcat.kernels.simd import (
    LANES,
    aligned_zeros,
    at_least,
    clip,
    load,
    log,
    maximum,
    splat,
    store,
    tally,
)

_UNIT = 2.0**24  # sums are integers, in multiples of 1 / _UNIT
_RANKS = 192  # bins of log-odds, for ROC curves
_RANK_SPAN = 12.0
_WAITING = 1024
_CONFIDENCE_BINS = 10
_LOG_LOSS, _BRIER, _HITS = range(3)


class Scores(NamedTuple):
    """The integer sums behind the scores. `scores_layout` says what each holds."""

    sums: Array
    calibration: Array
    miscalibration: Array
    ranks: Array
    unlisted: Array


class Scratch(NamedTuple):
    """Working arrays, in which updates to the ROC histograms wait to be made together."""

    places: Array
    cells: Array  # by code, a table with a row for each event: where in `ranks` it belongs
    waiting: Array  # by code, the rows in use


def new_scratch(codes: int) -> Scratch:
    """Allocate a `Scratch` for so many codes."""
    cells = aligned_zeros((codes, _WAITING, LANES), np.int16)
    return Scratch(np.zeros(2 * LANES, np.int32), cells, np.zeros(codes, np.int64))


def scores_layout(codes: int) -> Layout:
    """The type and shape of each sum."""
    return {
        "sums": (np.int64, (3, LANES)),
        "calibration": (np.int64, (_CONFIDENCE_BINS, 2)),  # the served one's events, confidence
        "miscalibration": (np.int64, (_CONFIDENCE_BINS, LANES)),  # confidence less hits
        "ranks": (np.int64, (codes, 2, _RANKS, LANES)),  # when it was not, and was, the outcome
        "unlisted": (np.int64, (codes,)),  # outcomes that were not listed, by labels listed
    }


@hot
def score(members: Array, outcome: int, scores: Scores, scratch: Scratch) -> None:
    """Score every lane's forecast. `scores.ranks` lacks some of them until `count_ranks`."""
    places, waiting = scratch.places, scratch.waiting
    codes, chance = len(members), load(members, outcome)
    squares, top = splat(0.0), splat(0.0)
    for k in range(codes):
        p = load(members, k)
        squares += p * p
        if k:
            top = maximum(top, p)
            odds = clip(p, 1e-9, 1.0) / clip(1.0 - p, 1e-9, 1.0)
            rank = (log(odds) + _RANK_SPAN) * (_RANKS / (2 * _RANK_SPAN))
            cell = clip(rank - 0.5, 0, _RANKS - 1) + _RANKS * (k == outcome)
            store(scratch.cells[k], waiting[k], cell)
            waiting[k] += 1
    if codes > 1 and waiting[1] == _WAITING:  # no code has more than the first
        count_ranks(scores, scratch)
    ties = splat(0.0)
    for k in range(1, codes):
        ties += at_least(load(members, k), top)
    hit = at_least(chance, top) / maximum(ties, 1.0) * min(outcome, 1)

    tally(scores.sums, _LOG_LOSS, log(maximum(chance, 1e-30)) * -_UNIT)
    tally(scores.sums, _BRIER, (squares - 2.0 * chance + 1.0) * _UNIT)
    tally(scores.sums, _HITS, hit * _UNIT)
    scores.unlisted[codes - 1] += outcome == 0

    store(places, 0, clip(top * _CONFIDENCE_BINS, 0, _CONFIDENCE_BINS - 1))
    store(places, LANES, (top - hit) * _UNIT)
    for lane in range(LANES):
        scores.miscalibration[np.uint32(places[lane]), lane] += places[LANES + lane]
    store(places, LANES, top * _UNIT)
    scores.calibration[places[SERVED], 0] += 1
    scores.calibration[places[SERVED], 1] += places[LANES + SERVED]


@hot
def count_ranks(scores: Scores, scratch: Scratch) -> None:
    """Add the waiting ranks a label at a time, since all labels' histograms outgrow the cache."""
    for k in range(len(scratch.waiting)):
        histograms, cells = scores.ranks[k, 0], scratch.cells[k]  # which run on into [k, 1]
        for e in range(scratch.waiting[k]):
            for lane in range(LANES):
                histograms[np.uint16(cells[e, lane]), lane] += 1
        scratch.waiting[k] = 0


def summarise(
    sums: Arrays, labels: tuple[str, ...], distinct_labels: int, members: dict[str, int]
) -> dict[str, Any]:
    """A channel's entry in the summary. `members` has the lane of each one to score."""
    scores = pick(Scores, sums)
    events = int(scores.calibration[:, 0].sum())
    distinct_labels = min(distinct_labels, events + len(labels))  # it may be an estimate
    entry: dict[str, Any] = {"kind": "categorical", "events": events, "labels": distinct_labels}
    if not events:
        return entry | {"models": {}, "calibration": [], "roc": {}}

    extra_loss = unlisted_loss(scores.unlisted, distinct_labels, events)
    lanes = {"served": SERVED} | members
    return entry | {
        "unlisted": int(scores.unlisted.sum()),
        "models": {name: _model(scores, lane, events, extra_loss) for name, lane in lanes.items()},
        "calibration": _calibration(scores),
        "roc": {
            labels[code - 1]: {
                "events": positives,
                "auroc": float(np.trapezoid(true_rate, false_rate)),
                "false_positive_rate": false_rate.round(4).tolist(),
                "true_positive_rate": true_rate.round(4).tolist(),
            }
            for code, positives, false_rate, true_rate in _curves(scores, SERVED)
        },
    }


def unlisted_loss(unlisted: Array, distinct_labels: int, events: int) -> float:
    """The log-loss per event that is added for outcomes that were not listed.

    The forecast gives all unlisted labels one probability, which they are taken to share equally.
    Without this charge, a model would score better by listing fewer labels.
    """
    sharers = np.maximum(distinct_labels - np.arange(len(unlisted)), 1)
    return float(unlisted @ np.log(sharers)) / events


def _calibration(scores: Scores) -> list[dict[str, Any]]:
    """The served forecast's mean confidence and accuracy, in each bin of confidence with events."""
    bins = np.c_[scores.calibration, scores.miscalibration[:, SERVED]].tolist()
    return [
        {
            "events": events,
            "confidence": confidence / _UNIT / events,
            "accuracy": (confidence - excess) / _UNIT / events,
        }
        for events, confidence, excess in bins
        if events
    ]


def _model(scores: Scores, lane: int, events: int, extra_loss: float) -> dict[str, Any]:
    """The scores of the model in one lane. Its AUROC is the labels' mean, weighted by outcomes."""
    means = (scores.sums[:, lane] / _UNIT / events).tolist()
    curves = _curves(scores, lane)
    areas = [np.trapezoid(true_rate, false_rate) for _, _, false_rate, true_rate in curves]
    outcomes = [positives for _, positives, _, _ in curves]
    return {
        "log_loss": means[_LOG_LOSS] + extra_loss,
        "brier": means[_BRIER],
        "accuracy": means[_HITS],
        "calibration_error": float(np.abs(scores.miscalibration[:, lane]).sum()) / _UNIT / events,
        "auroc": float(np.average(areas, weights=outcomes)) if curves else None,
        "baseline": lane in BASELINES,
    }


def _curves(scores: Scores, lane: int) -> list[tuple[int, int, Array, Array]]:
    """(code, positives, false and true positive rates) of each label against the rest."""
    curves = []
    for code in range(1, len(scores.ranks)):
        counts = scores.ranks[code, :, ::-1, lane]
        false_alarms, hits = (np.r_[0, part[counts.any(axis=0)].cumsum()] for part in counts)
        if hits[-1] and false_alarms[-1]:
            curves.append((code, int(hits[-1]), false_alarms / false_alarms[-1], hits / hits[-1]))
    return curves
