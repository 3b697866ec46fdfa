"""The `[messages]` table of the settings file: how codes become channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcat.errors import SettingsError
from streamcat.values.durations import read_duration

_EXAMPLES = {
    "channels": '"8867-4" = "hr"',
    "labels": '"164889003" = "AF"',
    "issuers": '"LAB" = "NORTH"',
}


@dataclass(frozen=True, kw_only=True)
class MessageSettings:
    """How HL7 and FHIR messages are read. See docs/messages.md for each field.

    >>> MessageSettings(channels={"8867-4": "hr"}, units={"hr": "/min"}).units
    {'hr': ('/min',)}
    """

    identifier: str | None = None
    test_data: bool = False
    discharge_wait: Any = None  # a length of time, which is kept in seconds
    no_signal: Sequence[float] = (-999.0,)
    channels: Mapping[str, str] = field(default_factory=dict, hash=False)
    issuers: Mapping[str, str] = field(default_factory=dict, hash=False)
    labels: Mapping[str, str] = field(default_factory=dict, hash=False)
    units: Mapping[str, Any] = field(default_factory=dict, hash=False)  # kept as tuples

    def __post_init__(self) -> None:
        if self.identifier is not None and not _is_text(self.identifier):
            raise SettingsError('messages.identifier must be text in quotes, such as "MR"')
        listed = isinstance(self.no_signal, list | tuple)
        if not listed or any(type(number) not in (int, float) for number in self.no_signal):
            raise SettingsError("messages.no_signal must be a list of numbers, such as [-999]")
        object.__setattr__(self, "no_signal", tuple(self.no_signal))
        if not isinstance(self.test_data, bool):
            raise SettingsError("messages.test_data must be true or false")
        if self.discharge_wait is not None:
            seconds = read_duration("messages.discharge_wait", self.discharge_wait)
            object.__setattr__(self, "discharge_wait", seconds)
        for name, example in _EXAMPLES.items():
            table = getattr(self, name)
            if not isinstance(table, Mapping) or not all(map(_is_text, table.values())):
                raise SettingsError(
                    f"messages.{name} must map codes to names, both in quotes, as in {example}"
                )
        object.__setattr__(self, "units", _units(self.units))


def _units(given: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(given, Mapping):
        units = {n: tuple(u) if isinstance(u, list | tuple) else (u,) for n, u in given.items()}
        if all(listed and all(map(_is_text, listed)) for listed in units.values()):
            return units
    raise SettingsError(
        'messages.units must map channels to a unit or to its spellings, as in hr = "/min"'
    )


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())
