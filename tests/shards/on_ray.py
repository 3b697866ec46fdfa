"""Shards as Ray's actors. `test_ray.py` runs this module in a namespace with only loopback."""

import json
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

from streamcat import Client
from streamcat.cli.main import main
from streamcat.shards import run
from tests.logs.test_guess import as_csv
from tests.shards.test_replay import RISK, InThisProcess, simulate
from tests.support.ray_lab import three_nodes
from tests.support.shards import ShardedService, omens


def compare(folder: Path) -> dict:
    (log := folder / "log.csv").write_text(as_csv(simulate(3000)))

    def replay(name, *flags):
        common = [str(log), "--entity=id", "--time=t", *RISK, "--shards=3", "--no-graph"]
        with redirect_stdout(sys.stderr):
            return main(["replay", *common, f"--out={folder / name}", *flags])

    def lose_nodes_midway(*arguments, rounds=run.rounds):
        for number, one in enumerate(rounds(*arguments)):
            for node in others if number == 4 else ():
                cluster.remove_node(node)
            yield one

    with mock.patch.object(run, "Processes", InThisProcess):
        codes = [replay("local.jsonl")]
    with three_nodes() as (cluster, others):
        codes.append(replay("ray.jsonl", f"--ray={cluster.address}"))
        served = serve_through_the_loss_of_a_node(folder, cluster, others.pop())
        with mock.patch.object(run, "rounds", lose_nodes_midway):
            codes.append(replay("lost.jsonl", f"--ray={cluster.address}"))
    identical = (folder / "local.jsonl").read_bytes() == (folder / "ray.jsonl").read_bytes()
    partial = (folder / "lost.jsonl").exists()
    return {"codes": codes, "identical": identical, "partial": partial, **served}


def serve_through_the_loss_of_a_node(folder: Path, cluster, node) -> dict:
    """Each node has a shard, and all see the same disk."""
    events, counts = omens(3000), []
    flags = *RISK, f"--ray={cluster.address}", "--bind=tcp://127.0.0.1:*"
    with (
        ShardedService(folder / "served", str(folder), 3, *flags) as service,
        Client(service.listening()["bind"], timeout=200) as client,
    ):
        for start in range(0, 3000, 200):
            replies = client._events(events[start : start + 200])
            if start == 1400:
                cluster.remove_node(node)
            counts.append({result["n"] for result in replies.result()})
        position, status = client.stats()["position"], service.stop()
        restarts = service.log().count("is started again")
    return {"once": counts == [{n} for n in range(1, 16)], "served": [position, restarts, status]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(compare(Path(scratch))))
