"""A state that is divided into shards: a file that says so, beside a directory for each."""

import json
from collections.abc import Sequence
from pathlib import Path

from streamcat.errors import StateError
from streamcat.logs import atomic_output

FILE_NAME = "shards.json"
_FORMAT = 1


def stored_positions(state: Path, shards: int | None) -> list[int] | None:
    """Each shard's events at the last replay, or None for a state that is new or not divided.

    Raises `StateError` unless the state has so many shards. None stands for no `--shards`.
    """
    if not (file := state / FILE_NAME).is_file():
        if shards and state.is_dir() and any(not _is_shards(own) for own in state.iterdir()):
            raise StateError(f"{state} is not divided into shards; leave out --shards")
        return None
    try:
        stored = json.loads(file.read_text())
        version, positions = stored["format"], list(map(int, stored["positions"]))
    except (ValueError, KeyError, TypeError) as error:
        raise StateError(f"{file} is damaged: {error}") from None
    if version != _FORMAT:
        raise StateError(f"{file} was written by a later release")
    if len(positions) != shards:
        raise StateError(
            f"{state} has {len(positions)} shards, and their number is fixed when a state is made:"
            f" give --shards {len(positions)}"
        )
    return positions


def check_positions(state: Path, stored: Sequence[int] | None, found: Sequence[int]) -> None:
    """Refuse shards that did not all come from the same replay."""
    for shard, (expected, position) in enumerate(
        zip(stored or [0] * len(found), found, strict=True)
    ):
        if position != expected:
            raise StateError(
                f"shard {shard} of {state} has {position:,} events and should have {expected:,}:"
                " it was lost, used alone, or stored by a replay that stopped before the others"
                " were. Restore the whole directory from a copy"
            )


def write_positions(state: Path, positions: Sequence[int]) -> None:
    """Note that every shard has been stored."""
    with atomic_output(state / FILE_NAME) as draft:
        draft.write_text(json.dumps({"format": _FORMAT, "positions": list(positions)}) + "\n")


def _is_shards(path: Path) -> bool:
    """Whether it is what a first replay leaves if it stops."""
    return path.name.startswith("shard-") or path.name == "lost+found"
