"""More than one worker: local threads, Ray, and failover."""

import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import Table
from benchmarks.workload import (
    WARD,
    WARD_FLAGS,
    replay_rate,
    stream,
    ward_rounds,
    write_csv,
)
from streamcat import Client
from streamcat import Engine as Local
from tests.support.namespace import why_unavailable
from tests.support.processes import ServeProcess
from tests.support.ray_lab import isolated, three_nodes
from tests.support.streams import as_events


def run(quick: bool) -> list[Table]:
    events = 100_000 if quick else 6_000_000
    with tempfile.TemporaryDirectory(dir=".") as name:
        log = write_csv(stream(events), Path(name, "log.csv").absolute())
        rounds = [
            [*(replay_rate(log, "--workers", n) for n in (1, 2)), _side_by_side(log)]
            for _ in range(2)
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
    alone = next(iter(rates.values()))
    return [
        Table(
            "Workers",
            f"`streamcat replay` on {events:,} simulated events of 10,000 entities, with both cores"
            " available in every row. Ray is a three-node cluster on the same two cores, and a"
            " replay on it, of a third as many events, also writes the journal and checkpoints."
            " Local rows are the best of two, in turns. The separate replays show what the two"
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
    ]


def _side_by_side(log: Path) -> float:
    with ThreadPoolExecutor(2) as threads:
        return sum(threads.map(replay_rate, [log, log]))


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
