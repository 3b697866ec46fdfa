"""Compiling what is missing from the cache, on several cores and with progress.

Every process goes down one list of tasks, and claims the next by making a file of its number. The
others only fill the cache, so whatever they leave undone is compiled when it is first needed.
"""

import gc
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import streamcat
from streamcat.cli.terminal import progress
from streamcat.engine import warm_up
from streamcat.engine.settings import Settings
from streamcat.kernels.caching import notes_folder
from streamcat.store.budget import Budget

_PROCESS_BYTES = 700 * 10**6  # at the peak of compiling
_MOST_PROCESSES = 4
_FIRST = ("graph", "refresh_regimes", "step", "step_latent", "step_labels")  # the longest


def compile_for(settings: Sequence[Settings], graph: bool = True, memory: object = None) -> None:
    """Do it, within this `--memory`. It returns at once if these settings have been run before."""
    notes, tasks = notes_folder(), _tasks(settings, graph)
    missing = [name for name in tasks if notes and not _note(notes, name).exists()]
    if not missing:
        return
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    fitting = Budget.of(memory).total // _PROCESS_BYTES
    others = min(cores, fitting, _MOST_PROCESSES, len(missing)) - 1
    with suppress(OSError), ExitStack() as stack:  # with no room for claims, they compile on use
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamcat-")))
        plan = [[own.to_dict() for own in settings], graph, missing]
        (folder / "plan").write_text(json.dumps(plan))
        helpers = [stack.enter_context(_helper(folder)) for _ in range(others)]
        show = stack.enter_context(_progress(folder, len(missing)))
        _work(tasks, missing, folder, show)
        while any(helper and helper.poll() is None for helper in helpers):
            time.sleep(0.05)
            show()


def _tasks(settings: Sequence[Settings], graph: bool) -> warm_up.Tasks:
    found = {name: task for own in settings for name, task in warm_up.tasks(own, graph).items()}
    return dict(sorted(found.items(), key=lambda item: item[0].rpartition(".")[2] not in _FIRST))


def _note(notes: Path, name: str) -> Path:
    return notes / hashlib.sha256(name.encode()).hexdigest()[:16]


def _work(tasks: warm_up.Tasks, names: list[str], folder: Path, show: Callable[[], None]) -> None:
    notes = notes_folder()
    for number, name in enumerate(names):
        try:
            (folder / str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        tasks[name]()
        with suppress(OSError):  # a full disk only makes the next start slow too
            (folder / f"{number}.done").touch()
            if notes:
                notes.mkdir(exist_ok=True)
                _note(notes, name).touch()
        show()


@contextmanager
def _helper(folder: Path) -> Iterator["subprocess.Popen[bytes] | None"]:
    here = str(Path(streamcat.__file__).parents[1])
    code = (
        f"import sys; sys.path.append(sys.argv[1]); import {__name__} as c; c.assist(sys.argv[2])"
    )
    quiet = subprocess.DEVNULL
    try:
        command = [sys.executable, "-P", "-c", code, here, str(folder)]
        process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    except OSError:
        yield None
        return
    with process:
        try:
            yield process
        finally:
            process.kill()


def assist(folder: str) -> None:
    """The work of another process."""
    gc.set_threshold(50_000)
    tables, graph, names = json.loads(Path(folder, "plan").read_text())
    _work(_tasks(list(map(Settings.from_dict, tables)), graph), names, Path(folder), lambda: None)


@contextmanager
def _progress(folder: Path, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and elsewhere a line now and then."""
    told_at = time.monotonic()

    def show() -> None:
        nonlocal told_at
        done = len(list(folder.glob("*.done")))
        bar(done, done / total)
        if not sys.stderr.isatty() and time.monotonic() - told_at > 10:
            told_at = time.monotonic()
            print(f"streamcat: compiled {done} of {total} parts", file=sys.stderr, flush=True)

    with progress("Compiling", unit=f"of {total} parts") as bar:
        yield show
