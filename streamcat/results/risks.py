"""The risks of a batch, and their reasons in words."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.values.durations import span

REASONS = 3  # that each risk is given, at most
TIMES = " times before"  # the end of the phrase for a count of outcomes

_COLUMNS = {"p": "<f8", "reasons": "<i8", "effects": "<f8", "values": "<f8"}
_PLURAL = re.compile(r"^( \w+)s\b")


class Phrase(NamedTuple):
    """A reason that lacks only its value."""

    name: str
    before: str
    after: str
    form: str  # as in `Feature`; a label is already part of `before`

    def words(self, value: float) -> str:
        """The reason.

        >>> Phrase("hr", "hr has ", "", "change").words(-12.34)
        'hr has fallen by 12'
        >>> Phrase("fall", "fall has happened ", TIMES, "number").words(0.0)
        'fall has not happened before'
        """
        if self.form == "label":
            return self.before
        if self.form == "duration":
            if value == 0.0 and self.after == " ago":
                return f"{self.before}just now"
            shown = span(value)
        elif self.form == "share":
            shown = f"{value:.0%}"
        elif self.form == "change":
            way = "risen" if value > 0.0 else "fallen"
            shown = f"{way} by {roughly(abs(value))}" if value else "not changed"
        elif self.after == TIMES and value < 1.5:
            subject = self.before.removesuffix("happened ")
            return f"{subject}{'not happened' if value < 0.5 else 'happened once'} before"
        else:
            shown = roughly(value) if self.after else written(value)  # a tally, or a reading
        after = _PLURAL.sub(r"\1", self.after) if shown == "1" else self.after
        return f"{self.before}{shown}{after}"


def written(number: float) -> str:
    """As a reading is: to three digits, or two below 1, or whole.

    >>> written(1234.5), written(7.354), written(0.817)
    ('1,234', '7.35', '0.82')
    """
    return _to_digits(number, 3)


def roughly(number: float) -> str:
    """An estimate, with a digit fewer.

    >>> roughly(99.7), roughly(7.354), roughly(0.817)
    ('100', '7.4', '0.8')
    """
    return _to_digits(number, 2)


def _to_digits(number: float, digits: int) -> str:
    if 10 ** (digits - 1) <= abs(number) < 1e15:
        return f"{number:,.0f}"
    return f"{number:.{digits - (abs(number) < 1.0)}g}"


def entry(
    phrases: Sequence[Phrase], p: float, reasons: Any, effects: Any, values: Any
) -> dict[str, Any]:
    """One event's `risk`. Reasons are numbered from 1, with 0 for none."""
    if p != p:
        return {"p": None, "because": [], "note": phrases[reasons[0] - 1].words(values[0])}
    because = []
    for reason, effect, value in zip(reasons, effects, values, strict=True):
        if reason:
            phrase = phrases[reason - 1]
            because.append({"name": phrase.name, "effect": effect, "words": phrase.words(value)})
    return {"p": p, "because": because}


@dataclass(frozen=True, slots=True)
class RiskResults:
    """E events: `p`, NaN where there is none yet, and rows of `reasons`, `effects` and `values`."""

    columns: Mapping[str, Array]
    phrases: Sequence[Phrase]  # it may grow, but what it has stays

    @classmethod
    def of(cls, outputs: Mapping[str, Array], phrases: Sequence[Phrase]) -> "RiskResults":
        """From the kernel's outputs."""
        return cls({name: outputs[name] for name in _COLUMNS}, phrases)

    @property
    def p(self) -> Array:
        """The chance of the outcome."""
        return self.columns["p"]

    def at(self, row: int) -> dict[str, Any]:
        """One event's `risk`."""
        return entry(self.phrases, *[self.columns[name][row].tolist() for name in _COLUMNS])

    def to_dicts(self) -> list[dict[str, Any]]:
        """Each event's `risk`."""
        rows = zip(*[self.columns[name].tolist() for name in _COLUMNS], strict=True)
        return [entry(self.phrases, *row) for row in rows]

    def encode(self) -> dict[str, Any]:
        """For the wire, with only the phrases in use, in an order of their own."""
        reasons = self.columns["reasons"]
        used = sorted(set(np.unique(reasons).tolist()) - {0}, key=lambda k: self.phrases[k - 1])
        numbers = np.zeros(1 + len(self.phrases), np.int64)
        numbers[used] = np.arange(1, 1 + len(used))
        columns = {**self.columns, "reasons": numbers[reasons]}
        plain = {name: columns[name].astype(kind).tobytes() for name, kind in _COLUMNS.items()}
        return plain | {"phrases": [list(self.phrases[k - 1]) for k in used]}

    @classmethod
    def decode(cls, plain: Mapping[str, Any]) -> "RiskResults":
        """The inverse of `encode`."""
        columns = {name: np.frombuffer(plain[name], kind) for name, kind in _COLUMNS.items()}
        columns |= {name: columns[name].reshape(-1, REASONS) for name in _COLUMNS if name != "p"}
        return cls(columns, [Phrase(*phrase) for phrase in plain["phrases"]])

    @classmethod
    def empty(cls) -> "RiskResults":
        """Of no events."""
        return cls.decode({**dict.fromkeys(_COLUMNS, b""), "phrases": []})
