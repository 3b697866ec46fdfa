"""`replay --shards`. Most tests run the shards in this process, which must change nothing."""

import itertools
import json
import multiprocessing
import pickle
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import roc_auc_score

from streamcat import Engine, Settings
from streamcat.cli.main import main
from streamcat.risk.waiting.events import EventWaiting
from streamcat.shards import run
from streamcat.shards.rounds import rounds
from streamcat.shards.shard import Shard
from streamcat.values.batch import Batch, Text
from streamcat.wire.routes import shard_of
from tests.logs.hospital import adt, obx, result
from tests.logs.test_guess import as_csv
from tests.support.shards import RISK

CHANNELS = {"categorical": ["kind"], "measure": ["level"], "count": ["calls"], "basket": ["cart"]}


class InThisProcess:
    def __init__(self, shards):
        self.size, self.shards = shards, [Shard() for _ in range(shards)]

    def call(self, shard, method, *arguments):
        arguments = pickle.loads(pickle.dumps(arguments))
        packed = pickle.dumps(getattr(self.shards[shard], method)(*arguments))
        return lambda: pickle.loads(packed)

    def close(self):
        pass


def simulate(count, seed=0, is_predictable=True):
    """Each entity has an event a minute. The label `omen` is mostly followed by the outcome."""
    rng, rows, last = random.Random(seed), [], {}
    for i in range(count):
        entity, kind = f"e{i % 200}", rng.choices(["a", "b", "c", "d", "omen"], [9, 6, 3, 2, 1])[0]
        chance = (0.7 if last.get(entity) == "omen" else 0.01) if is_predictable else 0.04
        values = {"level": round(rng.gauss(50, 5), 1), "calls": rng.randrange(4)}
        values |= {"cart": json.dumps(rng.sample("uvwxyz", 2)), "bad": int(rng.random() < chance)}
        rows.append({"id": entity, "t": 60 * (i // 200) + i % 200 / 10, "kind": kind, **values})
        last[entity] = kind
    return rows


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """The results, with the summary as `replay.summary`."""

    def replay(rows, *flags, processes=False, code=0):
        (log := tmp_path / "log.csv").write_text(rows if isinstance(rows, str) else as_csv(rows))
        out, summary = tmp_path / "out.jsonl", tmp_path / "summary.json"
        outputs = [f"--out={out}", f"--summary={summary}", "--no-graph"]
        with monkeypatch.context() as patch:
            if not processes:
                patch.setattr(run, "Processes", InThisProcess)
            assert main(["replay", str(log), "--entity=id", "--time=t", *outputs, *flags]) == code
        replay.summary = None if code else json.loads(summary.read_text())
        return list(map(json.loads, out.read_text().splitlines())) if out.exists() else None

    return replay


def test_each_shard_scores_as_an_engine_of_its_own_entities_and_the_summary_adds_them(replay):
    rows = simulate(1500)
    flags = [f"--{kind}={names[0]}" for kind, names in CHANNELS.items()]
    results = replay(rows, *flags, "--shards=3")
    engines = [Engine(**CHANNELS) for _ in range(3)]
    for row, found in zip(rows, results, strict=True):
        values = {names[0]: row[names[0]] for names in CHANNELS.values()}
        assert found == engines[shard_of(row["id"], 3)].score(row["id"], values, row["t"])
    summary = replay.summary
    assert (summary["events"], summary["entities"]) == (1500, 200)
    assert sum(summary["alerts"].values()) == sum(len(one["alerts"]) for one in results)
    loss = np.mean([-np.log(one["channels"]["calls"]["p"]) for one in results])
    assert summary["channels"]["calls"]["models"]["served"]["log_loss"] == pytest.approx(loss, 1e-4)
    omens = summary["channels"]["kind"]["roc"]["omen"]["events"]
    assert 0.9 < omens / sum(row["kind"] == "omen" for row in rows) <= 1  # the first are unlisted


def later_risks(rows, results):
    """In the second half, each event's risk, and whether its entity's next event was bad."""
    half = len(rows) // 2
    risks = [one["risk"]["p"] for one in results[half:-200]]
    return [row["bad"] for row in rows[half + 200 :]], risks


def test_every_shard_has_the_one_risk_though_their_labels_have_other_codes(replay):
    rows = simulate(8000)
    alone = roc_auc_score(*later_risks(rows, replay(rows, *RISK)))
    scored = replay.summary["risk"]["scored"]
    results = replay(rows, *RISK, "--shards=8")
    assert alone > 0.8
    assert roc_auc_score(*later_risks(rows, results)) > alone - 0.02
    assert len({tuple(one["channels"]["kind"]["next"]) for one in results[-200:]}) > 1
    for shard in range(8):
        late = [one for one in results[4000:] if shard_of(one["entity"], 8) == shard]
        omens = [one["risk"] for one in late if one["channels"]["kind"]["value"] == "omen"]
        assert np.mean([risk["p"] for risk in omens]) > 0.4
        assert any("omen" in risk["because"][0]["words"] for risk in omens)
    assert 0.8 * scored < replay.summary["risk"]["scored"] <= 8000


def test_shards_find_nothing_in_noise(replay):
    rows = simulate(8000, is_predictable=False)
    results = replay(rows, *RISK, "--shards=4")
    assert roc_auc_score(*later_risks(rows, results)) == pytest.approx(0.5, abs=0.07)
    assert replay.summary["alerts"].get("risk", 0) <= 8000 * 5 / 1000


def test_results_repeat_in_processes_for_any_workers_and_batches(replay, monkeypatch, tmp_path):
    rows = simulate(4000)
    expected = replay(rows, *RISK, "--shards=2")
    monkeypatch.setattr("streamcat.logs.events.BATCH_EVENTS", 333)
    report = tmp_path / "report.html"
    flags = ("--shards=2", "--workers=2", "--max-entities=20", f"--report={report}")
    assert replay(rows, *RISK, *flags, processes=True) == expected
    assert "4,000" in report.read_text()
    assert not multiprocessing.active_children()


def test_a_folder_gets_a_file_for_each_shard(replay, tmp_path):
    rows = simulate(3000)
    expected = replay(rows, *RISK, "--shards=2")
    replay(rows, *RISK, "--shards=2", f"--out={tmp_path}/parts/")
    for shard in range(2):
        own = [one["risk"]["p"] for one in expected if shard_of(one["entity"], 2) == shard]
        assert pq.read_table(tmp_path / f"parts/shard-{shard}.parquet")["risk.p"].to_pylist() == own


def test_a_state_goes_on_and_keeps_its_number_of_shards(replay, tmp_path, capsys):
    rows, state = simulate(5000), f"--state={tmp_path / 'state'}"
    replay(rows[:4000], *RISK, "--shards=3", state)
    for flags in (["--shards=2"], []):
        replay(rows[4000:], *flags, state, code=2)
        assert "has 3 shards, and their number is fixed" in capsys.readouterr().err
    results = replay(rows[4000:], "--shards=3", state)
    assert [one["n"] for one in results[:200]] == [21] * 200
    assert len({one["risk"]["model"] for one in results[:100]}) == 1
    (tmp_path / "state/shard-2").rename(tmp_path / "elsewhere")
    replay(rows, *RISK, "--shards=3", state, code=2)
    assert "shard 2 of" in capsys.readouterr().err
    replay(rows, "--shards=3", f"--state={tmp_path / 'elsewhere'}", code=2)
    assert "is not divided into shards" in capsys.readouterr().err


def test_a_lost_shard_stops_the_replay_and_leaves_the_state_as_it_was(
    replay, tmp_path, capsys, monkeypatch
):
    def kill_one_midway(*arguments):
        for number, one in enumerate(rounds(*arguments)):
            if number == 4:
                multiprocessing.active_children()[0].kill()
            yield one

    rows, flags = simulate(3000), (*RISK, "--shards=2")
    for name in ("state", "undisturbed"):
        replay(rows[:1000], *flags, f"--state={tmp_path / name}")
    with monkeypatch.context() as patch:
        patch.setattr(run, "rounds", kill_one_midway)
        replay(rows[1000:], *flags, f"--state={tmp_path / 'state'}", processes=True, code=2)
    assert "was lost" in capsys.readouterr().err
    again, expected = (
        replay(rows[1000:], *flags, f"--state={tmp_path / n}") for n in ("state", "undisturbed")
    )
    assert again == expected


def test_a_failed_first_replay_leaves_no_settings_behind(replay, tmp_path):
    rows, flags = simulate(300), ("--shards=2", f"--state={tmp_path / 'state'}")
    replay(rows, "--categorical=misspelt", *flags, code=2)
    assert len(replay(rows, "--categorical=kind", *flags)) == 300


def test_a_discharge_closes_its_entity_in_its_shard_and_in_its_place(replay):
    def readings(first):
        return [
            result(p, obx("kind", "a", kind="ST"), control=first + i)
            for i, p in enumerate("abcdef")
        ]

    text = "".join([*readings(0), adt("A03", "b"), adt("A03", "e"), *readings(10), adt("A03", "a")])
    results = replay(text, "--categorical=kind", "--shards=3")
    assert [one["n"] for one in results] == [1] * 6 + [2, 1, 2, 2, 1, 2]
    assert replay.summary["entities"] == 6


def test_a_frozen_model_is_the_same_in_every_shard(replay, tmp_path):
    rows, model = simulate(4000), tmp_path / "model"
    engine = Engine(categorical=["kind"], risk={"outcome": "bad", "horizon": "90s"})
    engine.score_many(
        {"entity": r["id"], "time": r["t"], "kind": r["kind"], "bad": r["bad"]} for r in rows
    )
    engine.save_model(model)
    flags = (f"--from-model={model}", "--frozen")
    alone, divided = (replay(rows[:1000], *flags, *more) for more in ([], ["--shards=3"]))
    assert [one["risk"] for one in divided] == [one["risk"] for one in alone]


def test_verdicts_teach_one_risk_of_single_events(replay):
    rng, rows = random.Random(0), []
    for i in range(5000):
        is_fraud = rng.random() < 0.06
        amount = round(rng.uniform(5, 80) * (1 + 5 * is_fraud), 2)
        rows.append(
            {"id": rng.randrange(90), "t": 200 * i, "n": i, "sum": amount, "bad": int(is_fraud)}
        )
    results = replay(
        rows, "--risk=bad", "--event-id=n", "--amount=sum", "--maturity=6h", "--shards=4"
    )
    truth, risks = [row["bad"] for row in rows[2500:]], [one["risk"]["p"] for one in results[2500:]]
    assert roc_auc_score(truth, risks) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_rounds_do_not_depend_on_the_batches_and_lose_nothing(seed):
    rng = random.Random(seed)
    whole = Batch(Text.of([str(rng.randrange(50)) for _ in range(20_000)]), np.arange(20_000.0), {})
    cuts = [0, *sorted(rng.sample(range(1, 20_000), 30)), 20_000]
    pieces = [whole[start:stop] for start, stop in itertools.pairwise(cuts)]
    times = [
        [
            [time for part in share for time in part.time.tolist()]
            for one in rounds(steps, 5, 0, Settings(risk={"outcome": "bad"}))
            for share in one.shares
        ]
        for steps in ([whole], pieces)
    ]
    assert times[0] == times[1]
    assert sorted(time for share in times[0] for time in share) == whole.time.tolist()


@pytest.mark.parametrize("waiting", [["--maturity=25h"], []])
def test_a_shard_hears_once_of_each_yes_at_a_party_elsewhere(replay, monkeypatch, waiting):
    def hear(self, told, hear=EventWaiting.hear):
        heard.append(told["is_yes"].sum())
        noes.append(len(told) - heard[-1])
        hear(self, told)

    rng, rows, heard, noes = random.Random(0), [], [], []
    monkeypatch.setattr(EventWaiting, "hear", hear)
    near, far = ([n for n in map(str, range(200)) if shard_of(n, 2) == shard] for shard in (0, 1))
    for i in range(6000):
        # Until late, only one shard's entities use the terminal that goes bad last.
        terminal = rng.randrange(40)
        entity = rng.choice(far if terminal == 0 and i < 5000 else near + far)
        is_bad = terminal < 4 and i > 1000 * (4 - terminal)
        row = {"id": entity, "t": 60 * i, "n": i, "at": terminal, "bad": int(is_bad)}
        rows.append(row | {"told": 60 * i + (600 if i < 5000 else 86_400)})
    flags = ["--risk=bad", "--event-id=n", "--party=at", "--verdict-time=told", *waiting]
    results = replay(rows, *flags, "--shards=2")
    assert sum(heard) == sum(row["bad"] for row in rows[:5000])
    assert sum(noes) < 6000 * 4 / 40  # only those at the four terminals that have had a yes
    newcomers = (i for i in range(5000, 6000) if rows[i]["at"] == 0 and rows[i]["id"] in near)
    assert results[next(newcomers)]["risk"]["p"] > 0.3


def test_the_shards_read_a_folder_of_parquet_files_between_them(replay, tmp_path):
    rows, folder = simulate(3000), tmp_path / "parts"
    folder.mkdir()
    for part in range(3):  # their times interleave
        pq.write_table(pa.Table.from_pylist(rows[part::3]), folder / f"{part}.parquet")
    flags = ["--entity=id", "--time=t", *RISK, "--shards=2", "--no-graph"]
    assert main(["replay", str(folder), *flags, f"--out={tmp_path / 'folder.jsonl'}"]) == 0
    found = list(map(json.loads, (tmp_path / "folder.jsonl").read_text().splitlines()))
    assert found == replay(rows, *RISK, "--shards=2")
