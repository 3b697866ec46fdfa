"""The solvers and their kernels against cvxpy, finite differences and plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.granger import cvxpy_problem
from streamcat.granger import cone, dykstra, fit_graph, mltd, mtd, spectral
from streamcat.granger.estimators import MLTD, MTD
from streamcat.granger.packing import packed
from streamcat.granger.patterns import History, number_rows
from streamcat.granger.problem import Problem
from streamcat.granger.quadratic import hessian
from streamcat.granger.simulate import sparse_mtd


def ragged_log(seed):
    """Unequal label sets, missing values, interleaved entities and weights."""
    random = np.random.default_rng(seed)
    codes = sparse_mtd(4, 5, 150, density=0.5, seed=seed).codes % [2, 3, 5, 4]
    codes[random.random(codes.shape) < 0.2] = -1
    return codes, (np.arange(150) + random.integers(4, size=150)) // 15, random.uniform(0.2, 2, 150)


def plain_transitions(codes, entity, weights, target, lags):
    past, rows = {}, []
    for event, who, weight in zip(codes, entity, weights, strict=True):
        values = past.setdefault(who, [[-1] * lags for _ in event])
        if event[target] >= 0 and values[target][-lags] >= 0:
            rows.append(([v for channel in values for v in channel[-lags:]], event[target], weight))
        for channel, value in zip(values, event, strict=True):
            if value >= 0:
                channel.append(value)
    return map(np.array, zip(*rows, strict=True))


def ragged_problem(seed):
    data = History.of(*ragged_log(seed), 2).transitions(2)
    return Problem.of(data.sources, data.outcome, data.totals())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "group"},
        {"model": "mltd"},
        {"solver": "dykstra"},
        {"solver": "dykstra", "penalty": "group"},
    ],
    ids=str,
)
def test_optimum_agrees_with_cvxpy(options, seed):
    codes, entity, weights = ragged_log(seed)
    lam, lags = [0.5, 3.0, 6.0, 12.0][seed], 1 + seed % 2
    graph = fit_graph(codes, entity=entity, weights=weights, lam=lam, lags=lags, **options)
    fit = graph.targets[f"x{seed}"]
    shape = {key: value for key, value in options.items() if key != "solver"}
    reference = cvxpy_problem(*plain_transitions(codes, entity, weights, seed, lags), lam, **shape)
    optimum = reference.solve(solver="CLARABEL")
    assert fit.converged
    assert -1e-5 <= fit.objective - optimum <= fit.gap + 1e-5


@pytest.mark.parametrize("estimator", [MTD(), MTD(group=True), MLTD()], ids=str)
def test_gap_bounds_the_error_of_an_unfinished_fit(estimator):
    problem = ragged_problem(0)

    def solve(tolerance, budget):
        table, gap, _ = estimator.solve(problem, estimator.empty(problem), 2.0, tolerance, budget)
        loss = -problem.patterns.weight @ np.log(estimator.likelihoods(problem.patterns, table))
        return loss + 2.0 * estimator.penalty(problem, table), gap

    optimum, _ = solve(1e-6, 1e12)
    for tolerance, budget in [(1e9, 1e12), (10.0, 1e12), (0.1, 1e12), (0.0, 1.0)]:
        objective, gap = solve(tolerance, budget)
        assert 0 < objective - optimum <= gap


@pytest.mark.parametrize("estimator", [MTD(), MTD(group=True), MLTD()], ids=str)
def test_largest_lambda_is_where_the_first_edge_enters(estimator):
    problem = ragged_problem(1)
    largest = estimator.largest_lambda(problem)
    for factor, has_edge in [(1.01, False), (0.95, True)]:
        table = estimator.solve(problem, estimator.empty(problem), factor * largest, 1e-6, 1e12)[0]
        assert table[1:].any() == has_edge


@pytest.mark.parametrize("lam", [0.0, 2.0])
@pytest.mark.parametrize("group", [False, True])
def test_mtd_solution_is_feasible_and_identifiable(group, lam):
    problem, estimator = ragged_problem(2), MTD(group)
    table = estimator.solve(problem, estimator.empty(problem), lam, 1e-5, 1e12).table
    assert table.min() >= 0
    assert estimator.strengths(problem, table).sum() == pytest.approx(1, abs=1e-12)
    for j in range(1, len(problem.sources) + 1):
        block = table[problem.block(j)]
        assert np.ptp(block.sum(axis=1)) < 1e-12
        assert not block.min(axis=0).any()


def plain_sums(data, table):
    blocks = map(slice, data.starts[:-1], data.starts[1:])
    full = np.vstack([table, *(data.share[rows] @ table[rows] for rows in blocks)])
    return full[data.rows].sum(axis=1)


@pytest.mark.parametrize("model", ["mtd", "mltd"])
def test_loss_and_gradient_match_numpy_and_finite_differences(model):
    problem = ragged_problem(3)
    data = problem.patterns
    table = np.random.default_rng(0).uniform(0.01, 0.05, problem.zeros().shape)

    def loss(table):
        p = plain_sums(data, table)
        if model == "mltd":
            p = np.exp(p) / np.exp(p).sum(axis=1, keepdims=True)
        return -data.weight @ np.log(p[np.arange(len(p)), data.outcome])

    if model == "mtd":
        gain = problem.zeros()
        assert mtd.evaluate(data, table, gain, problem.zeros()) == pytest.approx(loss(table))
    else:
        gain = mltd.gain_at(data, mltd.softmax(plain_sums(data, table)))
    for entry in np.ndindex(table.shape):
        nudge = problem.zeros()
        nudge[entry] = 1e-6
        slope = (loss(table + nudge) - loss(table - nudge)) / 2e-6
        assert -gain[entry] == pytest.approx(slope, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_dykstra_projection_matches_a_qp(seed):
    random = np.random.default_rng(seed)
    starts = np.cumsum([0, 1, *random.integers(2, 6, size=6)])
    point = random.normal(scale=0.7, size=(starts[-1], 4))
    table, gamma = cp.Variable(point.shape), cp.Variable(len(starts) - 1)
    sums = cp.sum(table, axis=1) == gamma[np.repeat(np.arange(gamma.size), np.diff(starts))]
    qp = cp.Problem(cp.Minimize(cp.sum_squares(table - point)), [table >= 0, sums, sum(gamma) == 1])
    qp.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    np.testing.assert_allclose(dykstra.project(point, starts)[0], table.value, atol=1e-6)


@pytest.mark.parametrize("lam", [0.0, 0.5, 50.0])
@pytest.mark.parametrize("seed", range(4))
def test_block_step_matches_a_conic_solver(seed, lam):
    random = np.random.default_rng(seed)
    pull, stiff = random.normal(1, 1, (4, 5)), random.lognormal(0, 2, (4, 5))
    block, gamma = cp.Variable(pull.shape), cp.Variable()
    cost = cp.sum(cp.multiply(stiff / 2, block**2) - cp.multiply(pull, block))
    cost += 3 * gamma + lam * cp.norm(block, "fro")
    cp.Problem(cp.Minimize(cost), [block >= 0, cp.sum(block, axis=1) == gamma]).solve("CLARABEL")
    out, cut = np.zeros_like(pull), random.normal(size=4)
    if lam:
        for _ in range(3):  # each call is only as exact as its guess of the radius warrants
            found = cone.shrink(pull, stiff, 3.0, lam, cone.norm(out), cut, pull.copy(), out)
    else:
        found = cone.project(pull, 1 / stiff, 3.0, cut, out)
    np.testing.assert_allclose(out, block.value, atol=1e-3)
    np.testing.assert_allclose(out.sum(axis=1), found, atol=1e-12)


def test_working_set_finds_the_optimum_of_the_whole_problem(monkeypatch):
    codes = sparse_mtd(12, 3, 1500).codes
    screened = fit_graph(codes, lam=120).targets
    monkeypatch.setattr(spectral, "_FEW_BLOCKS", 100)
    for name, whole in fit_graph(codes, lam=120).targets.items():
        assert screened[name].objective == pytest.approx(whole.objective, abs=2e-3)


@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (5, 0), (3000, 3)])
def test_rows_are_numbered_by_first_appearance(shape):
    rows = np.random.default_rng(0).integers(9, size=shape).astype(np.uint16)
    seen = {}
    expected = [seen.setdefault(tuple(row), len(seen)) for row in rows]
    number, first = number_rows(rows)
    assert number.tolist() == expected
    assert first.tolist() == [expected.index(i) for i in range(len(seen))]


@pytest.mark.parametrize("seed", range(6))
def test_packed_patterns_give_the_same_loss_gradient_and_hessian(seed):
    random = np.random.default_rng(seed)
    sources = random.integers(1, 1 + random.choice([2, 3, 5, 90], 8), (6000, 8))
    sources[(random.random(sources.shape) < 0.1) & (random.random(8) < 0.5)] = 0
    outcome, weight = random.integers(1, 3, 6000), random.uniform(0.5, 2, 6000)
    data = Problem.of(sources.astype(np.uint16), outcome.astype(np.uint16), weight).patterns
    blocks = np.r_[True, random.random(8) < (0.5 if seed % 2 else 1)]
    fewer, rows = packed(data, blocks)
    assert fewer.rows.shape[1] < blocks.sum()
    table = np.zeros((len(data.share), 2))
    table[rows] = random.uniform(0.01, 0.1, (len(rows), 2))

    design = plain_sums(data, np.eye(len(table)))[:, rows]
    p = (design @ table[rows])[np.arange(6000), data.outcome]
    shown, gain = np.eye(2)[data.outcome], np.empty((len(rows), 2))
    loss = mtd.evaluate(fewer, table[rows], gain, gain.copy())
    assert loss == pytest.approx(-weight @ np.log(p))
    np.testing.assert_allclose(gain, design.T @ (shown * (weight / p)[:, None]))
    expected = [design.T * (column * weight / p**2) @ design for column in shown.T]
    np.testing.assert_allclose(hessian(fewer, table[rows]), expected)


@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_newton_steps_reach_the_optimum_of_plain_ones(monkeypatch, penalty):
    codes, used = sparse_mtd(10, 3, 20_000, density=0.2).codes, []
    monkeypatch.setattr(spectral, "hessian", lambda *given: used.append(1) or hessian(*given))
    quick = fit_graph(codes, lam=5, penalty=penalty).targets.values()
    monkeypatch.setattr(spectral, "_NEWTON_STEPS", 0)
    assert used
    plain = fit_graph(codes, lam=5, penalty=penalty).targets.values()
    for one, other in zip(quick, plain, strict=True):
        assert one.converged
        assert -other.gap - 1e-6 <= one.objective - other.objective <= one.gap + 1e-6
