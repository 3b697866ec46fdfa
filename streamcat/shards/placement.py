"""Served shards on a Ray cluster, which places them and notices when a node is lost.

A shard's state is on a disk, so it may run only on a node that sees its directory. If its node is
lost, it waits until that node is back, or until another has the same disk.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamcat.cluster.actors import ACTOR_CPUS, join_cluster, ray
from streamcat.errors import ServiceError, StreamcatError
from streamcat.shards.child import Child, Report
from streamcat.store.directory import holds_state

_LOOK_SECONDS = 60.0  # for a node to say whether it has a directory

_Child: Any = ray.remote(num_cpus=ACTOR_CPUS)(Child)
_holds_state: Any = ray.remote(num_cpus=0)(holds_state)


class Placement:
    """Starts shards on the cluster at an address."""

    def __init__(self, address: str) -> None:
        self._has_joined = join_cluster(address)
        self.own_host: str = ray.util.get_node_ip_address()

    def start(
        self, shard: int, folder: Path, is_new: bool, module: str, order_for: Callable[[str], Any]
    ) -> "_Actor":
        """Start a `Child` on a node. `order_for` is given that node's address."""
        nodes = sorted((n for n in ray.nodes() if n["Alive"]), key=lambda node: node["NodeID"])
        turn = shard % len(nodes)
        nodes = nodes[turn:] + nodes[:turn]  # so that the shards are spread
        node = next((node for node in nodes if _sees(node, folder)), nodes[0] if is_new else None)
        if node is None:
            raise ServiceError(f"no node of the Ray cluster has {folder}")
        order = order_for(node["NodeManagerAddress"])
        return _Actor(_Child.options(max_concurrency=4, **_on(node)).remote(module, order))

    def close(self) -> None:
        """Leave the cluster."""
        if self._has_joined:
            ray.shutdown()


class _Actor:
    """See `Running`."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def next_report(self) -> Report | StreamcatError | None:
        report = None
        with suppress(ray.exceptions.RayError):
            report = ray.get(self._handle.next_report.remote())
        if report is None:
            ray.kill(self._handle)
        return report

    def signal(self, number: int) -> None:
        self._handle.signal.remote(number)


def _on(node: dict[str, Any]) -> dict[str, Any]:
    return {
        "scheduling_strategy": ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(
            node["NodeID"], soft=False
        )
    }


def _sees(node: dict[str, Any], folder: Path) -> bool:
    with suppress(ray.exceptions.RayError):
        return bool(
            ray.get(_holds_state.options(**_on(node)).remote(folder), timeout=_LOOK_SECONDS)
        )
    return False
