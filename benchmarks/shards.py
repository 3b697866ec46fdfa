"""What shards gain in speed, lose in accuracy, and cannot spread."""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.metrics import average_precision_score

from benchmarks import payments
from benchmarks.common import Table, cpu_seconds, data
from benchmarks.evidence import Study, streamcat, write_settings
from benchmarks.workload import WARD, WARD_FLAGS, feed, ward_rounds
from streamcat import Client
from streamcat.engine.codec import pack, unpack
from streamcat.store.member import Place, Sealed
from streamcat.store.opening import open_state
from streamcat.values.batch import Batch, Text
from streamcat.wire.columns import write_columns
from streamcat.wire.connection import Connection
from streamcat.wire.routes import shard_of
from streamcat.wire.security import ClientKeys
from tests.support import processes
from tests.support.ray_lab import isolated, three_nodes
from tests.support.serving import eventually
from tests.support.shards import ShardedService

_BEDS = 20_000
_COLUMNS = ("--entity=entity", "--time=time")
_WORKS = (WARD_FLAGS[: WARD_FLAGS.index("--covariates")], WARD_FLAGS)


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory(dir=".") as name:  # on a real disk, which /tmp may not be
        folder, events = Path(name).absolute(), 20_000 if quick else 2_000_000
        ward = ward_rounds(events, _BEDS)
        speed, served = _speed(folder, ward, quick), _served(folder, ward[: events // 2])
        return [_accuracy(folder, quick), speed, _learner(ward), served]


def _write(batch: Batch, path: Path) -> Path:
    columns = {"entity": batch.entity, "time": batch.time, **batch.channels}
    plain = {
        n: pa.array(c.values).take(c.codes) if isinstance(c, Text) else c
        for n, c in columns.items()
    }
    pq.write_table(pa.table(plain), path)
    return path


def _accuracy(folder: Path, quick: bool) -> Table:
    sepsis = Study("sepsis", quick, folder)
    log = pd.read_csv(data("payments_simulated.csv.gz"), nrows=100_000 if quick else None)
    with_bursts = payments.with_bursts(log)
    entity, given = payments.LOGS["payments_simulated"]
    given = {"entity": entity, "time": "time", **given, "log": {"verdict_time": "verdict_time"}}

    def risks(rows: pd.DataFrame, flags: list[str], **more: object) -> pd.DataFrame:
        rows.to_parquet(path := folder / "payments.parquet", index=False)
        config, out = write_settings(folder / "payments.toml", given | more), folder / "out.parquet"
        streamcat("replay", path, "--config", config, "--out", out, "--json", *flags)
        return pd.read_parquet(out, columns=["risk.p", "alerts"])

    rows = []
    for title, flags in {"One engine": [], "16 shards": [f"--shards={2 if quick else 16}"]}.items():
        later = sepsis.evaluate("--by=half", *flags)["by"]["half"]["later"]["risk"]
        p, half = risks(log, flags)["risk.p"].fillna(0.0), slice(len(log) // 2, None)
        alerts = risks(with_bursts, flags, alerts={"risk_per_1000": 10})["alerts"]
        bursts = payments.bursts_alerted(with_bursts, alerts.str.len().fillna(0).to_numpy() > 0)
        shop = "--entity=customer", "--time=time", "--basket=item", "--no-graph", "--json"
        baskets = streamcat("replay", data("baskets_retail.csv.gz"), *shop, *flags)[0]
        figures = (
            later["auroc"]["value"],
            average_precision_score(log["fraud"][half], p[half]),
            baskets["channels"]["item"]["models"]["served"]["recall_at_10"],
        )
        rows.append([title, *(f"{x:.3f}" for x in figures), "{:.0%}, {:.0%}".format(*bursts)])
    return Table(
        "What shards lose",
        "Replays, judged as in the sections above. The baskets are all of `baskets_retail`.",
        [
            "Case",
            "Sepsis, AUROC",
            "Payments, AP",
            "Baskets, Recall@10",
            "Bursts, and their payments",
        ],
        rows,
    )


def _speed(folder: Path, ward: Batch, quick: bool) -> Table:
    logs = [_write(ward, folder / "ward.parquet"), _write(ward[:100], folder / "tiny.parquet")]
    cases = {"One engine": [_measure(logs, *work) for work in _WORKS]}
    for shards in (2,) if quick else (2, 16):
        cases[f"`--shards {shards}`"] = [_measure(logs, *w, f"--shards={shards}") for w in _WORKS]
    if not quick:
        printed = isolated(__name__, *map(str, logs)).splitlines()[-1]
        cases["`--shards 2 --ray`"] = [(seconds, 0.0) for seconds in json.loads(printed)]

    def cell(seconds: float, cpu: float, alone: float) -> str:
        cost = f", {cpu / len(ward) * 1e6:.1f} µs" * bool(cpu)
        return f"{len(ward) / seconds:,.0f} ({alone / seconds:.2f}×){cost}"

    return Table(
        "The speed of shards",
        f"`replay` of {len(ward):,} events of a simulated ward of {_BEDS:,} beds on two cores, less"
        " a replay of 100 events. Each cell has the events a second, and all processes' CPU for an"
        " event. One engine fits its trees on the second core. Ray has three nodes on"
        " the same cores.",
        ["Case", "Without a risk", "With a risk"],
        [
            [
                name,
                *(
                    cell(*own, alone[0])
                    for own, alone in zip(found, cases["One engine"], strict=True)
                ),
            ]
            for name, found in cases.items()
        ],
    )


def _measure(logs: Sequence[Path | str], *flags: str) -> tuple[float, float]:
    """The seconds, and those of CPU, that the first log takes beyond the second."""
    summaries = []

    def replay(log: Path | str) -> None:
        summaries.append(streamcat("replay", log, *_COLUMNS, "--no-graph", "--json", *flags)[0])

    whole, start = (cpu_seconds(partial(replay, log)) for log in logs)
    return summaries[0]["seconds"] - summaries[1]["seconds"], whole - start


def _learner(ward: Batch) -> Table:
    """One shard's lesson stands for each of the 16."""
    shards, rows, start = 16, [], len(ward) // 8
    with (
        open_state(None, WARD, place=Place(1, shards)) as shard,
        open_state(None, WARD, place=Place(0, shards)) as learner,
    ):
        for size in (start, len(ward) // 200, len(ward) // 20, len(ward) // 2):
            feed(shard.engine, ward[shard.engine.position :][:size])
            sealed = pack(Sealed(len(rows) + 1, shard.engine.position, shard.member.lessons()))
            began = time.thread_time()
            for other in range(shards):
                learner.member.take(other, "", Sealed.from_plain(unpack(sealed)))
            seconds = time.thread_time() - began
            shard.member.adopt(learner.member.learned([]))
            rows.append(
                [f"{shards * size:,}", f"{shards * len(sealed) / 1e6:.1f} MB", f"{seconds:.2f} s"]
            )
    return Table(
        "The work that is not spread",
        "One exchange between 16 shards of that ward and their learner, without its trees.",
        ["Events since the last exchange", "Lessons", "The learner's CPU"],
        rows[1:],
    )


def _served(folder: Path, ward: Batch) -> Table:
    half = len(ward) // 2
    log = _write(ward[:half], folder / "first.parquet")
    with (
        tempfile.TemporaryDirectory() as sockets,
        ShardedService(folder / "served", sockets, 2, *WARD_FLAGS) as service,
        Client(service.endpoint) as client,
    ):
        gateway = psutil.Process(service.process.pid)
        parts = [gateway, *gateway.children()]

        def cost(work: Callable[[], object]) -> list[str]:
            before, began = [sum(own.cpu_times()[:2]) for own in parts], time.perf_counter()
            work()
            spent = np.subtract([sum(own.cpu_times()[:2]) for own in parts], before) / half * 1e6
            rate = half / (time.perf_counter() - began)
            return [f"{rate:,.0f} events/s", f"{spent[1:].sum():.1f} µs", f"{spent[0]:.2f} µs"]

        def without_routing() -> None:
            plain = Connection(service.endpoint, ClientKeys(None, None), 600)
            batches = (write_columns(ward[i : i + 4096]) for i in range(half, len(ward), 4096))
            for reply in [plain.submit("score", {"batch": batch}, len) for batch in batches]:
                reply.result()
            plain.close()

        send = "send", log, *_COLUMNS, f"--connect={service.endpoint}"
        rows = [["`send`, which routes", *cost(lambda: processes.streamcat(*send))]]
        rows.append(["Through the gateway", *cost(without_routing)])
        pauses = [_pause(service, client, shard) for shard in (1, 0)]
        assert eventually(lambda: all(client.stats()["shards"]))
        assert (position := client.stats()["position"]) == len(ward) + 2, position
    return Table(
        "Served shards",
        f"Two shards take {half:,} events of that ward each way. A shard that was then killed"
        f" answered again after {pauses[0]:.1f} s, and the learner after {pauses[1]:.1f} s.",
        ["Way", "Rate", "The shards' CPU an event", "The gateway's"],
        rows,
    )


def _pause(service: ShardedService, client: Client, shard: int) -> float:
    entity, began = (
        next(n for n in map(str, range(99)) if shard_of(n, 2) == shard),
        time.perf_counter(),
    )
    service.signal_shard(shard)
    client.score(entity, {"pulse": 80})
    return time.perf_counter() - began


if __name__ == "__main__":  # inside the namespace that `isolated` makes
    with three_nodes() as (cluster, _):
        flags = "--shards=2", f"--ray={cluster.address}"
        print(json.dumps([_measure(sys.argv[1:], *work, *flags)[0] for work in _WORKS]))
