"""The engine as a Python program uses it."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from streamcat.engine.core import EngineCore
from streamcat.engine.graph import refit
from streamcat.engine.model_file import read_model
from streamcat.engine.pool import ThreadPool
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, SettingsError, StateError, state_error
from streamcat.values.batch import Problem
from streamcat.values.events import attach_problems, batch_from_events, open_event
from streamcat.values.rules import Unusable, as_text

if TYPE_CHECKING:
    from os import PathLike

Result = dict[str, Any]
Time = float | str | datetime | None

_MOST_EVENTS_UNCHECKED = 4096
_FEWEST_IN_A_BATCH = 64  # fewer events are quicker one at a time

log = logging.getLogger("streamcat")


class Engine:
    """Scores events in this process, with the results of `streamcat replay`. Not thread-safe.

    Give it `Settings`, or their fields as keywords. With `details`, results also carry each
    model's own probability, the latent mean and the RENES label.

    >>> engine = Engine(categorical=["rhythm"])
    >>> for rhythm in ["sinus"] * 20 + ["AF"]:
    ...     result = engine.score("p17", {"rhythm": rhythm})
    >>> result["n"], result["channels"]["rhythm"]["p"] < 0.05
    (21, True)
    """

    _check_at = 0  # the position at which the risks are next asked for their warnings
    _logged: frozenset[tuple[str, str]] = frozenset()

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        workers: int = 1,
        details: bool = False,
        **fields: Any,
    ) -> None:
        if settings is not None and (fields or not isinstance(settings, Settings)):
            raise SettingsError("give either a Settings object or its fields as keywords")
        settings = settings or Settings.from_dict(fields)
        self._core = EngineCore(settings, pool=ThreadPool(workers), details=details)
        self._options: dict[str, Any] = {"workers": workers, "details": details}

    @property
    def settings(self) -> Settings:
        """What the engine was made with."""
        return self._core.settings

    def score(self, entity: str, channels: Mapping[str, Any], time: Time = None) -> Result:
        """Score an event, learn from it, and forecast the entity's next one.

        A value that cannot be used is left out, and named in the result's `problems`.
        """
        return self._one(_checked(entity, channels), channels, time, True)

    def peek(self, entity: str, channels: Mapping[str, Any], time: Time = None) -> Result:
        """What this event would score. Nothing is learned."""
        return self._one(_checked(entity, channels), channels, time, False)

    def score_many(self, events: Iterable[Mapping[str, Any]]) -> list[Result]:
        """Score events shaped `{"entity": ..., "time": ..., "channels": {...}}`, in order."""
        if isinstance(events, Mapping) or hasattr(events, "columns"):
            raise InputError("score_many takes a list of events; for a table, use score_table")
        if len(events := list(events)) < _FEWEST_IN_A_BATCH:
            return list(map(self._one_of_many, events))
        batch, problems, dropped = batch_from_events(events, self.settings.inputs)
        results: list[Result | None] = list(self._core.step(batch).to_dicts()) if len(batch) else []
        for row in dropped:
            results.insert(row, None)
        self._log_warnings()
        return attach_problems(results, [problem._asdict() for problem in problems])

    def score_table(
        self,
        table: Any,
        *,
        entity: str | None = None,
        time: str | None = None,
        verdict_time: str | None = None,
    ) -> Any:
        """Score the rows of a pandas, Polars or Arrow table, in their own order. The fastest way.

        Returns the same kind of table. Faults raise a warning; a row without an entity is left out.
        A pandas result has the index of the rows that were scored, and a basket that of its first.
        `verdict_time` names the column that says when the verdict on each row became known.

        >>> import pandas as pd
        >>> visits = pd.DataFrame({"bed": ["a", "b", "a"], "alarms": [0, 3, 1]})
        >>> Engine(count=["alarms"]).score_table(visits, entity="bed")["n"].tolist()
        [1, 1, 2]
        """
        from streamcat.logs import results_table
        from streamcat.logs.frames import numbered_events
        from streamcat.results.events import Results

        batch, problems, rows = numbered_events(
            table, self.settings.inputs, entity, time, verdict_time
        )
        if problems:
            row, column, reason = problems[0]
            first = f"the first in row {row}, column {column!r}: {reason}"
            warnings.warn(f"rejected {len(problems):,} values, {first}", stacklevel=2)
        scored = results_table(
            self._core.step(batch)
            if len(batch)
            else Results.empty(self.settings.channels, self.settings.risks, self.settings.shadow)
        )
        self._log_warnings()
        library = type(table).__module__.partition(".")[0]
        if library == "polars":
            import polars

            return polars.from_arrow(scored)
        if library == "pandas":
            return scored.to_pandas().set_index(table.index if rows is None else table.index[rows])
        return scored

    def forecast(
        self,
        entity: str,
        time: Time = None,
        channels: Mapping[str, Any] | None = None,
        *,
        items: int = 10,
    ) -> Result:
        """What the entity's next event would bring, at this time and with these offers.

        Nothing is learned, and the entity need not be known. A basket lists its `items` likeliest.
        """
        problems: list[Problem] = []
        given = {} if channels is None else channels
        name = _checked(entity, given)
        seconds, values = self._core.reader.read(time, given, problems)
        result: Result = self._core.forecast(name, seconds, values, items)
        problems += self._core.queries.unused_offers(values)
        return attach_problems([result], [problem._asdict() for problem in problems])[0]

    def state(self, entity: str) -> Result | None:
        """An entity's forecasts and parameters, or None if it is unknown."""
        return self._core.queries.describe(_name(entity))

    def forget(self, entity: str) -> bool:
        """Erase an entity and its retained events. Returns whether it was known."""
        return self._core.forget(_name(entity))

    def close(self, entity: str) -> bool:
        """End an entity's episode: its next event has `n` 1. Returns whether it had one open."""
        return self._core.close(_name(entity))

    def risk(self, name: str | None = None) -> Result | None:
        """How a risk is doing and what it has learned, as in a replay's summary.

        Among several risks, it is the one with this name, or else the first.
        """
        return self._core.queries.risk_summary(name)

    def decision(self, event_id: str) -> Result | None:
        """The risk, reasons, action and model that an event was given, and its verdict so far.

        It is None if the id is unknown, or its event has matured.
        """
        return self._core.queries.decision(_name(event_id))

    def scores(self) -> dict[str, Result]:
        """Each channel's forecast quality since this object was made, as in a replay's summary."""
        return self._core.queries.scores()

    def graph(self, *, entity: str | None = None) -> Result:
        """Fit the Granger graph of the retained events: everyone's, or one entity's."""
        retained = self._core.queries.retained(None if entity is None else _name(entity))
        return refit(retained, self.settings.graph, spread=self._core.pool.map).to_dict()

    def save(self, path: "str | PathLike[str]") -> None:
        """Write the whole state to one file, which only its owner can read."""
        _write(path, self._core.snapshot(), mode=0o600)

    @classmethod
    def load(cls, path: "str | PathLike[str]", *, workers: int = 1, details: bool = False) -> Self:
        """An engine that goes on exactly where a saved one was, or a state directory is.

        A directory is only read, so its service may be running.
        """
        engine = cls.__new__(cls)
        with _reading(path):
            if Path(path).is_dir():
                from streamcat.store.reading import snapshot_of

                snapshot = snapshot_of(Path(path))
            else:
                snapshot = Path(path).read_bytes()
            engine.__setstate__((snapshot, {"workers": workers, "details": details}))
        return engine

    def save_model(self, path: "str | PathLike[str]", *, shadow: bool = False) -> None:
        """Write what the population and the risks have learned, with the settings and no entity."""
        _write(path, self._core.model_file(shadow), mode=None)

    @classmethod
    def from_model(cls, path: "str | PathLike[str]", frozen: bool = False, **keywords: Any) -> Self:
        """A new engine that starts from a model file. If it is `frozen`, only its entities learn.

        The keywords are those of `Engine`. They may set `shadow`, `alerts` and whatever else the
        model does not depend on.
        """
        with _reading(path):
            file = Path(path).read_bytes()
            settings = read_model(file).settings
        fields: dict[str, Any] = settings.to_dict() | {"frozen": frozen} | keywords
        engine = cls(**fields)
        engine._core.use_model(file)
        return engine

    def __getstate__(self) -> tuple[bytes, dict[str, Any]]:
        return self._core.snapshot(), self._options

    def __setstate__(self, state: tuple[bytes, dict[str, Any]]) -> None:
        snapshot, self._options = state
        pool, details = ThreadPool(self._options["workers"]), self._options["details"]
        self._core = EngineCore.restore(snapshot, pool=pool, details=details)

    def _log_warnings(self) -> None:
        """Log each kind of fault with a risk's outcomes once. `risk()` has them up to date."""
        position = self._core.position
        if position >= self._check_at:
            self._check_at = position + min(position // 4, _MOST_EVENTS_UNCHECKED)
            for warning in self._core.queries.risk_warnings():
                if (kind := (warning["risk"], warning["kind"])) not in self._logged:
                    self._logged = self._logged | {kind}
                    log.warning("%s", warning["message"])

    def _one_of_many(self, event: Any) -> Result:
        """Score one event of `score_many`. One that cannot be used has only its `problems`."""
        try:
            name, channels = open_event(event)
        except Unusable as error:
            return {"problems": [{"column": "entity", "reason": str(error)}]}
        return self._one(name, channels, event.get("time"), True)

    def _one(self, name: str, channels: Mapping[str, Any], time: Time, remember: bool) -> Result:
        problems: list[Problem] = []
        seconds, values = self._core.reader.read(time, channels, problems)
        result = self._core.score(name, seconds, values, remember)
        if self._core.population.position >= self._check_at:
            self._log_warnings()
        if problems:
            attach_problems([result], [problem._asdict() for problem in problems])
        return result


def _write(path: "str | PathLike[str]", contents: bytes, mode: int | None) -> None:
    from streamcat.logs import atomic_output

    try:
        with atomic_output(path) as draft:
            if mode is not None:
                draft.chmod(mode)
            draft.write_bytes(contents)
    except OSError as error:
        raise state_error(error, "write", path) from None


@contextmanager
def _reading(path: "str | PathLike[str]") -> Iterator[None]:
    """Have any error name the file."""
    try:
        yield
    except OSError as error:
        raise state_error(error, "read", path) from None
    except StateError as error:
        raise StateError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _checked(entity: Any, channels: Any) -> str:
    """The entity's name, provided that the event can be used at all."""
    try:
        name = as_text(entity)
    except Unusable as error:
        raise InputError(f"the entity cannot be used: {error}") from None
    if name is None:
        raise InputError("the event has no entity")
    if type(channels) is not dict and not isinstance(channels, Mapping):
        raise InputError("channels must be a map from names to values")
    return name


def _name(entity: Any) -> str:
    return as_text(entity) or ""
