"""Finding a column that gives the outcome away, such as a code that was entered afterwards.

Each column is cut into bins, and each bin's rate of the outcome is learned on half of the entities
and tried on the other half. A column is suspect if that alone ranks the events almost perfectly, or
if some of its values nearly always mean a yes and cover much of the yeses. Both are tried for the
outcome itself, and for whether the entity ever has it.
"""

from collections.abc import Sequence

import numpy as np

from streamcat.channels.layout import Array
from streamcat.evaluation.metrics import auroc

_SAMPLE_EVENTS = 60_000  # of the yeses, and as many of the others
_BINS = 24  # for the yeses' values, and as many for the others'
_FEWEST_ENTITIES = 10  # with the outcome
_LEAST_AUROC = 0.96
_LEAST_PRECISION, _LEAST_COVERAGE = 0.95, 0.4


class LeakSample:
    """A sample of the scored events' values, in which the rare yeses are overrepresented."""

    def __init__(self, names: Sequence[str], events: int) -> None:
        self._names, self._no_share = names, min(_SAMPLE_EVENTS / max(events, 1), 1.0)
        self._yes_share, self._rng = 1.0, np.random.default_rng(0)
        # The values, the label, whether a yes ever follows, the entity, and a random number.
        self._columns: list[Array] = [
            np.zeros((0, len(names)), np.float32),
            *np.zeros((2, 0), np.bool_),
            np.zeros(0, np.int64),
            np.zeros(0),
        ]

    def add(self, values: Array, rows: Array, events: Array) -> None:
        """Take scored events, whose values are at these rows."""
        is_yes, draws = events["label"] == 1, self._rng.random(len(rows))
        kept = draws < np.where(is_yes, self._yes_share, self._no_share)
        fresh = (
            values[rows[kept]],
            is_yes[kept],
            events["outcome"][kept] >= 0,
            events["entity"][kept],
            draws[kept],
        )
        self._columns = [np.concatenate(pair) for pair in zip(self._columns, fresh, strict=True)]
        while self._columns[1].sum() > _SAMPLE_EVENTS:
            self._yes_share /= 2
            kept = ~self._columns[1] | (self._columns[4] < self._yes_share)
            self._columns = [column[kept] for column in self._columns]

    def warnings(self, outcome: str) -> list[dict[str, str]]:
        """One for each suspect column."""
        values, is_yes, is_ever, entity, _ = self._columns
        if len(np.unique(entity[is_yes])) < _FEWEST_ENTITIES or is_yes.all():
            return []
        weights = 1.0 / np.where(is_yes, self._yes_share, self._no_share)
        half = (entity.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(63)).astype(
            np.int64
        )
        targets = [is_yes]
        if (
            len(np.setdiff1d(entity, entity[is_ever])) >= _FEWEST_ENTITIES
            and (is_ever != is_yes).any()
        ):
            targets.append(is_ever)
        warnings = []
        for name, column in zip(self._names, values.T, strict=True):
            bins = _binned(column, is_yes)
            findings = (_finding(bins, target, half, weights) for target in targets)
            if finding := next(filter(None, findings), None):
                message = (
                    f"{name!r} may give {outcome} away: {finding}. If it is not known"
                    " at the time of"
                    " the event, leave it out (risk.exclude), since these figures then flatter."
                )
                warnings.append({"kind": "leak", "message": message})
        return warnings


def _binned(column: Array, is_yes: Array) -> Array:
    """Each common value has a bin of its own, and so have the missing values."""
    is_known, shares = ~np.isnan(column), (np.arange(_BINS) + 0.5) / _BINS
    groups = (np.sort(column[is_known & rows]) for rows in (is_yes, ~is_yes))
    edges = np.unique(
        np.concatenate([g[(shares * len(g)).astype(int)] if len(g) else g for g in groups])
    )
    places = np.searchsorted(edges, column)
    return np.where(is_known, 1 + 2 * places + (np.append(edges, np.nan)[places] == column), 0)


def _finding(bins: Array, target: Array, half: Array, weights: Array) -> str | None:
    size = int(bins.max()) + 1
    counts = np.bincount((half * 2 + target) * size + bins, weights, 4 * size).reshape(2, 2, size)
    overall = np.average(target, weights=weights)
    # Each half's events, with the rates that the other half shows.
    rates = ((counts[:, 1] + 0.1 * overall) / (counts.sum(axis=1) + 0.1))[::-1].ravel()
    no, yes = counts[:, 0].ravel(), counts[:, 1].ravel()
    ranks = np.unique(rates, return_inverse=True)[1]
    if (ranking := auroc(np.bincount(ranks, no), np.bincount(ranks, yes))) >= _LEAST_AUROC:
        return f"alone it has an AUROC of {ranking:.3f}"
    sure = rates >= _LEAST_PRECISION
    coverage, precision = (
        yes[sure].sum() / yes.sum(),
        yes[sure].sum() / max((no + yes)[sure].sum(), 1e-9),
    )
    if overall < 0.5 and coverage >= _LEAST_COVERAGE and precision >= _LEAST_PRECISION:
        return (
            f"some of its values are followed by it {precision:.0%} of the time, and cover"
            f" {coverage:.0%} of the cases"
        )
    return None
