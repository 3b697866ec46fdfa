"""Keeping the fit of a graph within its share of the memory."""

import logging

from streamcat.engine.core import EngineCore
from streamcat.engine.history import Retained
from streamcat.engine.pool import ThreadPool
from streamcat.errors import SettingsError

# The peak of one target's fit, as measured on random labels, which make the most patterns.
_EVENT_BYTES = 100
_SOURCE_BYTES = 28  # for each event, channel and lag
_CELL_BYTES = 160  # for each pair of a source's label and a target's
_LEAST_EVENTS = 1000

log = logging.getLogger(__name__)


def within(retained: Retained, engine: EngineCore, most_bytes: int) -> Retained:
    """The latest of these events whose fit takes no more than `most_bytes`."""
    lags, labels = engine.settings.graph.lags, list(map(len, retained.labels))
    at_once = min(engine.pool.size, len(labels)) if isinstance(engine.pool, ThreadPool) else 1
    tables = _CELL_BYTES * lags * sum(labels) * max(labels)
    most = (most_bytes // at_once - tables) // (_EVENT_BYTES + _SOURCE_BYTES * lags * len(labels))
    if most >= len(retained.codes):
        return retained
    if most < _LEAST_EVENTS:
        raise SettingsError("its tables need more --memory, or fewer graph.lags or --max-labels")
    log.info("--memory has room to fit the graph to the latest %d events", most)
    weights = None if retained.weights is None else retained.weights[-most:]
    return retained._replace(
        codes=retained.codes[-most:], entity=retained.entity[-most:], weights=weights
    )
