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

from benchmarks.common import Table, best_seconds, data, timed_calls
from benchmarks.public import graph_seconds
from benchmarks.release import ROOT, call, release_tree
from streamcat.granger import fit_graph, spectral
from streamcat.granger.simulate import quantised_var, sparse_mltd, sparse_mtd

FIFTHS = [f"pc_{pitch}" for pitch in "C G D A E B Fs Cs Gs Ds As F".split()]  # noqa: SIM905
ESTIMATORS = {"MTD, L1": {}, "MTD, group": {"penalty": "group"}, "mLTD": {"model": "mltd"}}
SIMULATIONS = {
    "sparse MTD": sparse_mtd,
    "sparse mLTD": sparse_mltd,
    "quantised VAR": quantised_var,
}


def run(quick: bool) -> list[Table]:
    edges = [_recovery(quick), _default_edges(quick), _within(quick)]
    return [*edges, _solvers(quick), _growth(quick), _refit(quick), _fifths()]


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
    shapes = [(15, 3, 400, 2)] if quick else [(15, 3, 400, 10), (25, 4, 200, 2)]
    rows = []
    for name, simulate in SIMULATIONS.items():
        for channels, labels, events, runs in shapes:
            scores = []
            for seed in range(runs):
                codes, truth = simulate(channels, labels, events, seed=seed)
                ranks = [
                    weight_matrix(fit_graph(codes, threshold=0, **options))
                    for options in ESTIMATORS.values()
                ]
                ranks.append(_g_statistics(codes))
                scores.append([roc_auc_score(truth.ravel(), rank.ravel()) for rank in ranks])
            shape = f"d={channels}, m={labels}, T={events}"
            rows.append([name, shape, str(runs), *(f"{auc:.3f}" for auc in np.mean(scores, 0))])
    return Table(
        "Granger graphs: edge AUC on simulated data",
        "The three simulations of Tank, Fox and Shojaie, with d channels, m labels and T events."
        " Every pair is ranked by its weight at the default λ (`--threshold 0`), or by its G"
        " statistic. Means over the runs.",
        ["Simulation", "Size", "Runs", *ESTIMATORS, "Pairwise G-test"],
        rows,
    )


def _independent(labels: int, events: int, stay: float, seed: int):
    """Ten unrelated channels, each repeating its last value with probability `stay`."""
    random = np.random.default_rng(seed)
    fresh = random.integers(labels, size=(events, 10))
    latest = np.maximum.accumulate(
        np.arange(events)[:, None] * (random.random((events, 10)) >= stay)
    )
    return np.take_along_axis(fresh, latest, 0), np.eye(10, dtype=bool) & (stay > 0)


def _default_edges(quick: bool) -> Table:
    cases = {
        "independent, m=3, T=400": partial(_independent, 3, 400, 0.0),
        "independent, m=12, T=1,000": partial(_independent, 12, 1000, 0.0),
        "independent but persistent, m=4, T=2,000": partial(_independent, 4, 2000, 0.9),
        "sparse MTD, d=15, m=3, T=400": partial(sparse_mtd, 15, 3, 400),
        "sparse MTD, d=15, m=3, T=2,000": partial(sparse_mtd, 15, 3, 2000),
    }
    runs, rows = 1 if quick else 10, []
    for name, simulate in cases.items():
        false, true = [], []
        for seed in range(runs):
            codes, truth = simulate(seed=seed)
            found = weight_matrix(fit_graph(codes)) > 0
            false += found[~truth].tolist()
            true += found[truth].tolist()
        rows.append(
            [name, f"{np.mean(false):.1%}", f"{np.mean(true):.0%}" if true else "none exist"]
        )
    return Table(
        "Granger graphs: the edges listed by default",
        f"Default settings, pooled over {runs} simulated logs. The independent logs have 10"
        " channels; a persistent channel repeats its value 90% of the time, a true self-edge.",
        ["Simulation", "Absent edges listed", "True edges listed"],
        rows,
    )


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


def _within(quick: bool) -> Table:
    runs, rows = 1 if quick else 25, []
    absent = ~np.eye(4, dtype=bool)
    absent[0, 1] = False
    for dynamics in ("none", "simultaneous", "sticky", "hidden"):
        for entities, events in ((200, 100), (8, 400), (1000, 10)):
            logs = (unlike_entities(entities, events, dynamics, 0.2, seed) for seed in range(runs))
            graphs = [fit_graph(**log) for log in logs]
            listed = np.mean([weight_matrix(graph) > 0 for graph in graphs], axis=0)
            within = np.mean([weight_matrix(graph, True) > 0 for graph in graphs], axis=0)
            shares = (listed[absent], within[absent], within[0, 1], within.diagonal())
            size = f"{entities:,} × {events}"
            rows.append([dynamics, size, *(f"{share.mean():.1%}" for share in shares)])
    return Table(
        "Granger graphs: edges within entities",
        f"Means over {runs} simulated logs of four channels with three labels, whose odds share an"
        " offset per entity. One edge is planted: a channel copies another's last value 20% of the"
        " time. Besides, with *simultaneous* two channels often show the same value at once; with"
        " *sticky* each repeats itself 75% of the time; with *hidden* each follows its own latent"
        " autoregression of 0.9. Only the last two have true self-edges.",
        [
            *("Dynamics", "Entities × events", "Absent cross-edges listed", "called within"),
            *("Planted edge called within", "Self-edges called within"),
        ],
        rows,
    )


def _first(count: int):
    """A `map` that fits the first `count` targets, and repeats the last fit for the others."""

    def some(function, jobs):
        fits = [function(job) for job in jobs[:count]]
        return fits + fits[-1:] * (len(jobs) - count)

    return some


