"""The memory that cannot move to the disk, and whether `--memory` has room for it.

What the settings bound is counted at its largest, before the first event. What grows with the
traffic, which is the guards' lists and the catalogues of baskets, is counted as it is.
"""

import dataclasses
import logging
import math

from streamcat.channels.baskets.encoder import BasketEncoder
from streamcat.channels.labels.kind import Labels
from streamcat.channels.layout import size_of
from streamcat.config.risk import Question
from streamcat.engine.core import EngineCore
from streamcat.engine.model import Model
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError
from streamcat.store.budget import BARE_PROGRAM_BYTES, PROGRAM_BYTES, Budget

LEAST_ENTITIES = 16  # that are resident, however little room there is

_TREES_LEAST_BYTES = 600 * 10**6  # of `--memory`, below which a new state does without trees
_TREES_BYTES = 125 * 10**6  # for a fit and its examples, beyond the slack in `PROGRAM_BYTES`
_COPIES = 3.5  # of the population and its statistics, at a restart or a change of settings
_ITEM_BYTES = 200  # of a catalogue's name, its tag and their index

log = logging.getLogger(__name__)


def fitted(budget: Budget, settings: Settings, workers: int) -> Budget:
    """The budget with its shares cut to these settings. Refuses a stated one that is too small."""
    model, trees = _model_bytes(settings, workers), _TREES_BYTES * _has_trees(settings)
    needed = PROGRAM_BYTES + model + trees
    if needed > budget.total:
        remedies = ["fewer channels", "a lower --max-labels", *["risk.trees = false"] * bool(trees)]
        _refuse(
            budget,
            f"these settings can take {needed // 10**6 + 1:,} MB once every channel has listed its"
            f" labels, and --memory is {budget.total // 10**6:,} MB. Give more, or use"
            f" {', '.join(remedies[:-1])} or {remedies[-1]}",
        )
    room = max(budget.total - PROGRAM_BYTES - model, 0)
    pages = room // 5 if settings.risks else 0
    if any(risk.question == Question.EVENT for risk in settings.risks):  # every event waits there
        pages = min(pages + 200 * 10**6, int(0.57 * room))
    return dataclasses.replace(budget, reserved=model + trees + pages, pages=pages)


def check_grown(budget: Budget, engine: EngineCore) -> None:
    """Refuse a stored state that has already outgrown a stated budget."""
    grown = grown_bytes(engine)
    if (needed := BARE_PROGRAM_BYTES + sum(grown.values())) > budget.total:
        _refuse(
            budget,
            f"this state needs at least {needed // 10**6 + 1:,} MB, because of"
            f" {max(grown, key=grown.__getitem__)}, and --memory is {budget.total // 10**6:,} MB",
        )


def grown_bytes(engine: EngineCore) -> dict[str, int]:
    """What has grown with the traffic and cannot be evicted, by the words that name it."""
    grown = {"the entities that limits and silence watch": engine.guards.bytes}
    for name, front in engine.population.encoders.items():
        if isinstance(front, BasketEncoder):
            arrays = 3 * front.population["items"].nbytes  # with its statistics and its ledger
            words = f"the catalogue of {name.partition(':')[2]!r}"
            grown[words] = arrays + _ITEM_BYTES * len(front.catalogue.names)
    return grown


def without_trees_if_tight(settings: Settings, budget: Budget) -> Settings:
    """A new or upgraded state's settings, whose trees are off unless they fit or are asked for."""
    if all(risk.trees is not None for risk in settings.risks):
        return settings
    needed = max(PROGRAM_BYTES + _model_bytes(settings, 1) + _TREES_BYTES, _TREES_LEAST_BYTES)
    if budget.total >= needed:
        return settings
    log.warning(
        "the risk does without trees, which need a --memory of %d MB; to add them later, set"
        " risk.trees = true and pass --change-settings",
        math.ceil(needed / 10**6),
    )
    risks = [{"trees": False} | risk.to_dict() for risk in settings.risks]
    return Settings.from_dict(settings.to_dict() | {"risk": risks})


def _model_bytes(settings: Settings, workers: int) -> int:
    model = Model(settings, details=False)
    populations = {
        name: part.largest_population() if isinstance(part, Labels) else part.new_population()
        for name, part in model.parts.items()
    }
    population = sum(array.nbytes for own in populations.values() for array in own.values())
    statistics = sum(map(size_of, model.statistics_layouts(populations).values()))
    entity = sum(map(size_of, model.state_layouts(populations).values()))
    history = settings.graph.retain_events * (8 + 2 * len(settings.channels))
    further_workers = statistics * (workers if workers > 1 else 0)  # and their sum
    shared = _COPIES * (population + statistics) + 2 * history
    return int(shared + further_workers + 2 * LEAST_ENTITIES * entity)


def _has_trees(settings: Settings) -> bool:
    is_learning = settings.shadow or not settings.frozen
    return is_learning and any(risk.trees is not False for risk in settings.risks)


def _refuse(budget: Budget, why: str) -> None:
    if budget.is_stated:
        raise SettingsError(why)
    log.warning("%s", why)
