"""A kind of channel that the package has never heard of works at every door."""

import csv
import json
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from streamcat import Client, Engine
from streamcat.channels.fields import SCORES, Field, Shape
from streamcat.channels.kind import Kind, Trigger
from streamcat.channels.part import SCORE
from streamcat.channels.registry import KINDS
from streamcat.channels.signals import report, report_trigger
from streamcat.cli.main import main
from streamcat.kernels.jit import hot
from streamcat.kernels.program import Call
from streamcat.kernels.sums import BINS, add_float, float_total
from streamcat.store.opening import open_state
from streamcat.values.rules import Rule
from streamcat.wire.server import Listening, open_server


@hot
def toss(count, tosses, everyone, added, losses, events, values, mean, heads, writer):
    for e in range(count):
        if np.isnan(values[e]):
            continue
        own, side = tosses[events.row[e]], int(values[e])
        share = (everyone[1] + 1.0) / (everyone[0] + everyone[1] + 2.0)
        chance = (own[1] + share) / (own[0] + own[1] + 1.0)
        p = chance if side else 1.0 - chance
        report(writer, e, p, p if p < 0.5 else 1.0, 1.0, side)
        add_float(losses[side], -np.log(p))
        own[side] += 1
        added[side] += 1
        mean[e], heads[e] = (own[1] + share) / (own[0] + own[1] + 1.0), own[1]
        report_trigger(writer, e, 0, mean[e] / 0.9, 0.0)


class Coin(Kind):
    """Each entity's share of heads, shrunk toward everyone's."""

    setting = results = "coin"
    flag_help = ("A,B", "channels that hold 0 or 1")
    rule = Rule(whole=True, valid=(0, 1))
    fields = (
        Field("value", Shape.WHOLE),
        *SCORES,
        Field("next.mean", source="mean"),
        Field("heads", Shape.WHOLE),
    )

    def new_population(self):
        return {"tosses": np.zeros(2)}

    def state_layout(self, population):
        return {"tosses": (np.int64, (2,))}

    def statistics_layout(self, population):
        return {"tosses": (np.int64, (2,)), SCORE + "losses": (np.int64, (2, BINS))}

    def output_layout(self, population):
        return {"mean": (np.float64, ()), "heads": (np.int64, ())}

    def calls(self, arrays):
        tosses = [group["tosses"] for group in arrays[:3]]
        given = (arrays.statistics[SCORE + "losses"], arrays.events, arrays.inputs["value"])
        out = (arrays.outputs["mean"], arrays.outputs["heads"], arrays.writer)
        return [Call(toss, (*tosses, *given, *out))]

    def merge(self, population, statistics):
        population["tosses"] += statistics["tosses"]

    def triggers(self):
        return [Trigger(self.channel.name, "loaded")]

    def explain(self, trigger, results, row, former):
        return f"{self.channel.name} has shown {results.heads[row]} heads."

    def code_names(self, front):
        return ["tails", "heads"]

    def describe(self, entity, front):
        return {"heads": int(entity["tosses"][1])}

    def summary(self, sums, front):
        events = int(front.population["tosses"].sum())
        loss = float(float_total(sums["losses"]).sum()) / max(events, 1)
        models = {"served": {"log_loss": loss, "baseline": False}}
        models["fair"] = {"log_loss": np.log(2), "baseline": True}
        return {"kind": "coin", "events": events, "models": models}


FLAGS = ["--entity", "who", "--coin", "side", "--categorical", "hand"]
SETTINGS = {"coin": ["side"], "categorical": ["hand"]}


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """The results of log.csv, scored one event at a time."""
    monkeypatch.setitem(KINDS, "coin", Coin)
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [
        [f"e{who}", "" if rng.random() < 0.1 else int(rng.random() < who / 3), "LR"[who % 2]]
        for who in rng.integers(4, size=400)
    ]
    with open("log.csv", "w", newline="") as file:
        csv.writer(file).writerows([["who", "side", "hand"], *rows])
    engine = Engine(**SETTINGS)
    return [engine.score(who, {"side": side, "hand": hand}) for who, side, hand in rows]


def test_its_results_alerts_and_values(expected):
    loaded = [r for r in expected if any(alert["kind"] == "loaded" for alert in r["alerts"])]
    assert "e3" in {result["entity"] for result in loaded} <= {"e2", "e3"}
    assert loaded[0]["alerts"][-1]["reason"].startswith("side has shown")
    engine = Engine(**SETTINGS)
    first = {"value": 1, "p": 0.5, "surprise": np.log(2), "tail": 1.0, "next": {"mean": 0.75}}
    assert engine.score("e", {"side": 1})["channels"] == {"side": first | {"heads": 1}}
    assert "outside the valid range" in engine.score("e", {"side": 2})["problems"][0]["reason"]


def test_replay_into_every_format(expected, capsys):
    for out in ("out.jsonl", "out.csv", "out.parquet"):
        assert (
            main(["replay", "log.csv", *FLAGS, "--out", out, "--report", "report.html", "--tables"])
            == 0
        )
    assert list(map(json.loads, Path("out.jsonl").read_text().splitlines())) == expected
    means = [r["channels"]["side"]["next"]["mean"] for r in expected if "side" in r["channels"]]
    assert pq.read_table("out.parquet")["side.next_mean"].drop_null().to_pylist() == means
    with open("out.csv", newline="") as file:
        cells = [row["side.next_mean"] for row in csv.DictReader(file)]
    assert [float(cell) for cell in cells if cell] == means
    assert "fair (baseline)" in capsys.readouterr().out
    assert "fair" in Path("report.html").read_text()


@contextmanager
def serving(settings):
    started, servers = threading.Event(), []

    def run():
        with (
            open_state(Path("state"), settings) as state,
            open_server(state, Listening(bind="tcp://127.0.0.1:*")) as server,
        ):
            servers.append(server)
            started.set()
            server.run()

    thread = threading.Thread(target=run)
    thread.start()
    assert started.wait(300)
    try:
        yield servers[0].service.endpoints["bind"]
    finally:
        servers[0].stop()
        thread.join()


def test_the_service_and_a_restart(expected):
    header, *rows = Path("log.csv").read_text().splitlines()
    Path("first.csv").write_text("\n".join([header, *rows[:300]]))
    with serving(SETTINGS) as endpoint:
        assert (
            main(["send", "first.csv", *FLAGS, "--connect", endpoint, "--out", "sent.jsonl"]) == 0
        )
    results = list(map(json.loads, Path("sent.jsonl").read_text().splitlines()))
    with serving({}) as endpoint, Client(endpoint) as client:
        for who, side, hand in csv.reader(rows[300:]):
            results.append(client.score(who, {"side": side, "hand": hand}))
        heads = sum(row.startswith("e3,1") for row in rows)
        assert client.state("e3")["channels"]["side"] == {"heads": heads}
    assert results == expected
