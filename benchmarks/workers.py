"""More than one worker: local threads, Ray, failover, and what cannot be spread."""

import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgpack

from benchmarks.common import Table, timed_calls
from benchmarks.workload import (
    WARD,
    WARD_FLAGS,
    one_core,
    replay_rate,
    stream,
    ward_rounds,
    write_csv,
)
from streamcat import Client
from streamcat import Engine as Local
from streamcat.engine.population import Population
from streamcat.engine.workers import Workers
from streamcat.store.journal import Journal
from streamcat.store.opening import open_state
from streamcat.values.batch import Batch
from streamcat.wire.columns import write_columns
from streamcat.wire.service import Service
from tests.support.namespace import why_unavailable
from tests.support.processes import ServeProcess
from tests.support.ray_lab import isolated, three_nodes
from tests.support.streams import as_events


def run(quick: bool) -> list[Table]:
    events = 100_000 if quick else 8_000_000
    with tempfile.TemporaryDirectory(dir=".") as name:
        log = write_csv(stream(events), Path(name, "log.csv").absolute())
        rounds = [
            [*(replay_rate(log, "--workers", n) for n in (1, 2)), _side_by_side(log)]
            for _ in range(3)
        ]
        cases = ("`--workers 1`", "`--workers 2`", "Two separate replays at once, together")
        rates = dict(zip(cases, map(max, *rounds), strict=True))
        failovers = []
        if reason := why_unavailable():
            print(f"Ray is left out: {reason}", file=sys.stderr)
        else:
            shorter = write_csv(stream(events // 3), log)
            found = json.loads(isolated("benchmarks.workers", str(shorter)).splitlines()[-1])
            rates, failovers = rates | found["rates"], found["failovers"]
        serial = _serial_costs(Path(name), events // 5)
    alone = next(iter(rates.values()))
    return [
        Table(
            "Workers",
            f"`streamcat replay` on {events:,} simulated events of 10,000 entities, with both cores"
            " available in every row. Ray is a three-node cluster on the same two cores, and a"
            " replay on it, of a third as many events, also writes the journal and checkpoints."
            " Local rows are the best of three, in turns. The separate replays show what the two"
            " cores can give.",
            ["Case", "Events a second", "Against one worker"],
            [[case, f"{rate:,.0f}", f"{rate / alone:.2f}×"] for case, rate in rates.items()],
        ),
        Table(
            "Failover",
            "Three actors serve a simulated ward of 1,000 beds, with measurements and a risk. It"
            " takes 100 events every 10 ms, and one node's processes are killed. *Until recovered*"
            " runs from the kill to the first reply after the recovery. Every result is then"
            " compared with a local engine's.",
            ["Ray's health checks", "Until recovered", "Longest wait for a reply", "Same results"],
            failovers,
        ),
        serial,
    ]


def _side_by_side(log: Path) -> float:
    with ThreadPoolExecutor(2) as threads:
        return sum(threads.map(replay_rate, [log, log]))


def _serial_costs(folder: Path, events: int) -> Table:
    plain = _costs(folder / "plain", {"categorical": ["x0"]}, stream(2 * events))
    of_ward = _costs(folder / "ward", WARD, ward_rounds(events // 2, 10_000))
    parts = ["Workers: scoring and learning", "Front door: decoding, routing, replies"]
    parts += ["Journal: encoding and fsync", "Population merge, with the risk's learning"]
    parts += ["Checkpoint, for each changed entity"]
    cells = ([f"{seconds * 1e6:.3g} µs" for seconds in costs] for costs in (plain, of_ward))
    return Table(
        "Where a service's time goes",
        "For each event of 10,000 simulated entities, in batches of 8,192 on one core, without"
        " sockets. The ward has four measurements, a label, a count, a covariate and a risk. Only"
        " the first row is spread over workers. The last includes the population, which weighs much"
        " among so few.",
        ["Part", "One channel of 3 labels", "A ward"],
        list(zip(parts, *cells, strict=True)),
    )


def _costs(folder: Path, given: dict, batch: Batch) -> list[float]:
    """The seconds that each part of a service takes for one event, in the table's order."""
    size = 8192
    parts = enumerate(range(0, len(batch), size), 1)
    messages = [
        msgpack.packb({"producer": "p", "seq": seq, "batch": write_columns(batch[i : i + size])})
        for seq, i in parts
    ]
    with one_core(), open_state(folder, given) as state:
        service = Service(state, lambda _, reply: msgpack.packb(reply), 1e9)

        def serve(some) -> None:
            for message in some:
                service.receive("peer", message)
                service.flush()

        serve(messages[: len(messages) // 2])
        before, start = state.engine.position, time.perf_counter()
        with (
            timed_calls(Workers, "step") as steps,
            timed_calls(Journal, "append") as appends,
            timed_calls(Population, "_merge") as merges,
            timed_calls(Workers, "begin_period") as handovers,
        ):
            serve(messages[len(messages) // 2 :])
        whole, counted = time.perf_counter() - start, state.engine.position - before
        start = time.perf_counter()
        state.checkpoint()
        saving = (time.perf_counter() - start) / state.engine.entities.total
    assert all((steps, appends, merges)), "the service no longer calls a method that is timed"
    front_door = whole - sum(steps + appends + merges + handovers)
    each = (sum(steps), front_door, sum(appends), sum(merges + handovers))
    return [*(seconds / counted for seconds in each), saving]


def _failover(quick_failover: bool) -> list[str]:
    events, history = as_events(ward_rounds(150_000, 1000)), 30_000
    with tempfile.TemporaryDirectory() as name, three_nodes(quick_failover) as (cluster, others):
        service = ServeProcess(Path(name), *WARD_FLAGS)
        with service, Client(service.endpoint, timeout=300) as client:  # early merges are many
            results = client.score_many(events[:history])
        service.arguments += ["--ray", cluster.address, "--workers", "3"]
        with service, Client(service.endpoint, timeout=300) as client:
            killed, longest = time.perf_counter(), 0.0
            cluster.remove_node(others[0], allow_graceful=False)
            while not client.stats()["failovers"]:
                assert len(results) < len(events), "the service never noticed the loss"
                time.sleep(0.01)
                start = time.perf_counter()
                results += client.score_many(events[len(results) : len(results) + 100])
                longest = max(longest, time.perf_counter() - start)
            recovered = time.perf_counter() - killed
            results += client.score_many(events[len(results) : len(results) + 2000])
    assert results[-1]["risk"]["p"] is not None
    same = results == Local(**WARD).score_many(events[: len(results)])
    return [
        f"{recovered:.1f} s",
        f"{longest:.1f} s",
        f"{'all' if same else 'not all'} {len(results):,}",
    ]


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
