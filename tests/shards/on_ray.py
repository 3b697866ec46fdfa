"""Shards as Ray's actors. `test_ray.py` runs this module in a namespace with only loopback."""

import json
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

from streamcat.cli.main import main
from streamcat.shards import run
from tests.logs.test_guess import as_csv
from tests.shards.test_replay import RISK, InThisProcess, simulate
from tests.support.ray_lab import three_nodes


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
        with mock.patch.object(run, "rounds", lose_nodes_midway):
            codes.append(replay("lost.jsonl", f"--ray={cluster.address}"))
    identical = (folder / "local.jsonl").read_bytes() == (folder / "ray.jsonl").read_bytes()
    return {"codes": codes, "identical": identical, "partial": (folder / "lost.jsonl").exists()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(compare(Path(scratch))))
