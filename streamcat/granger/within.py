"""Which edges also hold within entities, and are not just differences between them.

Give every entity its own level, and let the target's indicators be linear in the sources':

    y_t = α_entity + Σ_j B_jᵀ x_{j,t} + e_t

Subtracting an entity's mean would remove α, but would put later outcomes into x_t, which invents
edges in short entities. So y and x lose the mean of the entity's *later* transitions (y*, x*), and
are multiplied by z_t, which is x_t less the mean of its *earlier* ones. Then E[z_t e*_t] = 0 for an
entity of any length. If B_j = 0, the sum of z_j e* over a part of the log is as likely to have one
sign as the other, so the test asks whether separate parts agree more than random signs would.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamcat.granger.evidence import LEVEL, chi_square_tail
from streamcat.granger.graph import Edge
from streamcat.granger.patterns import Codes, Floats, Ints, Transitions
from streamcat.kernels.jit import kernel

_FALSE_DISCOVERIES = 0.05
_MAX_SOURCES = 64
_MAX_COLUMNS = 256  # of x. A source's rarest labels are merged to fit
_MAX_GROUPS = 16  # of one source's labels
_PARTS = (16, 96)  # the fewest and the most
_PART_TRANSITIONS = 60
_MAX_CELLS = 6_000_000  # transitions times columns
_CACHED_CELLS = 16_000
_ROUNDING = 1e-6


class _Moments(NamedTuple):
    """Sums over each part of the log."""

    sums: Floats  # (parts, columns, columns + outcome columns) Σ z (x*, y*)ᵀ
    total: Floats  # over all parts
    columns: dict[int, range]  # of each source
    rounding: float  # the size of a score that is only error


def within_tails(
    data: Transitions, candidates: list[int], own_lags: range, budget: float
) -> dict[int, float]:
    """The p-values of those `candidates` (sources, heaviest first) that pass the test.

    `own_lags` are the sources that are the target's own past. Each candidate must add to the
    candidates accepted before it, and then again to all that were accepted. Another channel must
    also add to the target's past, taken one value further back than the model's, since it may only
    be echoing that value.
    """
    candidates, echo = candidates[:_MAX_SOURCES], data.sources.shape[1]
    own_past = [*dict.fromkeys([own_lags[0], own_lags[-1], echo])]
    moments = _moments(data, [*dict.fromkeys(candidates + own_past)], own_lags[-1], budget)

    def tail(source: int) -> float:
        controls = {*accepted, *([] if source in own_lags else own_past)} - {source}
        return _agreement_tail(_scores(moments, source, sorted(controls)))

    accepted: dict[int, float] = {}
    for source in candidates:
        if (chance := tail(source)) < LEVEL:
            accepted[source] = chance
    for source in list(accepted)[-2::-1]:
        accepted[source] = tail(source)
        if accepted[source] >= LEVEL:
            del accepted[source]
    return accepted


def mark_within(edges: list[Edge], tails: list[float]) -> list[Edge]:
    """Set `within` by Benjamini and Hochberg's rule, so that many tests make no more mistakes.

    Self-edges are a family of their own, or their certainty would lower the bar for the rest.
    """
    chances, within = np.array(tails), np.zeros(len(edges), bool)
    is_self_edge = np.array([edge.source == edge.target for edge in edges], bool)
    for family in (is_self_edge, ~is_self_edge):
        ranked = np.sort(chances[family])
        passed = ranked * len(ranked) <= _FALSE_DISCOVERIES * np.arange(1, len(ranked) + 1)
        within |= family & (chances <= ranked[passed].max(initial=-1.0))
    return [replace(edge, within=flag) for edge, flag in zip(edges, within.tolist(), strict=True)]


def _moments(data: Transitions, sources: list[int], oldest: int, budget: float) -> _Moments:
    """The sums that the tests of these sources need, for each part of the log.

    One source number lies past the last real one. It stands for the target's value one step before
    that of source `oldest`.
    """
    groups = min(_MAX_GROUPS, 1 + _MAX_COLUMNS // len(sources))
    known = np.minimum(sources, data.sources.shape[1] - 1)
    known[np.array(sources) != known] = oldest
    labels = np.column_stack([data.sources[:, known], data.outcome])
    totals = data.totals()
    contrasts = [_contrasts(column, totals, groups) for column in labels.T]
    starts = np.cumsum([0, *(table.shape[1] for table in contrasts)])

    most = int(min(budget / max(starts[-1], 1), _MAX_CELLS) / max(starts[-1], 1))
    first = max(len(data.entity) - max(most, 2000), 0)
    order = first + np.argsort(data.entity[first:], kind="stable")
    labels = labels.take(data.pattern[order], axis=0)
    weight = data.weight[order] / data.weight.max()
    bounds = np.flatnonzero(np.diff(data.entity[order], prepend=-1, append=-1))
    echo = labels[:, sources.index(data.sources.shape[1])]
    newest = echo[bounds[:-1]]
    echo[1:] = echo[:-1].copy()
    echo[bounds[:-1]] = newest

    table = np.zeros((max(map(len, contrasts)), starts[-1]))
    for contrast, start in zip(contrasts, starts, strict=False):
        table[: len(contrast), start : start + contrast.shape[1]] = contrast
    cuts = np.flatnonzero(np.diff(_parts(bounds, weight), prepend=-1, append=-1))
    sums = np.array(list(_part_sums(labels, table, starts, bounds, weight, cuts)))
    columns = {source: range(starts[i], starts[i + 1]) for i, source in enumerate(sources)}
    total = sums.sum(axis=0)
    rounding = _ROUNDING * (1.0 + np.abs(total).max(initial=0.0) / len(sums))
    return _Moments(sums, total, columns, rounding)


def _part_sums(
    labels: Codes, table: Floats, starts: Ints, bounds: Ints, weight: Floats, cuts: Ints
) -> Iterator[Floats]:
    """Σ z (x*, y*)ᵀ between the cuts, from so few whole entities at a time as stay in the cache."""
    entity, places, begun = np.searchsorted(bounds, cuts), cuts.tolist(), 0
    for end in np.flatnonzero(bounds[entity] == cuts)[1:].tolist():
        first, last = places[begun], places[end]
        if (last - first) * starts[-1] < _CACHED_CELLS and end < len(places) - 1:
            continue
        chunk_bounds = bounds[entity[begun] : entity[end] + 1] - first
        z, ahead = _deviations(labels[first:last], table, starts, chunk_bounds, weight[first:last])
        for a, b in pairwise(cuts[begun : end + 1] - first):
            yield z[a:b].T @ ahead[a:b]
        begun = end


def _contrasts(labels: Codes, weight: Floats, groups: int) -> Floats:
    """A row per label, such that the columns have mean 0 and covariance I. Missing is the mean."""
    totals = np.bincount(labels, weight)
    totals[0] = 0.0
    common = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    group = np.minimum(np.arange(len(common)), groups - 1)
    if not len(common):
        return np.zeros((len(totals), 0))
    root = np.sqrt(np.bincount(group, totals[common]) / totals.sum())
    # The reflection that takes the first axis to −root takes the others to a basis beside it.
    basis = np.diag(1.0 / root)[:, 1:] - root[1:] / (1.0 + root[0])
    basis[0] = -root[1:] / root[0]
    table = np.zeros((len(totals), basis.shape[1]))
    table[common] = basis[group]
    return table


def _parts(bounds: Ints, weight: Floats) -> Ints:
    """Each transition's part, of about equal weight. Only an entity that outweighs one is cut."""
    size = weight.sum() ** 2 / np.square(weight).sum()
    count = int(np.clip(size / _PART_TRANSITIONS, *_PARTS))
    position = (np.cumsum(weight) - weight) * (count / weight.sum())
    start, end, lengths = position[bounds[:-1]], position[bounds[1:] - 1], np.diff(bounds)
    whole = np.repeat(end - start < 1, lengths)
    position = np.where(whole, np.repeat((start + end) / 2, lengths), position)
    return position.astype(np.int64)


