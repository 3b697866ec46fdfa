"""Checking settings, with errors that say what would be right."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

from streamcat.errors import SettingsError

T = TypeVar("T")


def from_table(cls: type[T], table: Any, prefix: str = "") -> T:
    """Build a settings dataclass from a mapping, naming any key that it does not have."""
    if isinstance(table, cls):
        return table
    if not isinstance(table, Mapping):
        raise SettingsError(f"{prefix.rstrip('.') or 'settings'} must be a table, not {table!r}")
    known = {item.name: item for item in dataclasses.fields(cls)}  # type: ignore[arg-type]
    for key in table:
        if key not in known:
            raise SettingsError(f"unknown setting {prefix}{key}{did_you_mean(key, known)}")
    for key, item in known.items():
        if item.default is item.default_factory and key not in table:
            raise SettingsError(f"setting {prefix}{key} is missing")
    return cls(**table)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A suffix for an error message, empty when nothing is close."""
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def check_range(name: str, value: Any, low: float, high: float) -> None:
    """Require a number in [low, high], and a whole one if `low` is an int."""
    kind, noun = (Integral, "a whole number") if isinstance(low, int) else (Real, "a number")
    usable = isinstance(value, kind) and not isinstance(value, bool)
    if not (usable and low <= value <= high):
        raise SettingsError(f"{name} must be {noun} from {low:,} to {high:,}, not {value!r}")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Require one of a few values."""
    if value not in choices:
        raise SettingsError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
