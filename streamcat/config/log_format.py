"""What a user may say about how a log is written."""

import codecs
import dataclasses
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcat.config.messages import MessageSettings
from streamcat.errors import SettingsError
from streamcat.values.checks import check_choice, from_table, read_names
from streamcat.values.labels import spelled
from streamcat.values.time_pattern import Pattern
from streamcat.values.times import TIME_UNITS

MESSAGE_KINDS = ("hl7", "fhir")
KINDS = ("csv", "jsonl", "parquet", "msgpack", "xlsx", "xes", *MESSAGE_KINDS)
DATE_ORDERS = ("dmy", "mdy", "ymd")

_NOT_TEXT = ("long", "messages", "pairs", "no_entity")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """Where a log keeps its entity and time, and whatever should not be left to detection.

    `long` names the channel column and the value column of a log with one value a row.
    Any further columns are tried in turn where the value is blank.

    >>> LogFormat(entity="bed", long="signal,reading", delimiter="tab").long
    ('signal', 'reading')
    """

    entity: str | None = None
    time: str | None = None
    known_at: str | None = None
    verdict_time: str | None = None
    long: Sequence[str] | None = None
    unit: str | None = None
    quantity: str | None = None
    item_separator: str | None = None
    pairs: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)
    no_entity: Sequence[str] = ()
    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    messages: MessageSettings = field(default_factory=MessageSettings)

    def __post_init__(self) -> None:
        for item in dataclasses.fields(self):
            value = getattr(self, item.name)
            if item.name not in _NOT_TEXT and not isinstance(value, str | None):
                raise SettingsError(f"{item.name} must be text in quotes, not {value!r}")
        messages = from_table(MessageSettings, self.messages, "messages.")
        object.__setattr__(self, "messages", messages)
        if self.long is not None:
            object.__setattr__(self, "long", _long_columns(self.long))
        object.__setattr__(self, "pairs", _pairs(self.pairs))
        object.__setattr__(self, "no_entity", texts_in("no_entity", self.no_entity))
        if self.unit and not self.long:
            raise SettingsError("unit names a column of a long log, so it goes with long")
        if self.item_separator == "":
            raise SettingsError('item_separator cannot be empty; write it like ","')
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not _can_delimit(self.delimiter):
            raise SettingsError(f"delimiter must be one ASCII character, not {self.delimiter!r}")
        if self.input_format is not None:
            check_choice("input_format", self.input_format, KINDS)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ("point", "comma"))
        if self.time_format not in (None, *DATE_ORDERS, *TIME_UNITS, "excel"):
            Pattern(str(self.time_format))
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.timezone is not None:
            _check_timezone(self.timezone)

    @property
    def date_order(self) -> str | None:
        """The order of a date's parts, if that is what `time_format` states."""
        return self.time_format if self.time_format in DATE_ORDERS else None

    @property
    def time_columns(self) -> list[str]:
        """The column or columns that hold an event's time."""
        return columns_in(self.time) if self.time else []

    @property
    def is_sorted(self) -> bool:
        """Whether rows are put in order, by their arrival or their time, before they are used."""
        return bool(self.known_at or self.time)


def columns_in(title: str) -> list[str]:
    """The columns that a time's setting names: `Date,Time` is two, but `Time, UTC` is one."""
    return re.split(r",(?=\S)", title)


def texts_in(setting: str, given: object) -> tuple[str, ...]:
    """A setting that is one value of a column or a list of them, as text."""
    values: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(value, str | int | float) for value in values):
        raise SettingsError(f"{setting} must be a value or a list of values, not {given!r}")
    return tuple(str(spelled(value)).strip() for value in values)


def _pairs(given: object) -> dict[str, tuple[str, ...]]:
    if isinstance(given, Mapping):
        pairs = {name: read_names(f"pairs.{name}", parts) for name, parts in given.items()}
        if all(len(parts) in (2, 3) for parts in pairs.values()):
            return pairs
    raise SettingsError('pairs must map a name to two or three channels, as in bp = ["sys", "dia"]')


def _long_columns(given: object) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or len(names) < 2 or set(map(type, names)) != {str}:
        raise SettingsError(f"long must name the channel column and the value column: {given!r}")
    return tuple(name.strip() for name in names)


def _can_delimit(text: str) -> bool:
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def _check_encoding(name: str) -> None:
    try:
        "a".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        raise SettingsError(f"unknown encoding {name!r}; try cp1252 or utf-8") from None


def _check_timezone(name: str) -> None:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise SettingsError(f"unknown time zone {name!r}; write it like Europe/Paris") from None
