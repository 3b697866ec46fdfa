"""The `[graph]` table of the settings: how Granger graphs are fitted beside the stream."""

from dataclasses import dataclass

from streamcat.values.checks import check_choice, check_range


@dataclass(frozen=True, kw_only=True)
class GraphSettings:
    """What the stream retains for Granger graphs, and how they are refitted. 0 means never."""

    penalty: str = "l1"
    lags: int = 1
    retain_events: int = 200_000
    half_life_events: int = 0
    every_events: int = 100_000
    every_seconds: float = 600.0

    def __post_init__(self) -> None:
        check_choice("graph.penalty", self.penalty, ("l1", "group"))
        check_range("graph.lags", self.lags, 1, 16)
        check_range("graph.retain_events", self.retain_events, 1, 10**8)
        check_range("graph.half_life_events", self.half_life_events, 0, 10**12)
        check_range("graph.every_events", self.every_events, 0, 10**12)
        check_range("graph.every_seconds", self.every_seconds, 0.0, 1e9)
