"""Which edges also hold within entities, and are not just differences between them.

Give every entity its own level, and let the target's indicators be linear in the sources':

    y_t = α_entity + Σ_j B_jᵀ x_{j,t} + e_t

Subtracting an entity's mean would remove α, but would put later outcomes into x_t, which invents
edges in short entities. So y and x lose the mean of the entity's *later* transitions (y*, x*), and
are multiplied by z_t, which is x_t less the mean of its *earlier* ones. Then E[z_t e*_t] = 0 for an
entity of any length. If B_j = 0, the sum of z_j e* over a part of the log is as likely to have one
sign as the other, so the test asks whether separate parts agree more than random signs would.
"""

from dataclasses import replace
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
_RIDGE = 1e-6


class _Moments(NamedTuple):
    """Sums over each part of the log."""

    zx: Floats  # (parts, columns, columns) Σ z x*ᵀ
    zy: Floats  # (parts, columns, outcome columns) Σ z y*ᵀ
    columns: dict[int, Ints]  # of each source


def within_tails(
    data: Transitions, candidates: list[int], own: range, budget: float
) -> dict[int, float]:
    """The p-values of those `candidates` (sources, heaviest first) that pass their own test.

    `own` are the target's own lags. Each candidate must add to the candidates accepted before it,
    and then again to all that were accepted. Another channel must also add to the target's own
    past, taken one value further back than the model's, since it may only be echoing that value.
    """
    candidates, echo = candidates[:_MAX_SOURCES], data.sources.shape[1]
    own_past = [*dict.fromkeys([own[0], own[-1], echo])]
    moments = _moments(data, [*dict.fromkeys(candidates + own_past)], own[-1], budget)

    def tail(source: int) -> float:
        controls = {*accepted, *([] if source in own else own_past)} - {source}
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


def marked(edges: list[Edge], tails: list[float]) -> list[Edge]:
    """Set `within` by Benjamini and Hochberg's rule, so that many tests make no more mistakes.

    Self-edges are a family of their own, or their certainty would lower the bar for the rest.
    """
    chances, within = np.array(tails), np.zeros(len(edges), bool)
    own = np.array([edge.source == edge.target for edge in edges], bool)
    for family in (own, ~own):
        ranked = np.sort(chances[family])
        passed = ranked * len(ranked) <= _FALSE_DISCOVERIES * np.arange(1, len(ranked) + 1)
        within |= family & (chances <= ranked[passed].max(initial=-1.0))
    return [replace(edge, within=flag) for edge, flag in zip(edges, within.tolist(), strict=True)]


