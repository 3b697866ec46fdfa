import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import streamcat
from streamcat.cli.main import COMMANDS, main
from tests.support.processes import COMMAND, free_port


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        assert main(command.split()) == code
        return capsys.readouterr()

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: streamcat {command}" in capsys.readouterr().out


def test_fit_recovers_what_simulate_planted(run):
    run("simulate --entities 100 --out log.csv --truth truth.json")
    command = "fit log.csv --entity entity --categorical label --method lamore --reference c"
    fits = json.loads(run(f"{command} --json").out)["entities"]
    errors = []
    for name, truth in json.loads(Path("truth.json").read_text())["entities"].items():
        assert fits[name]["categories"] == truth["categories"]
        errors += [*np.subtract(fits[name]["c"], truth["c"])]
        errors += [*np.subtract(fits[name]["phi"], truth["phi"]).diagonal()]
    assert np.mean(np.square(errors)) < 0.02
    assert "median of 100" in run(f"{command} --particles 16").out
    assert "no label of 'label'" in run(f"{command}c", code=2).err


def test_fit_takes_measurements(run):
    run("simulate --model regimes --entities 2 --length 50 --out log.csv")
    fits = json.loads(run("fit log.csv --entity entity --continuous count,regime --json").out)
    assert np.shape(fits["entities"]["e1"]["phi"]) == (2, 2)


def test_replay_keeps_data_and_summary_apart(run):
    Path("log.csv").write_text("id,x,n\n007,a,1\n7,NA,-1\n007,,2\n,b,3\n")
    printed = run("replay log.csv --entity id --categorical x --count n --out - --summary s.json")
    results = [json.loads(line) for line in printed.out.splitlines()]
    assert [(r["entity"], r["n"], list(r["channels"])) for r in results] == [
        ("007", 1, ["x", "n"]),
        ("7", 1, ["x"]),
        ("007", 2, ["n"]),
    ]
    summary = json.loads(Path("s.json").read_text())
    assert (summary["events"], summary["entities"], summary["rejected"]) == (3, 2, 2)
    assert "3 events of 2 entities" in printed.err


def test_details_come_only_on_request(run):
    Path("log.csv").write_text("x,n\na,1\nb,2\n")
    command = "replay log.csv --categorical x --count n --out -"
    plain, detailed = (
        json.loads(run(c).out.splitlines()[-1])["channels"]
        for c in (command, f"{command} --details")
    )
    assert detailed["x"].keys() - plain["x"].keys() == {"models", "latent_mean"}
    assert detailed["n"].keys() - plain["n"].keys() == {"models", "renes"}


def test_a_log_replayed_in_two_halves_through_a_state_gives_the_same_results(run):
    lines = run("simulate --entities 30 --length 40").out.splitlines(keepends=True)
    Path("whole.csv").write_text("".join(lines))
    Path("first.csv").write_text("".join(lines[:500]))
    Path("rest.csv").write_text("".join(lines[:1] + lines[500:]))
    Path("bad.csv").write_text("".join(lines[:9]) + ",1,a\n")
    run("replay first.csv --entity entity --categorical lable --state s", code=2)
    halves = run("replay first.csv --entity entity --categorical label --state s --out -").out
    run("replay bad.csv --entity entity --state s --strict", code=2)
    halves += run(
        "replay rest.csv --entity entity --state s --out - --workers 3 --max-entities 4"
    ).out
    assert halves == run("replay whole.csv --entity entity --categorical label --out -").out
    assert "going on from the 1,200 events in s" in run("replay rest.csv --state s").err
    assert "was made with" in run("replay rest.csv --state s --particles 128", code=2).err


def test_a_log_without_events_is_ordinary(run):
    Path("log.csv").write_text("x,n\n")
    assert json.loads(run("replay log.csv --categorical x --count n --json").out)["events"] == 0
    assert "0 events" in run("replay log.csv --categorical x --count n").out


def test_labels_reach_the_terminal_as_text(run):
    Path("log.csv").write_text("x\n" + "\x1b[2J\n[bold]\n" * 100)
    assert (
        "\x1b"
        not in run("replay log.csv --categorical x").out + run("fit log.csv --categorical x").out
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("replay nowhere.csv --categorical x", "nowhere.csv"),
        ("replay log.csv", "--categorical"),
        ("replay log.csv --categorical x --workers 0", "workers must be"),
        ("replay log.csv --categorical x --summary log.csv", "is an input"),
        ("replay log.csv --categorical x --out a.json --summary a.json", "same file"),
        ("replay log.csv --categorical x --state log.csv", "cannot use"),
        ("backup --state nowhere copy", "no streamcat state"),
        ("simulate --length 0", "--length"),
    ],
)
def test_bad_usage_is_explained_and_leaves_nothing_behind(run, command, message):
    Path("log.csv").write_text("x\na\nb\n")
    assert message in run(command, code=2).err
    assert os.listdir() == ["log.csv"]


def test_send_gives_up_with_a_reason(run):
    Path("log.csv").write_text("x\na\n")
    printed = run(f"send log.csv --connect tcp://127.0.0.1:{free_port()} --timeout 0.3", code=2)
    assert "is `streamcat serve` running" in printed.err


def test_a_kernel_is_compiled_again_when_its_callee_changes(tmp_path):
    package = tmp_path / "streamcat"
    kernels = Path(streamcat.__file__).with_name("kernels")
    shutil.copytree(kernels, package / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__init__.py").touch()
    head = "from streamcat.kernels.jit import kernel\n"
    (package / "caller.py").write_text(
        f"{head}from streamcat.callee import g\n@kernel\ndef f(): return g()\n"
    )
    probe = "from streamcat import caller; from streamcat.kernels import numba_internals"
    probe += "; numba_internals.on_first_compile(lambda: print('compiling')); print(caller.f())"
    printed = []
    for value in (1, 1, 20):
        (package / "callee.py").write_text(f"{head}@kernel\ndef g(): return {value}\n")
        printed.append(
            subprocess.check_output([sys.executable, "-c", probe], cwd=tmp_path, text=True)
        )
    assert printed == ["compiling\n1\n", "1\n", "compiling\n20\n"]


def test_cached_kernels_give_the_bits_of_freshly_compiled_ones(run):
    """With an empty cache, as in CI, this process compiled them and the other one reads them."""
    ward = Path(__file__).parents[2] / "replay_data" / "ward"
    command = f"replay {ward}.csv --config {ward}.toml --phi full --out -"
    assert run(command).out == subprocess.check_output([*COMMAND, *command.split()], text=True)
