"""Every entity's last time, concern, risk and forecasts, a page at a time."""

from typing import Any

from streamcat.engine.core import EngineCore
from streamcat.store.durable import Durable

Row = dict[str, Any]

_FORECAST = ("next", "next_other")


def page(state: Durable, after: str, limit: int) -> tuple[list[Row], str | None]:
    """The open entities among the next `limit` by name, and the name to go on from, if any."""
    names = state.names(after, limit)
    rows = state.ask(lambda engine: _rows(engine, names))
    return rows, names[-1] if len(names) == limit else None


def _rows(engine: EngineCore, names: list[str]) -> list[Row]:
    engine.entities.fetch(names[: engine.entities.limit], create=False)  # quicker together
    described = (engine.queries.describe(name) for name in names)
    return [row | {"channels": _forecasts(row)} for row in described if row and row["n"]]


def _forecasts(row: Row) -> Row:
    channels = row["channels"].items()
    return {name: {key: own[key] for key in _FORECAST if key in own} for name, own in channels}