def _clarabel(codes, entity, targets: int, lam: float, penalty: str):
    """Seconds in cvxpy, seconds in Clarabel alone, and the objectives (NaN where it failed)."""
    follows = entity[1:] == entity[:-1]
    whole, inner, objectives = 0.0, 0.0, []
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
        inner += problem.solver_stats.solve_time if problem.solver_stats else 0.0
        objectives.append(np.nan if problem.value is None else problem.value * total)
    return whole, inner, np.array(objectives)


def _seconds_solving(fit) -> float:
    with timed_calls(spectral, "solve") as spent:
        fit()
    return sum(spent)


def _solvers(quick: bool) -> Table:
    codes = sparse_mtd(25, 4, 5000).codes
    cases = {
        "Bach, λ=50": (bach(), 50.0, 2 if quick else 15),
        "d=25, m=4, T=5,000, λ=100": (
            {"codes": codes, "entity": np.zeros(len(codes), int)},
            100.0,
            1 if quick else 5,
        ),
    }
    rows = []
    for name, (log, lam, targets) in cases.items():
        for penalty in ("l1", "group"):
            fit = partial(fit_graph, **log, lam=lam, penalty=penalty, map=_first(targets))
            ours = np.array([target.objective for target in fit().targets.values()])[:targets]
            seconds = best_seconds(fit)
            solving = min(_seconds_solving(fit) for _ in range(3))
            whole, inner, theirs = _clarabel(log["codes"], log["entity"], targets, lam, penalty)
            fit_graph(codes[:20, :2], lam=1, penalty=penalty, solver="dykstra")  # compiles it
            start = time.perf_counter()
            dykstra = list(fit(solver="dykstra").targets.values())[:targets]
            dykstra_seconds = time.perf_counter() - start
            rows.append(
                [
                    name,
                    penalty,
                    f"{seconds:.2f} s",
                    f"{whole / seconds:.0f}×",
                    f"{inner / seconds:.0f}×",
                    f"{inner / solving:.0f}×",
                    f"{np.nanmax(np.abs(ours / theirs - 1)):.0e}",
                    f"{np.isfinite(theirs).sum()} of {targets}",
                    f"{dykstra_seconds / seconds:.0f}×",
                    f"{sum(target.converged for target in dykstra)} of {targets}",
                ]
            )
    return Table(
        "Granger graphs: MTD solvers",
        "One thread, from a cold start. The default solver's time is all of `fit_graph`, tests of"
        " the edges included, to a"
        " certified gap of 1e-6 nats per transition; the other times are multiples of it, but for"
        " *solver against solver*, which leaves out all that is not solving on both sides. Clarabel"
        " gets the same distinct patterns and tolerances of 1e-6. The difference is the largest"
        " relative one between their objectives. A failed solve counts in cvxpy's time only.",
        [
            "Problem",
            "Penalty",
            "Default",
            "cvxpy with Clarabel",
            "Clarabel alone",
            "Solver against solver",
            "Difference",
            "Targets that Clarabel solved",
            "Dykstra",
            "Targets that Dykstra certified",
        ],
        rows,
    )


def _growth(quick: bool) -> Table:
    rows, base = [], None
    for channels in (10, 25) if quick else (10, 25, 50, 100):
        codes = sparse_mtd(channels, 4, 5000, density=3.75 / channels).codes
        start = time.perf_counter()
        targets = fit_graph(codes, lam=100).targets.values()
        seconds = time.perf_counter() - start
        base = base or seconds / channels
        certified = f"{sum(target.converged for target in targets)} of {channels}"
        rows.append(
            [str(channels), f"{seconds:.2f} s", f"{seconds / channels / base:.1f}×", certified]
        )
    return Table(
        "Granger graphs: growth with the number of channels",
        "The default solver on sparse MTD data with m=4, T=5,000, λ=100 and 3.75 true sources per"
        " target on average. One thread.",
        ["Channels", "Whole graph", "Per target, against 10 channels", "Targets certified"],
        rows,
    )


def _refit(quick: bool) -> Table:
    channels, events = (5, 2000) if quick else (30, 200_000)
    codes = sparse_mtd(channels, 4, events, density=3.75 / channels).codes
    trees = (ROOT, release_tree())
    (seconds, edges), (before, old_edges) = (call(tree, graph_seconds, codes) for tree in trees)
    return Table(
        "Granger graphs: a wide refit",
        f"`fit_graph` with its defaults, as in a refit, on {events:,} events of {channels} channels"
        " of sparse MTD data with m=4, dealt to 1,000 entities. One thread, and one run each.",
        ["", "Time", "Edges"],
        [
            ["This release", f"{seconds:.1f} s", str(edges)],
            ["First release", f"{before:.1f} s ({before / seconds:.1f}×)", str(old_edges)],
        ],
    )


def _fifths() -> Table:
    graph = fit_graph(**bach(), lam=50, threshold=0)
    weights = np.stack([weight_matrix(graph), weight_matrix(graph, True)], axis=2)
    apart = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    apart = np.minimum(apart, 12 - apart)
    means = {f"pitch {n} apart": weights[:12, :12][apart == n].mean(0) for n in range(1, 7)}
    means |= {"chord": weights[14, :12].mean(0), "meter": weights[13, :12].mean(0)}
    return Table(
        "Granger graphs: Bach's chorales",
        "Mean L1 weight of the edges into the 12 pitches at λ=50, by steps on the circle of fifths."
        " Data: Bach Choral Harmony, Radicioni and Esposito 2014.",
        ["Source", "Mean weight", "Counting only edges within chorales"],
        [[source, *(f"{x:.3f}" for x in mean)] for source, mean in means.items()],
    )
