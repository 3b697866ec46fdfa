"""When a risk's trees are fitted again, and when the new ones take effect.

A fit starts at a merge, and its trees take effect at the first merge after a fixed number of
further events. The stream alone decides both places. So results do not depend on how long the fit
takes: a replay waits for it if need be, and a live service has long finished it. A fit that was
under way at a checkpoint is run again from the same examples.
"""

import logging
from concurrent.futures import Future
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.risk.examples import ExampleStore
from streamcat.risk.features import Features
from streamcat.risk.trees import Problem, fit_in_background

WINDOW_EXAMPLES = 32_768  # the latest, to which the trees are fitted

_FEWEST_OUTCOMES = 100
_HALF_WEIGHT_OUTCOMES = 500.0  # at which the trees weigh as much as the additive model
_GROWTH = 0.4  # of the window, that must be new before the next fit
_MOST_COLUMNS = 160
_LAG_SHARE, _LAG_EVENTS = 1 / 64, (2048, 32_768)
_LAG_PER_EXAMPLE = 0.25  # events, which take about as long one at a time as an example's fit

log = logging.getLogger(__name__)


class Forest:
    """A risk's present `trees`, if it has any, and the fit that is under way."""

    def __init__(
        self, table: Features, examples: ExampleStore, seed: int, stored: dict[str, Any]
    ) -> None:
        self._table, self._examples, self._seed = table, examples, seed
        self.trees: Arrays | None = stored.get("trees")
        self._outcomes: float = stored.get("outcomes", 0.0)  # that the trees were fitted to
        self._fitted_to: int = stored.get("fitted_to", 0)  # the end of the last fit's examples
        self._job: dict[str, Any] | None = stored.get("job")
        self._future: Future[Arrays] | None = None
        self.failure: str | None = None
        if self._job:
            self._start(self._job)

    @property
    def weight(self) -> float:
        """The trees' share of the score."""
        return self._outcomes / (self._outcomes + _HALF_WEIGHT_OUTCOMES) if self.trees else 0.0

    @property
    def oldest_needed(self) -> int:
        """The first example that must be kept."""
        return self._job["start"] if self._job else self._examples.end - WINDOW_EXAMPLES

    def consider_fit(self, events: int, trust: float, middles: Array, importance: Array) -> None:
        """Start a fit if enough is new. `trust` is the share of an outcome that one yes is."""
        start, stop = (
            max(self._examples.end - WINDOW_EXAMPLES, self._examples.first),
            self._examples.end,
        )
        if self._job or stop - self._fitted_to < _GROWTH * (stop - start):
            return
        outcomes = trust * self._examples.yeses(start)
        # Trees that came in a model file are not replaced by ones that know far less.
        is_full = stop - start == WINDOW_EXAMPLES
        if outcomes < max(_FEWEST_OUTCOMES, 0.0 if is_full else 0.5 * self._outcomes):
            return
        usable = np.flatnonzero(self._table.is_used)
        columns = np.sort(usable[np.argsort(-importance[usable], kind="stable")[:_MOST_COLUMNS]])
        fills = np.zeros(self._table.width, np.float32)
        fills[: len(middles)] = np.nan_to_num(middles)
        lag = max(_LAG_SHARE * events, _LAG_PER_EXAMPLE * (stop - start))
        lag = int(np.clip(lag, *_LAG_EVENTS))
        self._job = {"start": start, "stop": stop, "columns": columns, "fills": fills}
        self._job |= {"born": self._examples.born.copy(), "trust": trust, "outcomes": outcomes}
        self._job |= {"lag": lag, "due_at": events + lag}
        self._fitted_to = stop
        self._start(self._job)

    def adopt_if_due(self, events: int) -> bool:
        """Take the new trees if their place in the stream has come. Returns whether it had."""
        job, future = self._job, self._future
        if job is None or future is None or events < job["due_at"]:
            return False
        self._job = self._future = None
        try:
            self.trees, self._outcomes, self.failure = future.result(), job["outcomes"], None
        except Exception as error:  # the risk goes on as it was, and its warnings say so
            self.failure = f"{type(error).__name__}: {error}"
            log.debug("the trees could not be fitted", exc_info=True)
            return False
        for row, codes in enumerate(self._examples.born != job["born"]):
            self.unlist(row, np.flatnonzero(codes).tolist())
        return True

    def restart_fit(self, events: int) -> None:
        """Examples have been erased, so a fit that has read them begins again."""
        if self._job:
            self._job["due_at"] = events + self._job["lag"]
            self._start(self._job)

    def unlist(self, row: int, codes: list[int]) -> None:
        """These codes of a label now stand for others, of which the trees know nothing."""
        if self.trees:
            self.trees["ranks"][row, codes] = self.trees["ranks"][row, 0]

    def snapshot(self) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        fitting = {"fitted_to": self._fitted_to, "job": self._job}
        return {"trees": self.trees, "outcomes": self._outcomes, **fitting}

    def _start(self, job: dict[str, Any]) -> None:
        columns = job["columns"]
        examples = self._examples.read(job["start"], job["stop"], columns, job["born"])
        if (examples.weight < 0.0).any():
            examples = examples.take(examples.weight > 0.0)
        directions, labels = self._table.directions[columns], self._table.labels
        problem = Problem(
            examples, columns, job["fills"], labels, directions, 1.0 / job["trust"], self._seed
        )
        self._future = fit_in_background(problem)