@kernel
def _deviations(
    labels: Codes, table: Floats, starts: Ints, bounds: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """Each row's weighted z, and its (x*, y*). Entity i has the rows from `bounds[i]`."""
    width = starts[-1]
    z, ahead = np.empty((len(labels), starts[-2])), np.empty((len(labels), width))
    source, running = np.empty(width, np.uint32), np.empty(width)
    for j in range(labels.shape[1]):
        for c in range(starts[j], starts[j + 1]):
            source[c] = j
    for i in range(len(bounds) - 1):
        first, last = bounds[i], bounds[i + 1] - 1
        for c in range(width):
            running[c] = 0.0
        for t in range(first, last + 1):
            x, instrument, shown = ahead[t], z[t], labels[t]
            scale = weight[t] * np.sqrt((last - t) / (last - t + 1)) / (t - first + 1)
            for c in range(width):
                x[c] = table[shown[source[c]], c]
            for c in range(len(instrument)):
                instrument[c] = scale * ((t - first) * x[c] - running[c])
            for c in range(width):
                running[c] += x[c]
        for t in range(first, last):
            x, share = ahead[t], 1.0 / (last - t)
            for c in range(width):
                running[c] -= x[c]
                x[c] -= running[c] * share
    return z, ahead


def _scores(moments: _Moments, source: int, controls: list[int]) -> Floats:
    """(parts, cells): Σ z_source e*, with the controls' effects estimated and taken out."""
    (parts, size, width), total, tested = moments.sums.shape, moments.total, moments.columns[source]
    held = np.array([column for j in controls for column in moments.columns[j]], np.int64)
    rounding, rows = moments.rounding, total[held]
    inverse = np.linalg.inv(rows[:, held] + 1e-3 * rounding * np.eye(len(held)))
    to_errors = np.eye(width, width - size, -size)
    to_scores = np.eye(len(tested), size, tested.start)
    to_errors[held] = -inverse @ rows[:, size:]
    to_scores[:, held] = -total[tested.start : tested.stop, held] @ inverse
    errors = moments.sums.reshape(parts * size, width) @ to_errors
    scores = to_scores @ errors.reshape(parts, size, width - size)
    # What the controls explain entirely leaves only rounding error, whose signs mean nothing.
    return (scores * (np.abs(scores) > rounding)).reshape(parts, scores[0].size)


def _agreement_tail(scores: Floats) -> float:
    """The chance of Σ_{g≠h} u_g · u_h being this large if each part's sign were tossed.

    That sum is matched to a chi-square variable by its first three moments.
    """
    gram = scores.T @ scores if scores.shape[1] < len(scores) else scores @ scores.T
    diagonal, sums = np.square(scores).sum(axis=1), scores.sum(axis=0)
    # With G the parts' products and D its diagonal, these are traces of powers of G − D.
    along = (scores @ gram * scores if len(gram) < len(scores) else gram * gram).sum(axis=1)
    variance = 2 * (along.sum() - diagonal @ diagonal)
    if not variance > 1e-9 * (diagonal @ diagonal):
        return 1.0
    third = 8 * ((gram @ gram * gram).sum() - 3 * diagonal @ along + 2 * (diagonal**3).sum())
    skew, excess = max(third / variance**1.5, 0.01), (sums @ sums - diagonal.sum()) / variance**0.5
    freedom = 8 / skew**2
    return chi_square_tail(freedom + excess * np.sqrt(2 * freedom), freedom)
