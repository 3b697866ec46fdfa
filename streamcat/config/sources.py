"""The `[[source]]` tables of a settings file, each of which describes one table of an extract."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcat.config.log_format import LogFormat, texts_in
from streamcat.errors import SettingsError
from streamcat.values.checks import did_you_mean, from_table, read_names

ENTITY_IN_PATH = "{entity}"  # in a path, the part of each file's name that names its entity
MAX_SOURCES = 60

_LOG_KEYS = {item.name: item for item in dataclasses.fields(LogFormat) if item.name != "messages"}
_OWN_KEYS = ("path", "columns", "only", "where", "constants", "closes", "since", "link")


@dataclass(frozen=True, kw_only=True)
class SourceSettings:
    """How to read one table, which may lie in many files. docs/logs.md explains each field.

    A log that is given as a single file has only `how`. A table that `is_timeless` says what is
    known of each entity, and has no events of its own.
    """

    how: LogFormat
    path: Sequence[str] = ()
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)
    only: Sequence[str] | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)
    constants: Mapping[str, str] = field(default_factory=dict, hash=False)
    closes: bool = False
    since: str | None = None
    link: str | None = None
    is_timeless: bool = False

    @property
    def name(self) -> str:
        """What messages call the table."""
        return ", ".join(self.path)


def read_sources(tables: Any, defaults: LogFormat) -> list[SourceSettings]:
    """Check the tables. Each starts from the `defaults`, and `false` takes one of those away.

    >>> tables = [{"path": "vitals/*.csv"}, {"path": "patients.csv", "time": False}]
    >>> [(s.how.entity, s.how.time) for s in read_sources(tables, LogFormat(entity="id", time="t"))]
    [('id', 't'), ('id', None)]
    """
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise SettingsError("each source is a table with two brackets: write [[source]]")
    if len(tables) > MAX_SOURCES:
        raise SettingsError(f"there may be {MAX_SOURCES} sources; a path can match many files")
    sources = []
    for number, table in enumerate(tables, 1):
        try:
            sources.append(_read_source(table, defaults))
        except SettingsError as error:
            raise SettingsError(f"[[source]] {number}: {error}") from None
    return sources


def _read_source(table: Mapping[str, Any], defaults: LogFormat) -> SourceSettings:
    known = [*_OWN_KEYS, *_LOG_KEYS]
    for key in table:
        if key not in known:
            raise SettingsError(f"unknown setting {key!r}{did_you_mean(key, known)}")
    paths = table.get("path")
    paths = paths if isinstance(paths, list) else [paths]
    if not paths or not all(isinstance(path, str) and path for path in paths):
        raise SettingsError('path must name its files, as in path = "vitals/*.csv"')
    for key in ("since", "link"):
        if not isinstance(table.get(key, ""), str):
            raise SettingsError(f"{key} must name a column, in quotes")
    if not isinstance(table.get("closes", False), bool):
        raise SettingsError("closes must be true or false")
    source = SourceSettings(
        how=_format_of(table, defaults, paths),
        path=tuple(paths),
        columns=_lists("columns", table),
        only=read_names("only", table["only"]) if "only" in table else None,
        where=_lists("where", table),
        constants={name: values[0] for name, values in _lists("constants", table).items()},
        closes=table.get("closes", False),
        since=table.get("since"),
        link=table.get("link"),
        is_timeless=table.get("time") is False,
    )
    _check(source)
    return source


def _format_of(table: Mapping[str, Any], defaults: LogFormat, paths: list[str]) -> LogFormat:
    given = {key: getattr(defaults, key) for key in (*_LOG_KEYS, "messages")}
    unset = [key for key in _LOG_KEYS if table.get(key) is False]
    unset += ["unit"] * ("long" in unset) + ["known_at", "verdict_time"] * ("time" in unset)
    given = {key: value for key, value in given.items() if key not in unset}
    given |= {key: value for key, value in table.items() if key in _LOG_KEYS and value is not False}
    in_path = [path.count(ENTITY_IN_PATH) for path in paths]
    if any(in_path) and set(in_path) != {1}:
        raise SettingsError(f"each path must have {ENTITY_IN_PATH} once, or none may")
    if any(in_path) or "link" in table:
        if "entity" in table or (any(in_path) and "link" in table):
            raise SettingsError(f"give only one of entity, link and a path with {ENTITY_IN_PATH}")
        given["entity"] = table.get("link", ENTITY_IN_PATH)
    return from_table(LogFormat, given)


def _lists(key: str, table: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    given = table.get(key, {})
    if not isinstance(given, Mapping) or [] in given.values():
        raise SettingsError(f'{key} must map names to values, as in {key} = {{name = "value"}}')
    return {name: texts_in(f"{key}.{name}", values) for name, values in given.items()}


def _check(source: SourceSettings) -> None:
    how = source.how
    if (source.closes or source.since) and not how.time:
        raise SettingsError(f"{'closes' if source.closes else 'since'} needs a time column")
    if source.constants and how.long:
        raise SettingsError("constants cannot go with long; choose the rows with where instead")
    if not how.long and (several := [n for n, own in source.columns.items() if len(own) > 1]):
        raise SettingsError(f"columns.{several[0]} may list several names only with long")
