"""One risk between served shards, through kills, changes of model and a takeover."""

import tempfile
import time

import numpy as np
from sklearn.metrics import roc_auc_score

from streamcat import Client
from streamcat.cli.main import main
from streamcat.store.budget import Budget
from streamcat.store.copies import open_copy
from streamcat.wire.routes import shard_of
from tests.logs.test_guess import as_csv
from tests.support.serving import eventually
from tests.support.shards import RISK, ShardedService, omens, sharded


def models(client, shards):
    """The model by which each shard would score now."""
    names = {shard_of(f"e{i}", shards): f"e{i}" for i in range(200)}
    return {client.peek(name, {"kind": "a"}, 1e5)["risk"].get("model") for name in names.values()}


def judged_and_learned(state, shards):
    """The events that the shards have judged, and those that the learner has counted."""
    judged = learned = 0
    for shard in reversed(range(shards)):
        with open_copy(state / f"shard-{shard}", Budget.of()) as copy:
            front = copy.engine.population.risks[0].front
            judged += front.events - len(front.waiting)
            learned = front.fitter.counts.yes + front.fitter.counts.no
    return judged, learned


def test_a_service_goes_on_from_a_replay_and_learns_each_lesson_once(tmp_path, capsys):
    events = omens(12_000)
    rows = [{"id": e["entity"], "t": e["time"], **e["channels"]} for e in events[:600]]
    (log := tmp_path / "log.csv").write_text(as_csv(rows))
    replay = [str(log), "--entity=id", "--time=t", *RISK, "--shards=2", "--no-graph"]
    assert main(["replay", *replay, f"--state={tmp_path / 'state'}"]) == 0

    with sharded(tmp_path, 2) as service, Client(service.endpoint) as client:
        results = []
        for start in range(600, 12_000, 200):
            results += client.score_many(events[start : start + 200])
            time.sleep(0.03)
            if start in (2000, 4000):
                service.signal_shard(start // 4000)
        assert [result["n"] for result in results[-200:]] == [60] * 200
        truth = [event["channels"]["bad"] for event in events[8200:]]
        risks = [result["risk"]["p"] for result in results[7400:-200]]
        for shard in (0, 1):
            own = np.array([shard_of(event["entity"], 2) == shard for event in events[8200:]])
            assert roc_auc_score(np.array(truth)[own], np.array(risks)[own]) > 0.78
        assert eventually(lambda: len(models(client, 2)) == 1)
        assert client.stats(scores=True)["risk"]["scored"] > 7000
        assert eventually(lambda: len(set(judged_and_learned(service.state, 2))) == 1, 60)

        # A shard's results follow from its own journal.
        before = [client.peek(f"e{i}", {"kind": "omen"}, 1e5) for i in range(20)]
        service.restart_shard(1)
        assert [client.peek(f"e{i}", {"kind": "omen"}, 1e5) for i in range(20)] == before

        connect, file = f"--connect={service.endpoint}", str(tmp_path / "model")
        (saved,) = models(client, 2)
        assert main(["model", "save", connect, f"--out={file}"]) == 0
        client.score_many(omens(4000, seed=1, first=12_000))
        assert eventually(lambda: len(now := models(client, 2)) == 1 and saved not in now)
        assert main(["model", "use", file, connect]) == 0
        assert models(client, 2) == {saved}
        assert main(["model", "undo", connect]) == 0
        assert saved not in models(client, 2)
        assert "keeps its model" not in capsys.readouterr().err


def test_a_standby_of_every_shard_takes_over(tmp_path):
    def is_in_sync():
        with Client(first.endpoint) as own:
            return own.stats()["standby"] == "in_sync"

    events = omens(6000)
    with tempfile.TemporaryDirectory() as sockets:
        first = ShardedService(tmp_path / "first", sockets, 2, *RISK)
        first.arguments += [f"--replicate={first.replicate}"]
        second = ShardedService(tmp_path / "second", sockets, 2, f"--follow={first.replicate}")
        with first, second, Client([first.endpoint, second.endpoint]) as client:
            assert eventually(is_in_sync, 60), first.log() + second.log()
            for start in range(0, 3000, 200):
                client.score_many(events[start : start + 200])
                time.sleep(0.05)
            assert eventually(lambda: len(now := models(client, 2)) == 1 and None not in now)
            alerts, learned = client.alerts(), models(client, 2)
            assert is_in_sync()
            first.kill()
            assert eventually(lambda: main(["promote", f"--connect={second.endpoint}"]) == 0)
            assert client.alerts()[: len(alerts)] == alerts
            assert [result["n"] for result in client.score_many(events[3000:])[-200:]] == [30] * 200
            assert eventually(lambda: len(now := models(client, 2)) == 1 and now != learned)
