"""Loading or compiling the kernels that some settings need, before the first real event."""

from collections.abc import Callable
from functools import partial

import numpy as np

from streamcat.channels.layout import zeros
from streamcat.channels.part import Part
from streamcat.channels.registry import KINDS
from streamcat.config.channel import VERDICT_TIME
from streamcat.config.graph import GraphSettings
from streamcat.engine.core import EngineCore
from streamcat.engine.graph import refit
from streamcat.engine.history import Retained
from streamcat.engine.lookup import FEWEST_NAMES, Lookup
from streamcat.engine.model import Model
from streamcat.engine.settings import Settings
from streamcat.engine.shard import Shard
from streamcat.granger.problem import Problem
from streamcat.granger.quadratic import hessian
from streamcat.kernels.program import Program
from streamcat.kernels.turns import BatchRunner, Columns, Turns
from streamcat.risk.preloading import preload_additive, preload_trees
from streamcat.values.events import batch_from_events

Tasks = dict[str, Callable[[], object]]


def warm_up(settings: Settings, graph: bool = True) -> None:
    """Run a throwaway engine."""
    small = _two_of_each(settings)
    names = [item.name for item in small.inputs if item.name != VERDICT_TIME]
    events = [
        {"entity": i // 32, "channels": dict.fromkeys(names, i // 8 % 2 * 9)} for i in range(64)
    ]
    engine, batch = EngineCore(small), batch_from_events(events, small.inputs)[0]
    engine.step(batch)
    engine.peek(batch[:1])
    engine.entities.evict_all()
    _move_rows()
    if graph and settings.channels:
        _fit_a_graph(settings.graph)
        codes = np.array([1, 2], np.uint16)
        problem = Problem.of(codes.reshape(2, 1), codes, np.ones(2))
        hessian(problem.packed, problem.zeros() + 1.0)  # only the graph of many events comes to it


def tasks(settings: Settings, graph: bool = True) -> Tasks:
    """Nearly all of the compiling, by name, in pieces that different processes can do."""
    model = Model(_two_of_each(settings), details=False)
    shard = Shard(model)
    shard.publish({name: part.new_population() for name, part in model.parts.items()})
    found: Tasks = (
        {"graph": partial(_fit_a_graph, settings.graph)} if graph and settings.channels else {}
    )
    for signature in shard.runner(remember=True).program.signatures():
        found[f"{signature.kernel.__module__}.{signature.kernel.__name__}"] = signature.compile
    for part in model.kinds.values():
        found[f"merge of {' '.join(part.new_population())}"] = partial(_merge_once, part)
    if settings.risks:
        found["additive fit"] = preload_additive
    if any(risk.trees is not False for risk in settings.risks):
        found["fit of trees"] = preload_trees
    return found | {"rows": _move_rows}


def _two_of_each(settings: Settings) -> Settings:
    """Further channels of a kind need no further kernels."""
    table = settings.to_dict()
    kept = {kind: table[kind] for kind in KINDS.keys() & table.keys()}
    for kind, named in kept.items():
        kept[kind] = dict([*named.items()][:2]) if isinstance(named, dict) else named[:2]
    offers = list(table["offers"].values())[:1]
    rest = {
        "alerts": {},
        "valid": {},
        "graph": {"retain_events": 64},
        "frozen": False,
        "shadow": False,
    }
    rest["risk"] = [risk.to_dict() | {"exclude": (), "monotone": None} for risk in settings.risks]
    return Settings.from_dict(
        table | kept | rest | {"offers": dict(zip(kept["categorical"], offers, strict=False))}
    )


def _move_rows() -> None:
    """What only large batches need."""
    Lookup(1).find(["a"] * FEWEST_NAMES, {})
    none = Turns.of(np.zeros(0, np.int64), np.zeros(0, np.uint16), 1)
    BatchRunner(Program([]), 1, [], []).run(none, Columns([], []))


def _merge_once(part: Part) -> None:
    population = part.new_population()
    statistics = zeros(part.statistics_layout(population))
    with np.errstate(all="ignore"):
        part.merge(population, {name: sums + 1 for name, sums in statistics.items()})


def _fit_a_graph(settings: GraphSettings) -> None:
    events = np.arange(64)
    codes = np.column_stack([events // 8 % 2, events // 7 % 2]).astype(np.uint8)
    refit(Retained(["a", "b"], [["0", "1"]] * 2, codes, events // 32, None), settings)
