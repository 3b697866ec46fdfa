"""`streamcat regimes`, and bad counts on their way into `replay`."""

import json

import numpy as np
import pytest

from streamcat.cli.main import main

ODD_NAME = "$\\frac{$ \x1b[31m"


@pytest.fixture
def log(tmp_path):
    rng = np.random.default_rng(0)
    shifting, steady = rng.poisson(np.repeat([2, 25, 2], 40)), rng.poisson(6, 120)
    rows = [f"007,{a}\n{ODD_NAME},{b}\n" for a, b in zip(shifting, steady, strict=True)]
    path = tmp_path / "log.csv"
    path.write_text("".join(["who,n\n", *rows, "007,\nsilent,\n"]))
    return [str(path), "--entity", "who", "--count", "n"]


@pytest.mark.parametrize("method", ["model", "renes", "kmeans"])
def test_json_has_each_entitys_states_and_parameters(log, method, capsys):
    assert main(["regimes", *log, "--method", method, "--json"]) == 0
    entities = json.loads(capsys.readouterr().out)["entities"]
    assert list(entities) == ["007", ODD_NAME]
    assert np.mean(entities["007"]["states"] == np.repeat([0, 1, 0], 40)) > 0.95
    assert entities["007"]["means"] == pytest.approx([2, 25], rel=0.2)
    assert entities[ODD_NAME]["states"] == [0] * 120


def test_given_states_and_options_are_obeyed(log, capsys):
    flags = ["--states", "2", "--family", "geometric", "--order", "2", "--variant", "1"]
    assert main(["regimes", *log, *flags, "--weights", "3,2,1", "--json"]) == 0
    steady = json.loads(capsys.readouterr().out)["entities"][ODD_NAME]
    assert (steady["orders"], steady["variant"], steady["weights"]) == ([2, 2], "1", [3, 2, 1])
    assert steady["bic"] == {}


@pytest.mark.parametrize(
    ("name", "magic"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.PDF", b"%PDF")]
)
def test_table_and_plot_keep_names_as_text(log, tmp_path, name, magic, capsys):
    assert main(["regimes", *log, "--plot", str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(magic)
    out = capsys.readouterr().out
    assert "007" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--plot", "a.txt"], ".png"),
        (["--count", "m"], "one channel"),
        (["--weights", "1,2"], "three numbers"),
        (["--order", "0"], "order"),
    ],
)
def test_bad_usage_exits_2(log, flags, words, capsys):
    assert main(["regimes", *log, *flags]) == 2
    assert words in capsys.readouterr().err


def test_replay_rejects_a_bad_count_and_scores_the_events_other_channels(tmp_path, capsys):
    path = tmp_path / "log.csv"
    path.write_text("a,b\n1,2\n-3,2\n2.5,4\n1,1\n")
    assert main(["replay", str(path), "--count", "a,b", "--out", "-"]) == 0
    out, err = capsys.readouterr()
    channels = [list(json.loads(line)["channels"]) for line in out.splitlines()]
    assert channels == [["a", "b"], ["b"], ["b"], ["a", "b"]]
    assert "row 3, column 'a'" in err
    assert "row 4, column 'a'" in err
