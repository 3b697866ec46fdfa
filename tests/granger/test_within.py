"""Edges within entities, against known truth, and how they are shown."""

from xml.etree import ElementTree

import numpy as np
import pytest

from benchmarks.granger import bach, unlike_entities, weight_matrix
from streamcat.formats.results.graph import describe_graph
from streamcat.granger import fit_graph, to_dot, to_graphml, to_table
from streamcat.granger.within import _agreement_tail
from streamcat.report.plot_graph import plot_graph


def pairs(graph):
    return {(edge.source, edge.target, edge.lag) for edge in graph.edges if edge.within}


@pytest.mark.parametrize(("entities", "events"), [(100, 60), (800, 6)])
def test_differences_between_entities_are_not_within(entities, events):
    logs = (unlike_entities(entities, events, "simultaneous", seed=seed) for seed in range(8))
    edges = [edge for log in logs for edge in fit_graph(**log).edges]
    assert len(edges) > 100
    assert np.mean([edge.within for edge in edges]) <= 0.05


@pytest.mark.parametrize("dynamics", ["sticky", "hidden"])
def test_a_planted_edge_stands_out_among_persistent_channels(dynamics):
    logs = (unlike_entities(100, 80, dynamics, 0.2, seed) for seed in range(10))
    found = np.mean([weight_matrix(fit_graph(**log), True) > 0 for log in logs], axis=0)
    assert found[0, 1] == found.diagonal().min() == 1
    assert (found.sum() - 5) / 11 <= 0.05


def test_the_lag_is_told_apart_despite_gaps_weights_and_a_duplicate_channel():
    log = unlike_entities(100, 80, planted=0.3)
    codes = np.column_stack([log["codes"], log["codes"][:, 0]])
    codes[np.random.default_rng(0).random(len(codes)) < 0.3, 2] = -1
    weights = 0.5 ** np.linspace(3, 0, len(codes))
    graph = fit_graph(codes, entity=log["entity"], weights=weights, lags=2)
    into = {pair for pair in pairs(graph) if pair[1] == "x1"}
    assert into in ({("x0", "x1", 1)}, {("x4", "x1", 1)})


def test_entities_that_never_change_or_are_too_short_show_nothing_within():
    constant = np.repeat(np.arange(60) % 3, 20)
    graph = fit_graph(np.column_stack([constant, constant]), entity=np.arange(1200) // 20)
    short = fit_graph(**unlike_entities(2000, 2, "sticky"))
    assert min(len(graph.edges), len(short.edges)) > 0
    assert not pairs(graph) | pairs(short)


def test_within_one_entity_only_noise_is_not_within():
    codes = unlike_entities(1, 2000, "sticky", 0.2, seed=1)["codes"]
    default, everything = fit_graph(codes, lam=1), fit_graph(codes, lam=1, threshold=0)
    assert len(default.edges) == len(pairs(default)) < len(everything.edges)
    assert pairs(default) == pairs(everything)


@pytest.mark.parametrize("cells", [1, 4, 30])
def test_the_tail_agrees_with_tossing_the_signs(cells):
    random = np.random.default_rng(cells)
    scores = random.standard_t(5, (40, cells))
    signs = random.choice([-1, 1], (40_000, 40))
    lengths = np.square(signs @ scores).sum(axis=1)
    at_two_percent = signs[np.argsort(-lengths)[800]]
    assert _agreement_tail(scores * at_two_percent[:, None]) == pytest.approx(0.02, abs=0.006)


def test_the_circle_of_fifths_holds_within_chorales(data):
    weights = weight_matrix(fit_graph(**bach(), lam=50), True)[:12, :12]
    apart = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    means = [weights[np.minimum(apart, 12 - apart) == n].mean() for n in range(1, 7)]
    assert means[0] > 3 * max(means[1:])


def test_every_view_leads_with_the_planted_edge():
    graph = fit_graph(**unlike_entities(200, 100, planted=0.1)).to_dict()
    assert [(e["source"], e["target"]) for e in graph["edges"] if e["within"]] == [("x0", "x1")]
    lines = to_table(graph, 4).splitlines()
    assert lines[1].split()[:2] == ["x0", "x1"]
    assert lines[2].startswith("Not seen within")
    assert lines[-1] == "and 12 more, 12 not within entities"
    shown, folded = describe_graph(graph).split("</figure>")[1].split("<details>")
    assert (shown.count("→"), folded.count("→")) == (1, 15)
    assert to_dot(graph).count("dashed") == 15
    marks = ElementTree.fromstring(to_graphml(graph)).findall(".//*[@key='within']")
    assert sorted(mark.text for mark in marks) == ["false"] * 15 + ["true"]
    assert "1 of 16 edges" in plot_graph(graph).get_suptitle()


def test_views_of_a_graph_with_nothing_within_or_stored_without_the_field():
    graph = fit_graph(**unlike_entities(100, 30)).to_dict()
    for edge in graph["edges"]:
        edge["within"] = False
    assert to_table(graph).startswith("No edge is seen")
    assert "No edge is seen" in describe_graph(graph)
    assert "0 of 16" in plot_graph(graph).get_suptitle()
    for edge in graph["edges"]:
        del edge["within"]
    assert "within" not in to_table(graph) + describe_graph(graph)
