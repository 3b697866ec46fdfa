"""Granger graphs: edge recovery on simulated data, false edges, and the solvers' speed."""

import csv
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn.metrics import roc_auc_score

from benchmarks.common import Table, best_seconds, data
from streamcat.granger import fit_graph
from streamcat.granger.simulate import quantised_var, sparse_mltd, sparse_mtd

FIFTHS = [f"pc_{pitch}" for pitch in "C G D A E B Fs Cs Gs Ds As F".split()]  # noqa: SIM905
ESTIMATORS = {"MTD, L1": {}, "MTD, group": {"penalty": "group"}, "mLTD": {"model": "mltd"}}
SIMULATIONS = {
    "sparse MTD": sparse_mtd,
    "sparse mLTD": sparse_mltd,
    "quantised VAR": quantised_var,
}


def run(quick: bool) -> list[Table]:
    return [_recovery(quick), _default_edges(quick), _chorales(quick)]


def bach() -> dict:
    """The chorales as arguments of `fit_graph`, with chords seen under 200 times merged."""
    with data("bach.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    chords = Counter(row["chord"] for row in rows)
    rows = [row | {"chord": "other"} if chords[row["chord"]] < 200 else row for row in rows]
    names = [*FIFTHS, "bass", "meter", "chord"]
    entity, *columns = (
        np.unique([row[name] for row in rows], return_inverse=True)[1]
        for name in ("chorale", *names)
    )
    return {"codes": np.column_stack(columns), "entity": entity, "names": names}


def weight_matrix(graph, only_within: bool = False) -> np.ndarray:
    """Edge weights as [source, target], added over lags."""
    weights = np.zeros((len(graph.channels),) * 2)
    for edge in (edge for edge in graph.edges if edge.within or not only_within):
        weights[graph.channels.index(edge.source), graph.channels.index(edge.target)] += edge.weight
    return weights


def cvxpy_problem(sources, outcome, weight, lam, model="mtd", penalty="l1") -> cp.Problem:
    """One target's objective, written from its definition. A source's -1 is a missing value."""
    classes, outcome = np.unique(outcome, return_inverse=True)
    intercept, blocks, designs = cp.Variable((1, len(classes))), [], [np.ones((len(outcome), 1))]
    for column in sources.T:
        design = (column[:, None] == np.unique(column[column >= 0])).astype(float)
        if design.size:
            design[column < 0] = weight @ design / (weight @ design).sum()
            designs.append(design)
            blocks.append(cp.Variable((design.shape[1], len(classes))))
    table, design = cp.vstack([intercept, *blocks]), sparse.coo_array(np.hstack(designs))
    chosen = sparse.csr_array(
        (design.data, (design.row, design.col * len(classes) + outcome[design.row])),
        shape=(len(outcome), table.size),
    ) @ cp.vec(table, order="C")
    norms = sum(cp.norm(block, "fro") for block in blocks)
    if model == "mltd":
        loss = weight @ (cp.log_sum_exp(design.tocsr() @ table, axis=1) - chosen)
        return cp.Problem(cp.Minimize(loss + lam * norms))
    gamma = cp.Variable(len(blocks))
    constraints = [table >= 0, cp.sum(intercept) + cp.sum(gamma) == 1]
    constraints += [cp.sum(block, axis=1) == gamma[j] for j, block in enumerate(blocks)]
    size = norms if penalty == "group" else cp.sum(gamma)
    return cp.Problem(cp.Minimize(-weight @ cp.log(chosen) + lam * size), constraints)


def _g_statistics(codes: np.ndarray) -> np.ndarray:
    """The G-test of each channel against each other's previous value, one pair at a time."""
    labels, channels = codes.max() + 1, codes.shape[1]
    hot = np.eye(labels)[codes].reshape(len(codes), -1)
    seen = (hot[:-1].T @ hot[1:]).reshape(channels, labels, channels, labels) + 1e-9
    expected = seen.sum(1, keepdims=True) * seen.sum(3, keepdims=True) / (len(codes) - 1)
    return 2 * (seen * np.log(seen / expected)).sum((1, 3))


def _recovery(quick: bool) -> Table:
    runs, rows = 2 if quick else 10, []
    for name, simulate in SIMULATIONS.items():
        scores = []
        for seed in range(runs):
            codes, truth = simulate(15, 3, 400, seed=seed)
            graphs = (fit_graph(codes, threshold=0, **options) for options in ESTIMATORS.values())
            ranks = [*map(weight_matrix, graphs), _g_statistics(codes)]
            scores.append([roc_auc_score(truth.ravel(), rank.ravel()) for rank in ranks])
        rows.append([name, *(f"{auc:.3f}" for auc in np.mean(scores, axis=0))])
    method = (
        f"AUC over {runs} runs of Tank, Fox and Shojaie's simulations, with 15 channels, 3 labels"
        " and 400 events."
    )
    return Table("Ranking edges", method, ["Simulation", *ESTIMATORS, "Pairwise G-test"], rows)


def _default_edges(quick: bool) -> Table:
    runs, rows = 1 if quick else 10, []
    planted = np.zeros((4, 4), bool)
    planted[0, 1] = True
    simulated = [sparse_mtd(15, 3, 2000, seed=seed) for seed in range(runs)]
    found = np.array([weight_matrix(fit_graph(codes)) > 0 for codes, _ in simulated])
    truth = np.array([adjacency for _, adjacency in simulated])
    rows.append(["sparse MTD", found[~truth].mean(), found[truth].mean()])
    graphs = [fit_graph(**unlike_entities(200, 100, "none", 0.2, seed)) for seed in range(runs)]
    for title, only_within in (("Unlike entities", False), ("The same, `within`", True)):
        share = np.mean([weight_matrix(graph, only_within) > 0 for graph in graphs], axis=0)
        rows.append([title, share[~planted].mean(), share[planted].mean()])
    method = (
        f"Over {runs} logs: of 2,000 events as above, or of 200 entities whose odds differ, with"
        " 100 events each and one planted edge."
    )
    cells = [[title, f"{false:.1%}", f"{true:.0%}"] for title, false, true in rows]
    return Table("The edges listed by default", method, ["Simulation", "Absent", "True"], cells)


def unlike_entities(
    entities: int, events: int, dynamics: str = "none", planted: float = 0.0, seed: int = 0
) -> dict:
    """Arguments of `fit_graph`: four channels whose label odds share an offset per entity.

    With the chance `planted`, channel 1 copies the previous value of channel 0.
    """
    random, shape = np.random.default_rng(seed), (entities, 4)
    offset, state = 1.2 * random.normal(size=(entities, 1, 3)), np.zeros((*shape, 3))
    codes = np.zeros((20 + events, *shape), int)
    for now, before in zip(codes[1:], codes, strict=False):
        if dynamics == "hidden":
            state = 0.9 * state + 0.6 * random.normal(size=state.shape)
        now[:] = (offset + state + random.gumbel(size=state.shape)).argmax(axis=2)
        if dynamics == "sticky":
            now[:] = np.where(random.random(shape) < 0.75, before, now)
        if dynamics == "simultaneous":
            now[:, 3] = np.where(random.random(entities) < 0.7, now[:, 2], now[:, 3])
        now[:, 1] = np.where(random.random(entities) < planted, before[:, 0], now[:, 1])
    return {"codes": codes[20:].reshape(-1, 4), "entity": np.tile(np.arange(entities), events)}


def _clarabel(codes, entity, targets: int, lam: float, penalty: str):
    """The seconds that cvxpy takes, and the objectives (NaN where it failed)."""
    follows = entity[1:] == entity[:-1]
    whole, objectives = 0.0, []
    for target in range(targets):
        pairs = np.column_stack([codes[:-1], codes[1:, target]])[follows]
        pairs, counts = np.unique(pairs, axis=0, return_counts=True)
        total = counts.sum()  # per transition, Clarabel is quicker and fails less often
        problem = cvxpy_problem(
            pairs[:, :-1], pairs[:, -1], counts / total, lam / total, "mtd", penalty
        )
        start = time.perf_counter()
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # an inaccurate answer shows in the table
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-6, tol_gap_rel=1e-6, tol_feas=1e-6)
        whole += time.perf_counter() - start
        objectives.append(np.nan if problem.value is None else problem.value * total)
    return whole, np.array(objectives)


def _chorales(quick: bool) -> Table:
    log, targets = bach(), 2 if quick else 15
    fit = partial(fit_graph, **log, lam=50.0, threshold=0)
    graph, seconds = fit(), best_seconds(fit)
    ours = np.array([target.objective for target in graph.targets.values()])[:targets]
    their_seconds, theirs = _clarabel(log["codes"], log["entity"], targets, 50.0, "l1")
    apart = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    apart, weights = np.minimum(apart, 12 - apart), weight_matrix(graph)[:12, :12]
    ratio, difference = their_seconds / seconds, np.nanmax(np.abs(ours / theirs - 1))
    method = (
        "The mean weight of an edge between pitches at λ=50, by steps on the circle of fifths."
        f" The graph takes {seconds:.2f} s. cvxpy with Clarabel takes {ratio:.0f} times as long,"
        f" and their objectives agree within {difference:.0e}."
    )
    means = [f"{weights[apart == steps].mean():.3f}" for steps in range(1, 7)]
    return Table("Bach's chorales", method, list("123456"), [means])
