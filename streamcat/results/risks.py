"""One risk of a batch's events, in columns and as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.risk import RiskSettings
from streamcat.results.reasons import REASONS, Phrase

ACTIONS = ("allow", "review", "block")
ALLOW, REVIEW, BLOCK = range(3)

# What was wrong with an event's outcome or id. Each is a code of the column `problem`.
OUTCOME_TOO_LATE, NO_ID, ID_USED_TWICE, ID_UNKNOWN, ID_OF_ANOTHER, VERDICT_TOO_LATE = range(1, 7)
PROBLEMS = {
    OUTCOME_TOO_LATE: "it came after its events had been learned as no; see risk.delay",
    NO_ID: "the event has no id, so no verdict can name it",
    ID_USED_TWICE: "an earlier event has this id, so no verdict can name this one",
    ID_UNKNOWN: "the verdict was not used: no event with this id is waiting for one",
    ID_OF_ANOTHER: "the verdict was not used: the event with this id is another entity's",
    VERDICT_TOO_LATE: "the verdict was not used: its event had expired by then",
}

# Each column's type on the wire, and its numbers for one event. The second release had the first
# four. `action` is only there for a risk of single events, and `shadow` beside a shadow model.
_COLUMNS = {
    "p": ("<f8", 1),
    "reasons": ("<i8", REASONS),
    "effects": ("<f8", REASONS),
    "values": ("<f8", REASONS),
    "details": ("<f4", 2 * REASONS),
    "model": ("<i8", 1),
    "outcome": ("<f4", 1),
    "problem": ("i1", 1),
    "action": ("i1", 1),
    "shadow": ("<f8", 1),
}
_OF_AN_ENTRY = ("p", "reasons", "effects", "values", "details", "model")


def column_names(risk: RiskSettings, has_shadow: bool) -> list[str]:
    """The columns that the results of this risk have."""
    left_out = ["action"] * (not risk.event_id) + ["shadow"] * (not has_shadow)
    return [name for name in _COLUMNS if name not in left_out]


@lru_cache(maxsize=64)
def model_name(model_id: int) -> str:
    """The text by which results, model files and logs identify a model."""
    return f"{model_id:012x}"


def entry(
    phrases: Sequence[Phrase],
    p: float,
    reasons: Sequence[int],
    effects: Sequence[float],
    values: Sequence[float],
    details: Sequence[float],
    model_id: int,
) -> dict[str, Any]:
    """One event's `risk`. Reasons are numbered from 1, with 0 for none."""
    if p != p:
        return {"p": None, "because": [], "note": phrases[reasons[0] - 1].words(values[0])}
    because = []
    for k in range(REASONS):
        if reason := reasons[k]:
            phrase = phrases[reason - 1]
            words = phrase.words(values[k], details[2 * k], details[2 * k + 1])
            because.append({"name": phrase.name, "effect": effects[k], "words": words})
    if model_id <= 0:  # an earlier release gave this risk
        return {"p": p, "because": because}
    return {"p": p, "because": because, "model": model_name(model_id)}


def add_extras(risk: dict[str, Any], action: int, shadow: float) -> dict[str, Any]:
    """Give an `entry` its action unless that is -1, and its shadow unless that is NaN."""
    if action >= 0:
        risk["action"] = ACTIONS[action]
    if shadow == shadow:
        risk["shadow"] = shadow
    return risk


def problem_entry(code: int, column: str) -> dict[str, str]:
    """An item of a result's `problems`."""
    return {"column": column, "reason": PROBLEMS[code]}


@dataclass(frozen=True, slots=True)
class RiskResults:
    """One risk of E events. `p` is NaN where there is none, and the first reason is then a note.

    `outcome` holds what each event itself said of the outcome: 1, 0, -1 for unknown, or NaN.
    """

    columns: Mapping[str, Array]
    phrases: Sequence[Phrase]  # it may grow, but what it has stays
    subject: str = ""  # the user's column that a problem is about

    @property
    def p(self) -> Array:
        """The chance of the outcome."""
        return self.columns["p"]

    def at(self, row: int) -> dict[str, Any]:
        """One event's `risk`."""
        one = {name: column[row : row + 1] for name, column in self.columns.items()}
        return RiskResults(one, self.phrases).to_dicts()[0]

    def to_dicts(self) -> list[dict[str, Any]]:
        """Each event's `risk`."""
        columns, size = self.columns, len(self.p)
        rows = zip(*[columns[name].tolist() for name in _OF_AN_ENTRY], strict=True)
        entries = [entry(self.phrases, *row) for row in rows]
        if "action" in columns or "shadow" in columns:
            actions = columns.get("action", np.full(size, -1)).tolist()
            shadows = columns.get("shadow", np.full(size, np.nan)).tolist()
            entries = list(map(add_extras, entries, actions, shadows))
        return entries

    def problems(self) -> list[tuple[int, dict[str, str]]]:
        """The rows whose outcome or id had a fault, each with the item for its `problems`."""
        codes = self.columns["problem"]
        rows = np.flatnonzero(codes > 0).tolist()
        return [(row, problem_entry(int(codes[row]), self.subject)) for row in rows]

    def encode(self) -> dict[str, Any]:
        """For the wire, with only the phrases in use, in an order of their own."""
        reasons = self.columns["reasons"]
        used = sorted(set(np.unique(reasons).tolist()) - {0}, key=lambda k: self.phrases[k - 1])
        numbers = np.zeros(1 + len(self.phrases), np.int64)
        numbers[used] = np.arange(1, 1 + len(used))
        columns = {**self.columns, "reasons": numbers[reasons]}
        plain = {name: columns[name].astype(_COLUMNS[name][0]).tobytes() for name in columns}
        phrases = [list(self.phrases[k - 1]) for k in used]
        return plain | {"phrases": phrases, "subject": self.subject}

    @classmethod
    def decode(cls, plain: Mapping[str, Any]) -> "RiskResults":
        """The inverse of `encode`, also for a reply that an earlier release stored."""
        events = len(plain["p"]) // 8
        columns: dict[str, Array] = {
            "details": np.full((events, 2 * REASONS), np.nan, np.float32),
            "model": np.zeros(events, np.int64),
            "outcome": np.full(events, np.nan, np.float32),
            "problem": np.zeros(events, np.int8),
        }
        for name, (kind, count) in _COLUMNS.items():
            if name in plain:
                numbers = np.frombuffer(plain[name], kind)
                columns[name] = numbers.reshape(-1, count) if count > 1 else numbers
        in_order = {name: columns[name] for name in _COLUMNS if name in columns}
        return cls(in_order, [Phrase(*own) for own in plain["phrases"]], plain.get("subject", ""))

    @classmethod
    def empty(cls, names: Sequence[str]) -> "RiskResults":
        """The risks of no events, with these columns."""
        return cls.decode({**dict.fromkeys(names, b""), "phrases": []})
