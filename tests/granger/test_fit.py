"""`fit_graph` as a user sees it."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from benchmarks.granger import weight_matrix
from streamcat.errors import InputError, SettingsError
from streamcat.granger import fit_graph
from streamcat.granger.patterns import History
from streamcat.granger.selection import parts
from streamcat.granger.simulate import quantised_var, sparse_mltd, sparse_mtd

every_estimator = pytest.mark.parametrize(
    "options", [{}, {"penalty": "group"}, {"model": "mltd"}], ids=str
)


def copying(events=1000, lag=1, fidelity=0.8, seed=0):
    """x1 copies x0 from `lag` events back, and x2 is noise."""
    random = np.random.default_rng(seed)
    codes = random.integers(3, size=(events, 3))
    copies = random.random(events) < fidelity
    codes[copies, 1] = np.roll(codes[:, 0], lag)[copies]
    return codes


def links(graph):
    return {(edge.source, edge.target, edge.lag) for edge in graph.edges}


def test_default_fit_ranks_the_edges_of_sparse_mtd():
    scores = []
    for seed in range(10):
        codes, truth = sparse_mtd(15, 3, 400, seed=seed)
        weights = weight_matrix(fit_graph(codes, threshold=0))
        scores.append(roc_auc_score(truth.ravel(), weights.ravel()))
    assert np.mean(scores) >= 0.94


@pytest.mark.parametrize("simulate", [sparse_mtd, sparse_mltd, quantised_var])
def test_simulations_follow_their_adjacency(simulate):
    codes, truth = simulate(6, 3, 5000, density=0.25, seed=3)
    assert (truth != truth.T).any()
    weights = weight_matrix(fit_graph(codes, threshold=0))
    assert roc_auc_score(truth.ravel(), weights.ravel()) > 0.9


def test_false_edges_are_rare_on_independent_channels():
    logs = np.random.default_rng(0).integers(3, size=(6, 400, 10))
    assert sum(len(fit_graph(codes).edges) for codes in logs) <= 0.03 * 600


@every_estimator
def test_an_edge_has_its_lag_table_and_words(options):
    labels = [["c", "b", "a"], ["x", "y", "z"], ["0", "1", "2"]]
    edge = fit_graph(copying(4000, lag=2), labels=labels, lags=3, **options).edges[0]
    assert (edge.source, edge.target, edge.lag) == ("x0", "x1", 2)
    assert (edge.source_labels, edge.target_labels) == (("a", "b", "c"), ("x", "y", "z"))
    np.testing.assert_allclose(edge.table, 0.8 * np.eye(3)[::-1] + 0.2 / 3, atol=0.04)
    assert any(
        w.startswith("x0 = a (2 values back) raises the chance of x1 = z") for w in edge.words
    )


def test_a_chain_gets_no_shortcut():
    random = np.random.default_rng(0)
    codes = random.integers(3, size=(20_000, 3))
    for j in (1, 2):
        codes[:, j] = np.where(
            random.random(20_000) < 0.8, np.roll(codes[:, j - 1], 1), codes[:, j]
        )
    assert links(fit_graph(codes, lags=2)) == {("x0", "x1", 1), ("x1", "x2", 1)}


def test_a_transition_never_spans_two_entities():
    entity = np.tile([-(2**63), 2**63 - 1], 50)
    graph = fit_graph(np.tile([0, 1], 50), entity=entity, lam=0)
    assert graph.targets["x0"].transitions == 98
    np.testing.assert_allclose(graph.edges[0].table, np.eye(2), atol=1e-5)


def test_a_long_log_takes_each_source_from_its_latest_value():
    codes = copying()
    long = np.full((3 * len(codes), 3), -1)
    for place, channel in enumerate((1, 0, 2)):
        long[place::3, channel] = codes[:, channel]
    wide, tall = (fit_graph(log, lam=5).targets["x1"] for log in (codes, long))
    assert tall.objective == pytest.approx(wide.objective, abs=1e-2)


def test_weights_follow_an_edge_that_moves():
    codes = np.vstack([copying(2000), copying(2000, seed=1)[:, ::-1]])
    into = lambda graph: {edge.source for edge in graph.edges if edge.weight > 0.1}  # noqa: E731
    assert into(fit_graph(codes)) == {"x0", "x2"}
    assert into(fit_graph(codes, weights=0.5 ** (np.arange(4000)[::-1] / 200))) == {"x2"}


@every_estimator
def test_numbering_and_map_change_nothing(options):
    random = np.random.default_rng(0)
    codes, entity = copying(300), np.arange(300) // 20
    codes[random.random(codes.shape) < 0.1] = -1
    options = options | {"threshold": 0, "stability": 2}
    plain = fit_graph(codes, labels=[["a", "b", "c"]] * 3, entity=entity, **options)
    with ThreadPoolExecutor(2) as pool:
        shuffled = fit_graph(
            np.array([3, 0, 1, -1], np.int8)[codes],
            labels=[["b", "c", "unused", "a"]] * 3,
            entity=random.integers(-(2**63), 2**63, size=15)[entity],
            map=lambda *task: pool.map(*pickle.loads(pickle.dumps(task))),
            **options,
        )
    assert shuffled.to_dict() == plain.to_dict()


@every_estimator
def test_a_start_with_other_labels_changes_nothing(options):
    codes = sparse_mtd(4, 4, 600, density=0.5).codes
    start = fit_graph(np.minimum(codes[:200, :3] + 1, 4), lags=2, **options)
    cold, warm = (fit_graph(codes, threshold=0, start=s, **options) for s in (None, start))
    np.testing.assert_allclose(weight_matrix(warm), weight_matrix(cold), atol=1e-3)
    assert [t.lam for t in warm.targets.values()] == [t.lam for t in cold.targets.values()]


def test_a_start_saves_work():
    codes = sparse_mtd(6, 3, 600, density=0.5).codes
    start = fit_graph(codes, lam=10)
    cold, warm = (fit_graph(codes, lam=10, effort=1e-9, start=s) for s in (None, start))
    assert (
        sum(t.gap for t in warm.targets.values()) < sum(t.gap for t in cold.targets.values()) / 10
    )


def test_limits_on_work_are_reported():
    target = fit_graph(sparse_mtd(8, 6, 3000, density=0.5).codes, lam=1, effort=1e-6).targets["x0"]
    assert (target.transitions, target.left_out, target.converged) == (1000, 1999, False)


def test_folds_are_whole_entities_or_else_stretches_of_time():
    def folds(entity):
        history = History.of(np.zeros((len(entity), 1), int), entity, np.ones(len(entity)), 1)
        return parts(history.transitions(0), 5).tolist()

    assert folds(np.tile([9, 3, 7, 1, 5, 4], 3)) == [0, 1, 2, 3, 4, 0] * 2
    assert folds(np.zeros(11, int)) == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]


def test_stability_separates_a_true_edge_from_noise():
    true, *noise = fit_graph(copying(), threshold=0, lam=10, stability=20).edges
    assert true.stability == 1
    assert np.mean([edge.stability for edge in noise]) < 0.2
    assert fit_graph(copying()).edges[0].stability is None


@every_estimator
@pytest.mark.parametrize("lam", [None, 0, 5])
def test_a_constant_channel_has_no_edge(options, lam):
    codes = copying(300)
    codes[:, 2] = np.where(np.arange(300) < 100, -1, 7)
    graph = fit_graph(codes, lam=lam, threshold=0, **options)
    assert not any("x2" in link for link in links(graph))
    assert graph.targets["x2"].loglik == pytest.approx(0, abs=1e-9)
    assert graph.targets["x2"].converged


@every_estimator
def test_a_label_never_seen_as_a_source_has_no_row(options):
    edge = fit_graph([0, 1] * 100 + [2], **options).edges[0]
    assert (edge.source_labels, edge.target_labels) == (("0", "1"), ("0", "1", "2"))
    np.testing.assert_allclose(edge.table.sum(axis=1), 1)


@every_estimator
@pytest.mark.parametrize("codes", [np.zeros((0, 2), int), [[0, 1]], [[-1, -1]] * 9, [0, 1, 0, 1]])
def test_too_little_data_gives_an_empty_graph(options, codes):
    graph = fit_graph(codes, stability=2, **options).to_dict()
    assert graph["edges"] == []
    assert json.loads(json.dumps(graph, allow_nan=False)) == graph


def awkward(random):
    events, columns = random.choice([2, 12, 40, 400]), []
    for _ in range(random.integers(1, 7)):
        labels = random.choice([1, 2, 8, 30])
        column = random.choice(labels, events, p=random.dirichlet(np.full(labels, 0.3)))
        if columns and random.random() < 0.4:
            column = np.roll(columns[-1], random.integers(2))
        columns.append(np.where(random.random(events) < random.choice([0, 0, 0.8]), -1, column))
    return {
        "codes": np.column_stack(columns),
        "entity": random.integers(random.choice([1, 20]), size=events),
        "weights": 0.5 ** (np.arange(events)[::-1] / random.choice([1, 30, np.inf])),
        "lags": random.integers(1, 4),
        "lam": random.choice([None, 0, 1e-3, 5]),
        "penalty": random.choice(["l1", "group"]),
    }


@pytest.mark.filterwarnings("error")
def test_awkward_logs_converge_from_any_start():
    earlier = None
    for seed in range(60):
        log = awkward(np.random.default_rng(seed))
        cold, earlier = fit_graph(**log), fit_graph(**log, start=earlier)
        json.dumps(cold.to_dict(), allow_nan=False)
        for a, b in zip(cold.targets.values(), earlier.targets.values(), strict=True):
            assert (a.converged, b.converged) == (True, True), seed
            assert abs(a.objective - b.objective) <= max(a.gap, b.gap) + 1e-8


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"codes": [[0.5]]}, InputError, "integers"),
        ({"codes": [[0], [0, 1]]}, InputError, "array"),
        ({"codes": [[0], [-2]]}, InputError, r"codes\[1, 0\]"),
        ({"codes": np.arange(2000)}, InputError, "merge the rare"),
        ({"codes": np.arange(2048).reshape(-1, 2), "lags": 40}, InputError, "fewer lags"),
        ({"names": ["a", "a"]}, InputError, "distinct"),
        ({"labels": [["a"], ["a", "b"]]}, InputError, "'x0' has code 1"),
        ({"entity": [1]}, InputError, "one per event"),
        ({"weights": [1, np.nan]}, InputError, r"weights\[1\]"),
        ({"lam": -1}, SettingsError, "lambda"),
        ({"threshold": np.nan}, SettingsError, "threshold"),
        ({"lags": 0}, SettingsError, "lags"),
        ({"effort": 0}, SettingsError, "effort"),
        ({"model": "var"}, SettingsError, "mtd or mltd"),
        ({"model": "mltd", "solver": "dykstra"}, SettingsError, "mtd model only"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        fit_graph(**{"codes": [[0, 1], [1, 0]]} | options)


def test_importing_the_package_loads_no_solver():
    code = "import sys, streamcat.granger; sys.exit('streamcat.granger.fit' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
