"""A service's archive, read as a log by the commands."""

import json

from streamcat import Client
from streamcat.cli.main import main
from tests.support.processes import ServeProcess


def test_a_replay_of_the_archive_gives_the_services_results_and_can_try_other_settings(tmp_path):
    archive, out = tmp_path / "archive", tmp_path / "out.jsonl"
    events = [{"entity": f"p{i % 2}", "time": 99 - i, "x": "abc"[i % 3]} for i in range(12)]
    with ServeProcess(tmp_path, "--categorical=x", "--seed=5", f"--archive={archive}") as service:
        with Client(service.endpoint, timeout=400) as client:
            served = client.score_many(events[:8])
            client.close("p0")
            served += client.score_many(events[8:])
        assert service.stop() == 0

    def replayed(*flags):
        assert not main(["replay", str(archive), f"--out={out}", "--no-graph", *flags])
        return list(map(json.loads, out.read_text().splitlines()))

    assert replayed() == served
    reseeded = replayed("--seed=6")
    assert [result["n"] for result in reseeded] == [result["n"] for result in served]
    assert reseeded != served
    assert main(["replay", str(archive), "--categorical=y"]) == 2
