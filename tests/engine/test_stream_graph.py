import json

import numpy as np
import pytest

from streamcat import Engine
from streamcat.cli.main import main
from streamcat.granger.online import forecast_mtd, merge_mtd, observe_mtd, solve_mtd


def cross_edges(graph):
    return {(e["source"], e["target"]) for e in graph["edges"] if e["source"] != e["target"]}


def test_a_refit_from_the_stream_equals_a_fit_of_the_file(tmp_path, capsys):
    log = str(tmp_path / "log.csv")
    main(["simulate", "--model", "graph", "--entities", "12", "--length", "200", "--out", log])
    flags = [log, "--entity", "entity", "--categorical", "x0,x1,x2,x3,x4", "--json"]
    main(["graph", *flags])
    from_file = json.loads(capsys.readouterr().out)
    main(["replay", *flags])
    streamed = json.loads(capsys.readouterr().out)["graph"]

    def weights(graph):
        return {(edge["source"], edge["target"]): edge["weight"] for edge in graph["edges"]}

    assert cross_edges(streamed)
    assert weights(streamed) == pytest.approx(weights(from_file), abs=2e-3)
    for name, target in from_file["targets"].items():
        assert streamed["targets"][name]["objective"] == pytest.approx(target["objective"], 1e-5)


def test_forgetting_follows_an_edge_that_moves():
    a, b = np.random.default_rng(0).integers(3, size=(2, 8000))
    table = {"a": a, "b": b, "c": np.r_[np.roll(a, 1)[:4000], np.roll(b, 1)[4000:]]}
    found = {}
    for half_life in (0, 300):
        engine = Engine(categorical=list(table), graph={"half_life_events": half_life})
        engine.score_table(table)
        found[half_life] = {source for source, to in cross_edges(engine.graph()) if to == "c"}
    assert found == {0: {"a", "b"}, 300: {"b"}}


def test_retention_is_bounded_and_one_entity_can_be_fitted_or_forgotten():
    a = np.random.default_rng(0).integers(2, size=(2, 1000))
    follows = np.stack([np.roll(a[0], 1), np.random.default_rng(1).integers(2, size=1000)])
    table = {"e": ["led", "free"] * 1000, "a": a.T.ravel(), "b": follows.T.ravel()}
    engine = Engine(categorical=["a", "b"], graph={"retain_events": 600})
    engine.score_table(table, entity="e")
    assert engine.graph()["targets"]["b"]["transitions"] == 598
    assert cross_edges(engine.graph(entity="led")) == {("a", "b")}
    assert not cross_edges(engine.graph(entity="free"))
    engine.forget("led")
    assert not cross_edges(engine.graph())


def test_the_running_mtd_converges_to_the_model_behind_the_data():
    rng = np.random.default_rng(0)
    sources = rng.integers(3, size=(30_000, 2), dtype=np.uint8)
    truth = 0.7 * np.eye(3)[sources[:, 0]] + 0.3 * np.eye(3)[(sources[:, 1] + 1) % 3]
    outcomes = (rng.random((30_000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    expected, joint = np.zeros((2, 3, 3, 3))
    for start in range(0, 30_000, 100):
        solve_mtd(expected, np.full(3, 1 / 3), joint)
        sums = np.zeros((3, 3, 3), np.int64)
        for row in range(start, start + 100):
            observe_mtd(joint, sources[row], outcomes[row], sums)
        merge_mtd(expected, sums, 0.25 * start + 200.0)
    forecast = np.empty(3)
    for row in range(30):
        forecast_mtd(joint, sources[row], forecast)
        np.testing.assert_allclose(forecast, truth[row], atol=0.04)