def _moments(data: Transitions, sources: list[int], oldest: int, budget: float) -> _Moments:
    """A source past the last stands for the value before that of source `oldest`."""
    groups = min(_MAX_GROUPS, 1 + _MAX_COLUMNS // len(sources))
    known = np.minimum(sources, data.sources.shape[1] - 1)
    known[np.array(sources) != known] = oldest
    labels = np.column_stack([data.sources[:, known], data.outcome])
    contrasts = [_contrasts(column, data.totals(), groups) for column in labels.T]
    starts = np.cumsum([0, *(table.shape[1] for table in contrasts)])

    first = max(len(data.entity) - max(int(budget / starts[-1] ** 2), 2000), 0)
    order = first + np.argsort(data.entity[first:], kind="stable")
    labels, weight = labels[data.pattern[order]], data.weight[order] / data.weight.max()
    bounds = np.flatnonzero(np.diff(data.entity[order], prepend=-1, append=-1))
    echo = labels[:, sources.index(data.sources.shape[1])]
    newest = echo[bounds[:-1]]
    echo[1:] = echo[:-1].copy()
    echo[bounds[:-1]] = newest

    table = np.zeros((max(map(len, contrasts)), starts[-1]))
    for contrast, start in zip(contrasts, starts, strict=False):
        table[: len(contrast), start : start + contrast.shape[1]] = contrast
    sums = _accumulate(labels, table, starts, bounds, weight, _parts(bounds, weight))
    columns = {source: np.arange(starts[i], starts[i + 1]) for i, source in enumerate(sources)}
    return _Moments(sums[:, :, : starts[-2]], sums[:, :, starts[-2] :], columns)


def _contrasts(labels: Codes, weight: Floats, groups: int) -> Floats:
    """A row per label, such that the columns have mean 0 and covariance I. Missing is the mean."""
    totals = np.bincount(labels, weight)
    totals[0] = 0.0
    common = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    group = np.minimum(np.arange(len(common)), groups - 1)
    root = np.sqrt(np.bincount(group, totals[common]) / totals.sum())[:, None]
    basis = np.linalg.qr(root, mode="complete").Q[:, 1:] / root
    table = np.zeros((len(totals), basis.shape[1]))
    table[common] = basis[group]
    return table


def _parts(bounds: Ints, weight: Floats) -> Ints:
    """Parts of about equal weight. Only an entity that outweighs a part is cut."""
    size = weight.sum() ** 2 / np.square(weight).sum()
    count = int(np.clip(size / _PART_TRANSITIONS, *_PARTS))
    position = (np.cumsum(weight) - weight) * (count / weight.sum())
    start, end, lengths = position[bounds[:-1]], position[bounds[1:] - 1], np.diff(bounds)
    whole = np.repeat(end - start < 1, lengths)
    position = np.where(whole, np.repeat((start + end) / 2, lengths), position)
    return position.astype(np.int64)


@kernel
def _accumulate(
    labels: Codes, table: Floats, starts: Ints, bounds: Ints, weight: Floats, part: Ints
) -> Floats:
    """Σ z (x*, y*)ᵀ for each part. Entity i has the rows of `labels` from `bounds[i]`."""
    width, sources = starts[-1], starts[-2]
    sums = np.zeros((part[-1] + 1, sources, width))
    now, ahead = np.empty(width), np.empty(width)
    earlier, later = np.empty(width), np.empty(width)
    for i in range(len(bounds) - 1):
        earlier[:], later[:] = 0.0, 0.0
        for t in range(bounds[i], bounds[i + 1]):
            _encode(labels[t], table, starts, now)
            for c in range(width):
                later[c] += now[c]
        for t in range(bounds[i], bounds[i + 1] - 1):
            before, after = t - bounds[i], bounds[i + 1] - 1 - t
            _encode(labels[t], table, starts, now)
            for c in range(width):
                later[c] -= now[c]
                ahead[c] = now[c] - later[c] / after
            scale = weight[t] * np.sqrt(after / (after + 1)) / (before + 1)
            for c in range(sources):
                z, row = scale * (before * now[c] - earlier[c]), sums[part[t], c]
                for k in range(width):
                    row[k] += z * ahead[k]
                earlier[c] += now[c]
    return sums


@kernel
def _encode(labels: Codes, table: Floats, starts: Ints, out: Floats) -> None:
    for j in range(len(labels)):
        for c in range(starts[j], starts[j + 1]):
            out[c] = table[labels[j], c]


def _scores(moments: _Moments, source: int, controls: list[int]) -> Floats:
    """(parts, cells): Σ z_source e*, with the controls' effects estimated and taken out."""
    tested = moments.columns[source]
    held = np.concatenate([tested[:0], *(moments.columns[j] for j in controls)])
    rows = np.concatenate([tested, held])
    zx, zy = moments.zx[:, rows[:, None], held], moments.zy[:, rows]
    total, split = zx.sum(axis=0), len(tested)
    inverse = np.linalg.pinv(total[split:], _RIDGE)
    errors = zy - zx @ (inverse @ zy[:, split:].sum(axis=0))
    scores = errors[:, :split] - total[:split] @ inverse @ errors[:, split:]
    # What the controls explain entirely leaves only rounding error, whose signs mean nothing.
    scores[np.abs(scores) < _RIDGE * (1.0 + np.abs(zy).max(initial=0.0))] = 0.0
    return scores.reshape(len(scores), -1)


def _agreement_tail(scores: Floats) -> float:
    """The chance of Σ_{g≠h} u_g · u_h being this large if each part's sign were tossed.

    That sum is matched to a chi-square variable by its first three moments.
    """
    products = scores @ scores.T
    np.fill_diagonal(products, 0.0)
    spread = np.sqrt(2 * np.square(products).sum())
    if not spread > 0:
        return 1.0
    products /= spread
    skew = max(8 * float((products @ products * products).sum()), 0.01)
    freedom = 8 / skew**2
    return chi_square_tail(freedom + float(products.sum()) * np.sqrt(2 * freedom), freedom)
