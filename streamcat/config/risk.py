"""The `[risk]` table of the settings: an outcome whose chance is learned."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from streamcat.errors import SettingsError
from streamcat.values.checks import check_choice, check_range, from_table, read_names
from streamcat.values.durations import read_duration, span
from streamcat.values.labels import as_text

MAX_RISKS = 16
MAX_PARTIES = 6
DEFAULT_KEEP_SECONDS = 90 * 86_400.0

# The settings that go only with `event_id`.
_OF_SINGLE_EVENTS = ("maturity", "keep", "block_above", "let_through")


class Question(IntEnum):
    """The three kinds of risk, by what `p` is the chance of."""

    HORIZON = 0  # that the outcome happens to the entity within the horizon
    ENTITY = 1  # that the entity's next verdict is yes
    EVENT = 2  # that the verdict on this very event is yes


@dataclass(frozen=True, kw_only=True)
class RiskSettings:
    """An outcome whose chance is learned. docs/risk.md describes each field.

    Lengths of time may be given as text such as "6h", and are kept in seconds.

    >>> RiskSettings(outcome="onset", horizon="6h", delay="3d").to_dict()
    {'outcome': 'onset', 'horizon': 21600.0, 'delay': 259200.0}
    """

    outcome: str
    horizon: Any = None
    name: str | None = None  # among several risks; by default the outcome's
    delay: Any = None  # how late an outcome may be reported
    yes: Sequence[str] = ()  # the values that mean yes, in place of the usual ones
    exclude: Sequence[str] = ()
    monotone: Mapping[str, str] | None = None
    trees: bool | None = None  # None is on, unless a new state has too little memory for them
    event_id: str | None = None
    maturity: Any = None
    keep: Any = None  # how long an event waits for its verdict when there is no maturity
    block_above: float | None = None
    let_through: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.outcome, str) and self.outcome):
            raise SettingsError(f"risk.outcome must name a column, not {self.outcome!r}")
        for name in ("name", "event_id"):
            given = getattr(self, name)
            if given is not None and not (isinstance(given, str) and given):
                raise SettingsError(f"risk.{name} must be text in quotes, not {given!r}")
        for name in ("horizon", "delay", "maturity", "keep"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, read_duration(f"risk.{name}", given))
        object.__setattr__(self, "yes", _read_yes(self.yes))
        object.__setattr__(self, "exclude", read_names("risk.exclude", self.exclude))
        object.__setattr__(self, "monotone", _read_monotone(self.monotone))
        check_choice("risk.trees", self.trees, (True, False, None))
        check_range("risk.let_through", self.let_through, 0.0, 1.0)
        if self.block_above is not None:
            check_range("risk.block_above", self.block_above, 0.0, 1.0)
        self._check_combination()

    @property
    def question(self) -> Question:
        """Which kind of risk this is."""
        if self.event_id:
            return Question.EVENT
        return Question.HORIZON if self.horizon else Question.ENTITY

    @property
    def title(self) -> str:
        """The name by which results and stored state know this risk."""
        return self.name or self.outcome

    @property
    def part_name(self) -> str:
        """The name under which the arrays of this risk are stored."""
        return f"risk:{self.title}"

    def asks(self, outcome_words: str | None = None) -> str:
        """What `p` is the chance of, such as "onset within 6 h"."""
        outcome = outcome_words or self.outcome
        return f"{outcome} within {span(self.horizon)}" if self.horizon else outcome

    def verdict_value(self, is_yes: bool) -> str:
        """A value of the outcome's column that this risk reads as yes, or as no."""
        if is_yes:
            return self.yes[0] if self.yes else "yes"
        return "no" if "no" not in map(str.lower, self.yes) else "other"

    def to_dict(self) -> dict[str, Any]:
        """Plain data. Defaults are left out, so that earlier releases can read a simple risk."""
        return {
            item.name: getattr(self, item.name)
            for item in dataclasses.fields(self)
            if item.name == "horizon" or getattr(self, item.name) != item.default
        }

    def _check_combination(self) -> None:
        if self.event_id and self.horizon:
            raise SettingsError(
                "a risk has either a horizon or an event_id. For verdicts on single events, say"
                " with --maturity (risk.maturity) how long they may take"
            )
        for name in () if self.event_id else self.to_dict().keys() & _OF_SINGLE_EVENTS:
            raise SettingsError(f"risk.{name} needs --event-id (risk.event_id), which names events")
        if self.delay and self.event_id:
            raise SettingsError("with risk.event_id, risk.maturity says how late a verdict may be")
        if self.maturity and self.keep:
            raise SettingsError("risk.keep is for a risk without a maturity; leave one of them out")
        if self.let_through and self.block_above is None:
            raise SettingsError("risk.let_through is a share of what risk.block_above would block")


def read_risks(given: Any) -> tuple[RiskSettings, ...]:
    """The setting `risk`, which is false, an outcome's column, a table, or a list of those."""
    if given is None or given is False:
        return ()
    tables = given if isinstance(given, list | tuple) else [given]
    risks = tuple(
        from_table(RiskSettings, {"outcome": table} if isinstance(table, str) else table, "risk.")
        for table in tables
    )
    if len(risks) > MAX_RISKS:
        raise SettingsError(f"there are {len(risks)} risks; the limit is {MAX_RISKS}")
    titles = [risk.title for risk in risks]
    for title in titles:
        if titles.count(title) > 1:
            raise SettingsError(f"two risks are called {title!r}; give each [[risk]] its own name")
    return risks


def are_named(risks: Sequence[RiskSettings]) -> bool:
    """Whether results list these risks by name, under `risks`."""
    return len(risks) > 1 or any(risk.name for risk in risks)


def _read_yes(given: Any) -> tuple[str, ...]:
    values = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(value, str | int | float) and as_text(value) for value in values):
        raise SettingsError(f"risk.yes must be a list of the values that mean yes, not {given!r}")
    return tuple(str(as_text(value)) for value in values)


def _read_monotone(given: Any) -> dict[str, str] | None:
    if given is not None and not isinstance(given, Mapping):
        raise SettingsError('risk.monotone must be a table such as { lactate = "up" }')
    for name, direction in (given or {}).items():
        check_choice(f"risk.monotone.{name}", direction, ("up", "down"))
    return dict(given) if given else None
