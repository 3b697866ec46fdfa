"""Loading or compiling every kernel before the first real event."""

import dataclasses

from streamcat.engine.engine import Engine
from streamcat.engine.graph import refit
from streamcat.engine.settings import AlertSettings, Settings
from streamcat.values.events import batch_from_events


def warm_up(settings: Settings, graph: bool = True) -> None:
    """Run a throwaway engine that has one channel of each kind in use."""
    small = dataclasses.replace(
        settings,
        categorical=["a", "b"] if len(settings.channels) > len(settings.count) else [],
        count=["c", "d"] if settings.count else [],
        bins={},
        alerts=AlertSettings(),
    )
    names = [channel.name for channel in small.channels]
    events = [{"entity": "e", **dict.fromkeys(names, i // 8 % 2 * 9)} for i in range(64)]
    engine = Engine(small)
    engine.step(batch_from_events(events, small.channels)[0])
    if graph:
        refit(engine.retained(), settings.graph)
