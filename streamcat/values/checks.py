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


def read_names(setting: str, names: Any) -> tuple[str, ...]:
    """A setting that lists names."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise SettingsError(f"{setting} must be a list of channel names, not {names!r}")
    return tuple(names)


def names_in(flags: Iterable[str]) -> list[str]:
    """The names in flags such as `A,B`."""
    return [name.strip() for flag in flags for name in flag.split(",") if name.strip()]


def numbers_in(flags: Iterable[str], option: str, wanted: str) -> dict[str, list[float]]:
    """Read `HR=60,100`, or several channels at once as in `HR=60,100,SpO2=92`."""
    numbers: dict[str, list[float]] = {}
    for flag in flags:
        name = ""
        for item in flag.split(","):
            before, equals, number = item.rpartition("=")
            if equals and (name := before.strip()):
                if name in numbers:
                    raise SettingsError(f"{option} names {name!r} twice")
                numbers[name] = []
            try:
                numbers[name].append(float(number))
            except (KeyError, ValueError):
                raise SettingsError(f"{option} takes a column and {wanted}, not {flag!r}") from None
    return numbers
