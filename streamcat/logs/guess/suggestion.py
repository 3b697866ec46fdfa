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
    valid: tuple[float, float] | None = None  # a range that leaves out a code for no signal
    unit: str | None = None
    parts: tuple[str, ...] = ()  # the channels that its values, such as 120/80, are split into


@dataclass
class Suggestion:
    """The settings for a log, with their reasons and the doubts that remain."""

    how: LogFormat
    rows: int  # that were looked at
    guesses: list[Guess] = field(default_factory=list)
    offers: dict[str, list[str]] = field(default_factory=dict)  # attributes, by their channel
    doubts: dict[str, str] = field(default_factory=dict)  # by the setting that each is about
    of_messages: bool = False  # which say themselves whose they are, and when
    risk: dict[str, str] = field(default_factory=dict)  # the `[risk]` of a table of payments
    parties: list[str] = field(default_factory=list)
    amount: str | None = None

    def named(self, kind: str | None) -> list[Guess]:
        """The columns of one kind."""
        return [guess for guess in self.guesses if guess.kind == kind]

    def flags(self) -> str:
        """The suggestion as it would be typed in a shell."""
        given = {
            "--entity": self.how.entity,
            "--time": self.how.time,
            "--long": ",".join(self.how.long or ()),
            "--time-format": self.how.time_format,
            "--unit": self.how.unit,
            "--quantity": self.how.quantity,
            "--item-separator": self.how.item_separator,
            "--risk": self.risk.get("outcome"),
            "--event-id": self.risk.get("event_id"),
            "--maturity": self.risk.get("maturity"),
            "--verdict-time": self.how.verdict_time,
            "--party": ",".join(self.parties),
            "--amount": self.amount,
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
        parts = {part for parts in self.how.pairs.values() for part in parts}  # which have no flag
        named = (guess for guess in self.named(kind) if guess.name not in parts)
        return [guess for guess in named if guess.name.isprintable() and "," not in guess.name]
