import csv
import json
import re
from collections import defaultdict

import numpy as np
import pytest

from streamcat import Settings
from streamcat.cli.main import main
from streamcat.engine.core import EngineCore
from streamcat.report import recorder as recording
from streamcat.report.recorder import Recorder
from streamcat.values.batch import Batch, Items, Text
from tests.support.streams import MIXED, mixed_batch

MARKUP = "</style></svg><img src=x onerror=alert(1)>"


def record(size, entities=20):
    engine, recorder = EngineCore(MIXED, details=True), Recorder(MIXED, None)
    batch, results = mixed_batch(2000, entities), []
    for start in range(0, len(batch), size):
        part = engine.step(batch[start : start + size])
        recorder.add(batch[start : start + size], part)
        results += part.to_dicts()
    return engine, recorder, results


def report(tmp_path, rows, *flags):
    with (tmp_path / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    path = tmp_path / "report.html"
    assert main(["replay", str(tmp_path / "log.csv"), "--report", str(path), *flags]) == 0
    return path


@pytest.mark.parametrize("size", [7, 2000])
def test_curves_end_at_the_engines_own_scores_and_totals_add_up(size):
    engine, recorder, results = record(size)
    for name in ("rate", "alarms"):  # the channels with no unlisted labels to share out
        entry = engine.queries.scores()[name]
        for model, scores in entry["models"].items():
            values, means = recorder.curves[name].of(model)
            assert values[-1] == entry["events"]
            assert means[-1] == pytest.approx(scores["log_loss"], rel=0.01)
    values, means = recorder.curves["rate"].of("served")
    losses = np.array(
        [r["channels"]["rate"]["surprise"] for r in results if "rate" in r["channels"]]
    )
    assert means == pytest.approx([losses[:count].mean() for count in values])

    surprises = defaultdict(list)
    for result in results:
        entries = result["channels"].values()
        surprises[result["entity"]] += [e.get("own_surprise", e["surprise"]) for e in entries]
    for found in recorder.entities.most_surprising(20):
        own = [r for r in results if r["entity"] == found.entity]
        assert found.events == len(own)
        assert found.alerts == sum(a["kind"] != "drift" for r in own for a in r["alerts"])
        assert found.mean_surprise == pytest.approx(np.mean(surprises[found.entity]))


def test_the_entity_table_is_bounded(monkeypatch):
    monkeypatch.setattr(recording, "_MAX_ENTITIES", 100)
    _, recorder, _ = record(64, entities=1500)
    assert not recorder.entities.complete
    kept = recorder.entities.most_surprising(1000)
    assert 50 <= len(kept) <= 100
    assert min(entity.mean_surprise for entity in kept[:10]) > recorder.entities.mean_surprise


@pytest.mark.parametrize(
    "rows", [[], [["a", "", "", ""]], [["a", "x", "0", ""]], [["a", "x", "0", "1"]] * 50], ids=len
)
def test_a_log_with_next_to_nothing_still_gets_a_report(tmp_path, rows, capsys):
    flags = ["--entity", "who", "--categorical", "x", "--count", "n", "--outcome", "fate", "--json"]
    text = report(tmp_path, [["who", "x", "n", "fate"], *rows], *flags).read_text()
    assert "not a certified medical device" in text
    assert not re.search(r"\b(nan|inf|None)\b(?! was raised)", text.partition("<body>")[2])
    assert json.loads(capsys.readouterr().out)["outcome"]["caught"] == 0


def test_the_report_stands_alone_and_shows_markup_as_text(tmp_path, page):
    rng, (label, count, fate) = np.random.default_rng(0), (f"{k} {MARKUP}" for k in "xnf")
    states = (np.arange(1500) // 50) % 2
    rows = [
        [f"{i % 3} {MARKUP}", f"{state} {MARKUP}", rng.poisson(1 + 9 * state), int(i % 400 == 399)]
        for i, state in enumerate(states)
    ]
    flags = ["--entity", "who", "--categorical", label, "--count", count, "--outcome", fate]
    path = report(tmp_path, [["who", label, count, fate], *rows], *flags)

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert requests == [path.as_uri()]
    assert page.locator("img, script, link").count() == 0
    text = page.inner_text("body")
    titles = ["Learning curve", "Calibration", "ROC", "Persistence", "Regimes", "Most surprising"]
    for expected in (label, count, fate, f"2 {MARKUP}", "Recall", "help to predict", *titles):
        assert expected in text
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_fit_writes_a_plot_and_refuses_an_unknown_format(tmp_path, capsys):
    labels = np.random.default_rng(0).choice(["$\\bad$", "b", "b", "<c>"], 300)
    (tmp_path / "log.csv").write_text(
        "who,x\n" + "".join(f"{i % 3},{x}\n" for i, x in enumerate(labels))
    )
    command = ["fit", str(tmp_path / "log.csv"), "--entity", "who", "--categorical", "x", "--plot"]
    assert main([*command, str(tmp_path / "fit.svg"), "--phi", "full"]) == 0
    assert "$\\bad$" in (tmp_path / "fit.svg").read_text()
    assert main([*command, str(tmp_path / "fit.doc")]) == 2
    assert "must end in .png" in capsys.readouterr().err


def test_the_gravest_alerts_lead_with_their_times(tmp_path):
    limit = 'alerts.limit = [{channel = "x", label = "stop", severity = "critical"}]'
    (tmp_path / "s.toml").write_text(
        f'time = "t"\ncategorical = ["x"]\nalerts.silence = 1\n{limit}'
    )
    rows = [["t", "x"], *([1710316800 + 2 * i, "stop" if i == 0 else "go"] for i in range(300))]
    text = report(tmp_path, rows, "--config", str(tmp_path / "s.toml")).read_text()
    assert "among them 1 critical. A limit was broken once. An entity fell silent 299" in text
    assert "critical · event 1 · 2024-03-13 08:00 UTC" in text.split('class="alert"')[1]


def test_a_baskets_curve_ends_at_the_log_loss_of_an_item():
    settings, rng = Settings(basket=["cart"]), np.random.default_rng(0)
    carts = [list(map(str, rng.permutation(40)[: rng.choice([1, 20])])) for _ in range(200)]
    batch = Batch(Text.of("ab" * 100), np.zeros(200), {"cart": Items.of(carts)})
    engine, recorder = EngineCore(settings), Recorder(settings, None)
    for part in (batch[:70], batch[70:]):
        recorder.add(part, engine.step(part))
    served = engine.queries.scores()["cart"]["models"]["served"]["log_loss"]
    assert recorder.curves["cart"].of("served")[1][-1] == pytest.approx(served, rel=1e-5)
