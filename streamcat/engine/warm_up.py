"""Loading or compiling every kernel before the first real event."""

from streamcat.channels.registry import KINDS
from streamcat.engine.engine import Engine
from streamcat.engine.graph import refit
from streamcat.engine.settings import Settings
from streamcat.values.events import batch_from_events


def warm_up(settings: Settings, graph: bool = True) -> None:
    """Run a throwaway engine that has two channels of each kind in use."""
    table = settings.to_dict() | {"alerts": {}, "valid": {}, "graph": {"retain_events": 64}}
    for kind in KINDS.keys() & table.keys():
        named = table[kind]
        table[kind] = dict([*named.items()][:2]) if isinstance(named, dict) else named[:2]
    table["offers"] = {c: own for c, own in table["offers"].items() if c in table["categorical"]}
    small = Settings.from_dict(table)
    names = [item.name for item in small.inputs]
    events = [
        {"entity": i // 32, "channels": dict.fromkeys(names, i // 8 % 2 * 9)} for i in range(64)
    ]
    engine, batch = Engine(small), batch_from_events(events, small.inputs)[0]
    engine.step(batch)
    engine.peek(batch[:1])
    if graph:
        refit(engine.retained(), settings.graph)
