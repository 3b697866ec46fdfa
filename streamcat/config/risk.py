"""The `[risk]` table of the settings: the outcome whose chance is learned."""

from dataclasses import dataclass
from typing import Any

from streamcat.errors import SettingsError
from streamcat.values.durations import read_duration


@dataclass(frozen=True, kw_only=True)
class RiskSettings:
    """The outcome whose chance is learned. Without a horizon it is one verdict per entity."""

    outcome: str
    horizon: Any = None  # kept in seconds

    def __post_init__(self) -> None:
        if not (isinstance(self.outcome, str) and self.outcome):
            raise SettingsError(f"risk.outcome must name a column, not {self.outcome!r}")
        if self.horizon is not None:
            object.__setattr__(self, "horizon", read_duration("risk.horizon", self.horizon))
