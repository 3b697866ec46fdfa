"""Compiling ahead, and on several cores."""

import errno
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from streamcat.cli import compiling
from streamcat.cli.main import main
from streamcat.engine import warm_up
from streamcat.engine.settings import Settings
from tests.support.everything import EVERYTHING

PLAIN = Settings(categorical=["x"])


@pytest.fixture
def notes(tmp_path, monkeypatch):
    """Nothing is noted as compiled, though the kernels themselves are cached as usual."""
    monkeypatch.setattr(compiling, "notes_folder", lambda: tmp_path / "notes")
    return tmp_path / "notes"


def kernels(settings):
    return {name.rpartition(".")[2] for name in warm_up.tasks(settings, graph=False)}


def test_only_what_the_settings_use_is_compiled():
    assert kernels(EVERYTHING) >= {"step_latent", "on_arrival", "refresh_regimes"}
    assert kernels(PLAIN) & {"step_latent", "on_arrival", "refresh_regimes"} == {"step_latent"}
    assert "step_latent" not in kernels(Settings(categorical=["x"], latent_labels=0))


def test_each_task_is_done_once_and_a_second_start_does_none(notes, monkeypatch):
    done = []
    tasks = {name: lambda name=name: done.append(name) for name in "abc"}
    monkeypatch.setattr(warm_up, "tasks", lambda settings, graph: tasks)
    for _ in range(2):
        compiling.compile_for([PLAIN], memory="400MB")  # which leaves no room for another process
    assert done == list("abc")


def test_a_full_disk_does_not_stop_a_start(notes, tmp_path, monkeypatch, capsys):
    def refuse(prefix):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(compiling, "tempfile", SimpleNamespace(TemporaryDirectory=refuse))
    (tmp_path / "log.csv").write_text("x\na\nb\n")
    assert main(["replay", str(tmp_path / "log.csv"), "--categorical", "x", "--no-graph"]) == 0
    assert "2 events" in capsys.readouterr().out


@pytest.mark.skipif(os.cpu_count() == 1, reason="there is no second core")
def test_another_process_does_the_tasks_that_this_one_leaves(notes, monkeypatch):
    def watch(tasks, names, folder, show):
        for helper in started:
            helper.wait()
        assert len(list(folder.glob("*.done"))) == len(names) > 5

    popen, started = subprocess.Popen, []
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1]
    )
    monkeypatch.setattr(compiling, "_work", watch)
    compiling.compile_for([PLAIN], graph=False)
    assert {helper.returncode for helper in started} == {0}


def test_after_compile_a_replay_compiles_nothing(tmp_path):
    def run(*words):
        command = [sys.executable, "-m", "streamcat", *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    (tmp_path / "log.csv").write_text("x\n" + "a\nb\nb\n" * 50)
    (tmp_path / "x.toml").write_text('categorical = ["x"]')
    assert "are compiled" in run("compile", "--config", tmp_path / "x.toml")
    assert "compil" not in run("replay", tmp_path / "log.csv", "--categorical", "x")


def test_without_a_writable_cache_it_says_what_to_set(monkeypatch, capsys):
    monkeypatch.setattr("streamcat.cli.compile.cache_root", lambda: None)
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
