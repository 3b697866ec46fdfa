"""More than one worker: local threads, Ray, failover, and what cannot be spread."""

import json
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import msgpack

from benchmarks.common import Table
from benchmarks.workload import FLAGS, one_core, replay_rate, stream, write_csv
from streamcat import Client
from streamcat.engine.engine import Engine
from streamcat.engine.settings import Settings
from streamcat.engine.shard import Shard
from streamcat.store.durable import open_state
from streamcat.store.journal import Journal
from streamcat.wire.columns import write_columns
from streamcat.wire.service import Service
from tests.support.namespace import why_unavailable
from tests.support.processes import ServeProcess
from tests.support.ray_lab import isolated, three_nodes


def run(quick: bool) -> list[Table]:
    events = 100_000 if quick else 10_000_000
    with tempfile.TemporaryDirectory(dir=".") as name:
        log = write_csv(stream(events), Path(name, "log.csv").absolute())
        rates = {
            f"`--workers {n}`": max(replay_rate(log, "--workers", n) for _ in range(2))
            for n in (1, 2)
        }
        failovers = []
        if reason := why_unavailable():
            print(f"Ray is left out: {reason}", file=sys.stderr)
        else:
            shorter = write_csv(stream(events // 3), log)
            found = json.loads(isolated("benchmarks.workers", str(shorter)).splitlines()[-1])
            rates, failovers = rates | found["rates"], found["failovers"]
        serial = _serial_costs(Path(name, "state"), events // 5)
    alone = next(iter(rates.values()))
    return [
        Table(
            "Workers",
            f"`streamcat replay` on {events:,} simulated events of 10,000 entities, with both cores"
            " available in every row. Ray is a three-node cluster on the same two cores, and a"
            " replay on it, of a third as many events, also writes the journal and checkpoints."
            " Local rows are the best of two.",
            ["Case", "Events a second", "Against one worker"],
            [[case, f"{rate:,.0f}", f"{rate / alone:.2f}×"] for case, rate in rates.items()],
        ),
        Table(
            "Failover",
            "A service with three actors and 10,000 entities takes 100 events every 10 ms, and one"
            " node's processes are killed. *Until recovered* runs from the kill to the first reply"
            " after the recovery.",
            ["Ray's health checks", "Until recovered", "Longest wait for a reply"],
            failovers,
        ),
        serial,
    ]


def _serial_costs(folder: Path, events: int) -> Table:
    """Times the parts of the service by wrapping them, on batches of 8,192."""
    spent = dict.fromkeys(("step", "append", "_merge"), 0.0)

    def timed(owner, method):
        original = getattr(owner, method)

        def wrapper(*arguments):
            start = time.perf_counter()
            answer = original(*arguments)
            spent[method] += time.perf_counter() - start
            return answer

        return mock.patch.object(owner, method, wrapper)

    batch, size = stream(2 * events), 8192
    parts = enumerate(range(0, len(batch), size), 1)
    messages = [
        msgpack.packb({"producer": "p", "seq": seq, "batch": write_columns(batch[i : i + size])})
        for seq, i in parts
    ]
    given = Settings(categorical=["x0"]).to_dict()
    with one_core(), open_state(folder, given) as state:
        service = Service(state, lambda _, reply: msgpack.packb(reply), 1e9)

        def serve(some) -> None:
            for message in some:
                service.receive("peer", message)
                service.flush()

        serve(messages[: len(messages) // 2])
        before, start = state.engine.position, time.perf_counter()
        with timed(Shard, "step"), timed(Journal, "append"), timed(Engine, "_merge"):
            serve(messages[len(messages) // 2 :])
        whole, counted = time.perf_counter() - start, state.engine.position - before
        start = time.perf_counter()
        state.checkpoint()
        saving = (time.perf_counter() - start) / state.engine.entities.total
    costs = {
        "Workers: scoring and learning": spent["step"],
        "Front door: decoding, routing, replies": whole - sum(spent.values()),
        "Journal: encoding and fsync": spent["append"],
        "Population merge": spent["_merge"],
    }
    rows = [
        [part, f"{s / counted * 1e6:.3f} µs an event", f"{counted / s:,.0f}"]
        for part, s in costs.items()
    ]
    return Table(
        "Where a service's time goes",
        "One categorical channel of 3 labels and 10,000 simulated entities, in batches of 8,192 on"
        " one core, without sockets. Only the first row is spread over workers.",
        ["Part", "Cost", "Most a second, if it ran alone"],
        [*rows, ["Checkpoint", f"{saving * 1e6:.1f} µs a changed entity", f"{1 / saving:,.0f}"]],
    )


def _failover(quick_failover: bool) -> list[str]:
    events = [{"entity": f"e{i}", "x0": "abc"[i % 3]} for i in range(10_000)]
    with (
        tempfile.TemporaryDirectory() as name,
        three_nodes(quick_failover) as (cluster, others),
        ServeProcess(Path(name), *FLAGS[2:], "--ray", cluster.address) as service,
        Client(service.endpoint, timeout=300) as client,
    ):
        client.score_many(events)
        killed, longest = time.perf_counter(), 0.0
        cluster.remove_node(others[0], allow_graceful=False)
        while time.perf_counter() - killed < 120:
            start = time.perf_counter()
            client.score_many(events[:100])
            longest = max(longest, time.perf_counter() - start)
            if client.stats()["failovers"]:
                return [f"{time.perf_counter() - killed:.1f} s", f"{longest:.1f} s"]
            time.sleep(0.01)
    raise RuntimeError("the service never noticed the loss")


if __name__ == "__main__":  # inside the namespace
    with three_nodes() as (lab, _):
        on_ray = {
            f"`--ray`, `--workers {n}`": replay_rate(
                Path(sys.argv[1]), "--ray", lab.address, "--workers", n
            )
            for n in (1, 2)
        }
    checks = {"Ray's defaults": False, "As in [cluster.md](cluster.md)": True}
    times = [[name, *_failover(tuned)] for name, tuned in checks.items()]
    print(json.dumps({"rates": on_ray, "failovers": times}))
