"""What `test_ray.py` runs inside the namespace. It prints what it found, as JSON."""

import json
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from streamcat import Client, Engine
from tests.support.everything import everything
from tests.support.processes import ServeProcess, streamcat
from tests.support.ray_lab import EXAMPLE, three_nodes
from tests.support.streams import as_events, mixed_batch

FLAGS = ["--categorical", "rhythm,item", "--count", "alarms", "--bins", "rate=60,100"]
FLAGS += ["--max-labels", "7"]
EVENTS = as_events(mixed_batch(9000, entities=60))


def replay_partitions(folder, address):
    """Partitions that overlap in time, with ties between them."""
    (folder / "log").mkdir()
    for part in range(4):
        rows = [
            {"entity": event["entity"], "t": i // 2 + 5 * part, **event["channels"]}
            for i, event in enumerate(EVENTS[part:100:4])
        ]
        pq.write_table(pa.Table.from_pylist(rows), folder / "log" / f"part-{part}.parquet")
    command = ["replay", folder / "log", "--entity", "entity", "--time", "t", *FLAGS]
    command += ["--out", "-", "--no-graph"]
    local, remote = streamcat(*command), streamcat(*command, "--ray", address, "--workers", 2)
    same_summary = local.stderr.splitlines()[-6:] == remote.stderr.splitlines()[-6:]
    return local.stdout == remote.stdout and same_summary


def with_more_channels():
    """The events with a measurement, a basket, offers and an outcome, and the flags for those."""
    events = []
    for event, more in zip(EVENTS, as_events(everything(len(EVENTS))), strict=True):
        given = more["channels"]
        added = {name: given[name] for name in ("weight", "brand", "price", "tier", "leaves")}
        events.append(event | {"channels": event["channels"] | added | {"bag": given["item"]}})
    flags = ["--categorical", "brand", "--measure", "weight", "--basket", "bag", "--timing"]
    flags += ["--offers", "brand=price", "--covariates", "tier"]
    return events, [*flags, "--risk", "leaves", "--horizon", "1m"]


def serve_through_a_loss(folder, cluster, victim):
    service, results, found = ServeProcess(folder), [], {}
    events, more = with_more_channels()

    def feed(stop, *where):
        example = ["--config", str(EXAMPLE / "settings.toml"), "--http", "0", *FLAGS, *more]
        service.arguments = [*example, "--checkpoint-seconds", "1", "--max-entities", "58", *where]
        with service, Client(service.endpoint, timeout=300) as client:
            # Those of the journal, which a start scores again.
            recovered = client.stats(scores=True)["channels"]["item"]["events"]
            while len(results) < stop:
                if len(results) == 3000:
                    cluster.remove_node(victim, allow_graceful=False)
                if len(results) == 4000:  # a dead node's actor keeps answering for a while
                    time.sleep(4)
                results.extend(client.score_many(events[len(results) : len(results) + 250]))
            stats = client.stats(scores=True)
            found["position"] = stats["position"]
            if stop == 5000:
                found["failovers"], found["edges"] = (
                    stats["failovers"],
                    len(client.refit()["edges"]),
                )
                found["scored"] = stats["channels"]["item"]["events"] - recovered

    feed(2750)  # the first events bring hundreds of merges, which are slow on a cluster
    feed(5000, "--ray", cluster.address, "--workers", "3")
    feed(9000, "--workers", "5")
    engine = Engine(
        categorical=["rhythm", "item", "brand"],
        count=["alarms"],
        bins={"rate": [60, 100]},
        measure=["weight"],
        basket=["bag"],
        offers={"brand": ["price"]},
        covariates=["tier"],
        timing=True,
        risk={"outcome": "leaves", "horizon": "1m"},
        max_labels=7,
    )
    found["risk"] = results[-1]["risk"]["p"]
    found["expected_scored"] = sum("item" in result["channels"] for result in results[2750:5000])
    return found | {"identical": results == engine.score_many(events)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, three_nodes() as (cluster, others):
        partitions = replay_partitions(Path(name), cluster.address)
        print(
            json.dumps(
                serve_through_a_loss(Path(name), cluster, others[0]) | {"partitions": partitions}
            )
        )
