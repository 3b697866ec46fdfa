"""Runs a function of `benchmarks/public.py` against this tree or the first release."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RELEASE = "cd74cc5"


def release_tree() -> Path:
    """The first release's package, kept under `build` so that it compiles only once."""
    tree = ROOT / "build" / RELEASE
    if not (tree / "replay_data").exists():
        tree.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "streamcat", "replay_data"], cwd=ROOT
        )
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def call(tree: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result in a fresh process that imports streamcat from `tree`."""
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / "public.py"), function.__name__]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    answer = subprocess.check_output(command, input=pickle.dumps(arguments), env=environment)
    return pickle.loads(answer)
