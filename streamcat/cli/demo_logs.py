"""The sample logs that the demo reads, each with a settings file of the same name."""

import argparse
from pathlib import Path
from types import ModuleType

from streamcat.cli import options, replay
from streamcat.engine.settings import Settings
from streamcat.errors import InputError

# The values that mean yes. They are not in the settings files, which states were made with.
_YES = {"ward": "rapid response", "liver": "death,transplant"}


def find(name: str) -> Path | None:
    """A wheel holds the simulated logs inside the package. A clone has every log beside it."""
    package = Path(__file__).resolve().parent.parent
    paths = (folder / "replay_data" / name for folder in (package, package.parent))
    return next((path for path in paths if path.is_file()), None)


def bundled(name: str) -> Path:
    """A file that every installation has."""
    if path := find(name):
        return path
    raise InputError(f"the bundled replay_data/{name} is missing; install streamcat again")


def arguments(command: ModuleType, *words: object) -> argparse.Namespace:
    """A command's arguments, as if these words had been typed."""
    parser = argparse.ArgumentParser()
    command.configure(parser)
    return parser.parse_args(list(map(str, words)))


def flags_of(log: str) -> list[object]:
    """The flags that give a command the settings that come with a log."""
    return ["--config", bundled(f"{log}.toml"), *(["--yes", _YES[log]] if log in _YES else [])]


def settings_of(log: str) -> Settings:
    """The settings that come with a log."""
    return options.settings_from(arguments(replay, log, *flags_of(log)))
