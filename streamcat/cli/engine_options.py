"""The flags that say where the engine runs. They never change a result."""

import argparse
from collections.abc import Callable
from typing import Any

from streamcat.cluster.extra import importing_ray
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.store.budget import Budget
from streamcat.store.opening import MAX_ENTITIES


def add_engine_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the workers and the memory limit."""
    add = parser.add_argument_group("resources").add_argument
    add("--workers", type=int, metavar="N", help="cores or Ray actors to use (default 1)")
    add("--ray", metavar="ADDRESS", help="run the workers on this Ray cluster")
    add(
        "--memory",
        metavar="SIZE",
        help="the most to use, such as 800MB (default: half the machine, or 80%% of a container)",
    )
    add(
        "--max-entities",
        type=int,
        metavar="N",
        help=f"kept in memory; idle ones wait on disk (default {MAX_ENTITIES:,})",
    )


def add_change_argument(add: Callable[..., object]) -> None:
    """Add `--change-settings`, through a parser's `add_argument`."""
    add(
        "--change-settings",
        action="store_true",
        help="let the stored state adopt these settings; what stays keeps what it has learned",
    )


def engine_options(
    workers: int | None, ray: str | None, max_entities: int | None, memory: str | None
) -> dict[str, Any]:
    """The keywords of `open_state`."""
    limit = MAX_ENTITIES if max_entities is None else max_entities
    return {"budget": Budget.of(memory), "pool": _pool(workers, ray), "max_entities": limit}


def _pool(workers: int | None, address: str | None) -> Pool:
    if address is None:
        return ThreadPool(1 if workers is None else workers)
    with importing_ray():
        from streamcat.cluster.actors import RayPool
    return RayPool(address, workers)
