"""Verdicts and late rows reach the engine alike from one table, from two, and from a feed."""

import json
import random

import pytest

from streamcat import Engine
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.formats.messages import MessageReader
from streamcat.logs import LogFormat
from streamcat.values.events import batch_from_checked
from tests.logs.test_guess import as_csv

RISK = {"outcome": "fraud", "event_id": "payment", "maturity": "1d", "trees": False}
SETTINGS = {"parties": ["terminal"], "amount": "amount", "risk": RISK}
TOML = """entity = "card"\ntime = "time"\nparties = ["terminal"]\namount = "amount"
risk = {outcome = "fraud", event_id = "payment", maturity = "1d", trees = false}\n"""


def simulate():
    """Payments, and the chargebacks on them, which never come at a payment's time."""
    rng, payments, chargebacks = random.Random(0), [], []
    for i in range(2500):
        is_fraud = rng.random() < 0.06
        row = {"payment": f"t{i}", "card": f"c{rng.randrange(60)}", "time": 1710316800 + 200 * i}
        amount = round(rng.uniform(5, 80) * (1 + 4 * is_fraud), 2)
        payments.append(row | {"terminal": f"m{rng.randrange(25)}", "amount": amount})
        chargebacks += [row | {"time": row["time"] + 4001, "amount": amount}] * is_fraud
    return payments, chargebacks


PAYMENTS, CHARGEBACKS = simulate()
VERDICTS = [{k: row[k] for k in ("payment", "card", "time")} | {"fraud": 1} for row in CHARGEBACKS]
STREAM = sorted([*PAYMENTS, *VERDICTS], key=lambda row: row["time"])


@pytest.fixture(scope="module")
def truth():
    """Each payment's risk, from an engine that is told everything as it happens."""
    results = Engine(**SETTINGS).score_many(
        {"entity": row["card"], **{key: row[key] for key in row.keys() - {"card"}}}
        for row in STREAM
    )
    risks = [r["risk"]["p"] for r, row in zip(results, STREAM, strict=True) if "amount" in row]
    assert len(set(risks)) > 1000
    return risks


@pytest.fixture
def replay(tmp_path):
    def replay(config, files, *flags):
        for name, rows in files.items():
            (tmp_path / name).write_text(as_csv(rows))
        (tmp_path / "s.toml").write_text(config)
        out, flags = tmp_path / "out.jsonl", [flag.replace("HERE", str(tmp_path)) for flag in flags]
        assert not main(
            ["replay", f"--config={tmp_path}/s.toml", f"--out={out}", "--no-graph", *flags]
        )
        return list(map(json.loads, out.read_text().splitlines()))

    return replay


def test_a_table_of_chargebacks_without_cards(replay, truth):
    config = (
        TOML + '[[source]]\npath = "p.csv"\n[[source]]\npath = "c.csv"\nconstants = {fraud = 1}'
    )
    bare = [{key: row[key] for key in ("payment", "time", "amount")} for row in CHARGEBACKS]
    results = replay(config, {"p.csv": PAYMENTS, "c.csv": bare})
    assert [
        r["risk"]["p"] for r, row in zip(results, STREAM, strict=True) if "amount" in row
    ] == truth


def with_own_verdicts():
    times = {row["payment"]: row["time"] for row in CHARGEBACKS}
    for row in PAYMENTS:
        yield row | {"fraud": int(row["payment"] in times), "told": times.get(row["payment"], "")}


def test_verdicts_on_their_own_rows_with_their_times(replay, truth):
    results = replay(
        TOML, {"p.csv": list(with_own_verdicts())}, "HERE/p.csv", "--verdict-time=told"
    )
    assert [result["risk"]["p"] for result in results] == truth


def test_a_feed_carries_verdicts_apart_or_on_their_own_messages(truth):
    engine = Engine(**SETTINGS)
    for rows, how in ((STREAM, {}), (list(with_own_verdicts()), {"verdict_time": "told"})):
        reader = MessageReader(engine.settings.inputs, LogFormat(entity="card", **how))
        messages = [reader.read(json.dumps(row).encode()) for row in rows]
        assert not any(message.problems for message in messages)
        batch = batch_from_checked([m.events[0] for m in messages], engine.settings.inputs)
        results = EngineCore(engine.settings).step(batch).to_dicts()
        assert [
            r["risk"]["p"] for r, row in zip(results, rows, strict=True) if "amount" in row
        ] == truth


def test_a_frozen_model_needs_no_verdicts(replay, tmp_path):
    engine = Engine(**SETTINGS)
    engine.score_many(
        {"entity": r["card"], **{k: r[k] for k in r.keys() - {"card"}}} for r in STREAM
    )
    engine.save_model(tmp_path / "model")
    for config, file in ((TOML, ["HERE/p.csv"]), (TOML + '[[source]]\npath = "p.csv"', [])):
        results = replay(config, {"p.csv": PAYMENTS}, *file, "--from-model=HERE/model", "--frozen")
        assert len({result["risk"]["model"] for result in results}) == 1


def test_the_settings_of_init_learn_the_verdicts(replay, tmp_path):
    rows = [
        {"verdict_time" if k == "told" else k: v for k, v in r.items()} for r in with_own_verdicts()
    ]
    (tmp_path / "p.csv").write_text(as_csv(rows))
    assert not main(["init", f"{tmp_path}/p.csv", f"--out={tmp_path}/init.toml"])
    results = replay((tmp_path / "init.toml").read_text(), {}, "HERE/p.csv")
    later = list(zip(results, rows, strict=True))[1500:]
    yes, no = ([r["risk"]["p"] for r, row in later if row["fraud"] == v] for v in (1, 0))
    assert sum(yes) / len(yes) > 5 * sum(no) / len(no)


def test_rows_in_the_order_of_their_arrival_give_what_a_service_would(replay):
    rng = random.Random(1)
    rows = [{"id": i % 7, "t": 60 * i, "x": rng.choice("abc"), "got": ""} for i in range(200)]
    for row in rng.sample(rows, 50):
        row["got"] = row["t"] + 1001
    arrived = sorted(rows, key=lambda row: row["got"] or row["t"])
    events = ({"entity": row["id"], "time": row["t"], "x": row["x"]} for row in arrived)
    flags = ("HERE/l.csv", "--entity=id", "--time=t", "--known-at=got", "--categorical=x")
    assert replay("", {"l.csv": rows}, *flags) == Engine(categorical=["x"]).score_many(events)
