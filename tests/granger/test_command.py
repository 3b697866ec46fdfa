"""`streamcat graph`, its exports, and the published values that it must reproduce."""

import csv
import json

import networkx as nx
import numpy as np
import pytest

from benchmarks.granger import FIFTHS
from streamcat.cli.main import main
from streamcat.granger import fit_graph, to_dot, to_graphml, to_table
from streamcat.report.plot_graph import plot_graph


@pytest.fixture
def graph_of(capsys):
    def run(*arguments):
        assert main(["graph", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def log(tmp_path):
    """The mode sets the next level and, through long spells, the number of alarms."""
    random = np.random.default_rng(0)
    busy = np.cumsum(random.random(1500) < 0.03) % 2
    before = np.roll(busy, 1)
    columns = {
        "mode": np.array(["calm", "busy"])[busy],
        "level": np.where(random.random(1500) < 0.1, "", 59 + before),
        "alarms": random.poisson(1 + 14 * before),
        "item": [f"i{code}" for code in random.zipf(1.3, 1500)],
    }
    path = tmp_path / "log.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def edge(graph, source, target):
    (found,) = (e for e in graph["edges"] if (e["source"], e["target"]) == (source, target))
    return found


def bach(graph_of, data, *flags):
    channels = ",".join([*FIFTHS, "bass", "meter", "chord"])
    setup = f"--entity chorale --categorical {channels} --min-count chord=200 --lambda 50"
    return graph_of(data / "bach.csv", *setup.split(), *flags)


@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_bach_objectives(graph_of, data, penalty):
    optima = json.loads((data / "bach_optima.json").read_text())["objective"][penalty]
    targets = bach(graph_of, data, "--penalty", penalty)["targets"]
    assert {name: t["objective"] for name, t in targets.items()} == pytest.approx(optima, rel=1e-5)
    assert all(t["converged"] and t["transitions"] == 5605 for t in targets.values())


def test_bach_shows_the_circle_of_fifths(graph_of, data):
    totals = np.zeros(7)
    for e in bach(graph_of, data, "--threshold", 0)["edges"]:
        if e["source"] in FIFTHS and e["target"] in FIFTHS:
            apart = abs(FIFTHS.index(e["source"]) - FIFTHS.index(e["target"]))
            totals[min(apart, 12 - apart)] += e["weight"]
    means = totals[1:] / [24, 24, 24, 24, 24, 12]
    assert means[:2] == pytest.approx([0.103, 0.030], abs=0.001)
    assert means[2:].max() < 0.018


@pytest.mark.parametrize(("lags", "loglik"), [(1, -413.304), (2, -389.445), (3, -388.692)])
def test_wind_log_likelihoods(graph_of, data, lags, loglik):
    flags = f"--categorical state --skip 14 --lambda 0 --lags {lags}".split()
    target = graph_of(data / "wind.csv", *flags)["targets"]["state"]
    assert target["transitions"] == 730
    assert target["loglik"] == pytest.approx(loglik, abs=1e-3)


def test_binned_and_count_channels_take_part(graph_of, log):
    graph = graph_of(log, "--categorical", "mode", "--bins", "level=60", "--count", "alarms")
    level, alarms = (edge(graph, "mode", target)["table"] for target in ("level", "alarms"))
    assert level["target_labels"] == ["<60", ">=60"]
    assert alarms["target_labels"] == ["regime 0", "regime 1"]
    for busy, calm in (level["p"], alarms["p"]):
        assert busy[1] > calm[1] + 0.5


def test_rare_labels_are_merged_with_a_notice(log, capsys):
    assert main(f"graph {log} --categorical item --lambda 0 --threshold 0 --json".split()) == 0
    out, notice = capsys.readouterr()
    labels = json.loads(out)["edges"][0]["table"]["target_labels"]
    assert len(labels) == 64
    assert {"(other)", "i1"} < set(labels)
    assert "all but the 63 commonest" in notice


def test_settings_file_gives_the_defaults(graph_of, log, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('categorical = ["mode"]\n[graph]\nlags = 2\npenalty = "group"\n')
    graph = graph_of(log, "--config", config, "--lags", 3)
    assert (graph["lags"], graph["penalty"]) == (3, "group")


@pytest.mark.parametrize(
    ("plot", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_files_hold_the_same_graph(graph_of, log, tmp_path, plot, magic):
    outs = [f"--out={tmp_path}/g.{suffix}" for suffix in ("json", "graphml", "dot")]
    picture = tmp_path / f"g.{plot}"
    graph = graph_of(log, "--categorical=mode,level", "--stability=3", *outs, "--plot", picture)
    assert json.loads((tmp_path / "g.json").read_text()) == graph
    link = nx.read_graphml(tmp_path / "g.graphml")["mode"]["level"]
    assert (link["weight"], link["stability"]) == (edge(graph, "mode", "level")["weight"], 1.0)
    assert '"mode" -> "level"' in (tmp_path / "g.dot").read_text()
    assert picture.read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-count mood=3", "did you mean 'mode'"),
        ("--min-count mode", "COL=N"),
        ("--lambda nan", "lambda must be"),
        ("--lags 0", "lags must be"),
        ("--skip -1", "--skip must be"),
        ("--out graph.txt", ".graphml"),
        ("--plot graph.gif", ".png"),
    ],
)
def test_bad_flags_exit_with_2(log, capsys, flags, message):
    assert main(["graph", str(log), "--categorical", "mode", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_users_text_stays_text(tmp_path):
    name = 'a"<b>&$\\frac{$\x1b\n\\'
    shown = 'a"<b>&$\\frac{$\\x1b\\n\\'
    graph = fit_graph([0, 1] * 50, names=[name], labels=[["\x00]]>", '"];']]).to_dict()
    assert list(nx.parse_graphml(to_graphml(graph)).edges) == [(shown, shown)]
    assert [line.isprintable() for line in to_table(graph).split("\n")] == [True, True]
    assert r'  "a\"<b>&$\\frac{$\\x1b\\n\\" -> ' in to_dot(graph)
    plot_graph(graph).savefig(tmp_path / "g.png")  # would raise if the name were read as maths


def test_an_empty_graph_exports(tmp_path):
    graph = fit_graph([[0, 0]]).to_dict()
    assert to_table(graph).startswith("No edges")
    assert list(nx.parse_graphml(to_graphml(graph))) == ["x0", "x1"]
    assert "->" not in to_dot(graph)
    plot_graph(graph).savefig(tmp_path / "g.png")
