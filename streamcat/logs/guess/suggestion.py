"""A guessed way to read a log."""

import shlex
from dataclasses import dataclass, field
from typing import NamedTuple

from streamcat.config.log_format import LogFormat

LISTED = ("categorical", "count", "measure", "basket", "covariates")  # settings that list names


class Guess(NamedTuple):
    """What one column could be."""

    name: str
    kind: str | None  # the setting that names it; None to leave it out
    why: str
    edges: tuple[float, ...] = ()
    other: str | None = None  # a kind that would fit nearly as well


@dataclass
class Suggestion:
    """The settings for a log, with their reasons and the doubts that remain."""

    how: LogFormat
    rows: int  # that were looked at
    guesses: list[Guess] = field(default_factory=list)
    offers: dict[str, list[str]] = field(default_factory=dict)  # attributes, by their channel
    doubts: dict[str, str] = field(default_factory=dict)  # by the setting that each is about
    of_messages: bool = False  # which say themselves whose they are, and when
    units: dict[str, str] = field(default_factory=dict)  # by channel

    def named(self, kind: str | None) -> list[Guess]:
        """The columns of one kind."""
        return [guess for guess in self.guesses if guess.kind == kind]

    def flags(self) -> str:
        """The suggestion as it would be typed in a shell."""
        given = {
            "--entity": self.how.entity,
            "--time": self.how.time,
            "--long": ",".join(self.how.long or ()),
            **{f"--{kind}": ",".join(g.name for g in self._typeable(kind)) for kind in LISTED},
        }
        pairs = [(flag, value) for flag, value in given.items() if value and value.isprintable()]
        pairs += [
            ("--bins", f"{guess.name}={','.join(f'{edge:.15g}' for edge in guess.edges)}")
            for guess in self._typeable("bins")
        ]
        pairs += [("--offers", f"{name}={','.join(keys)}") for name, keys in self.offers.items()]
        return " ".join(f + ("=" if v[0] == "-" else " ") + shlex.quote(v) for f, v in pairs)

    def _typeable(self, kind: str) -> list[Guess]:
        return [g for g in self.named(kind) if g.name.isprintable() and "," not in g.name]
