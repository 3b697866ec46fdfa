"""A state that is divided into shards: a file that says so, beside a directory for each part."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamcat.errors import StateError
from streamcat.logs import atomic_output
from streamcat.store.copies import new_directory
from streamcat.store.directory import holds_state
from streamcat.store.member import Place

FILE_NAME = "shards.json"

_FORMAT = 1
_GATEWAY = "gateway"


def folder_of(state: Path, shard: int | None) -> Path:
    """Where a shard's state lies, or with None the gateway's. Each is an ordinary directory."""
    return state / (_GATEWAY if shard is None else f"shard-{shard}")


def stored_shards(state: Path) -> int | None:
    """The number of shards, or None for a state that is new or not divided."""
    if not (file := state / FILE_NAME).is_file():
        return None
    try:
        stored = json.loads(file.read_text())
        version, shards, is_whole = stored["format"], int(stored["shards"]), stored["whole"]
    except (ValueError, KeyError, TypeError) as error:
        raise StateError(f"{file} is damaged: {error}") from None
    if version != _FORMAT:
        raise StateError(f"{file} was written by a later release")
    if not is_whole:
        raise StateError(
            f"a replay stopped while it was storing {state}, so only some shards may have its"
            " events. Restore the whole directory from a backup"
        )
    return shards


def check_shards(state: Path, shards: int | None) -> bool:
    """Refuse a state unless it has so many shards, or None. Returns whether it is divided yet."""
    stored = stored_shards(state)
    if stored is None and shards and state.is_dir() and not all(map(_is_part, state.iterdir())):
        raise StateError(f"{state} is not divided into shards; leave out --shards")
    if stored not in (None, shards):
        raise StateError(
            f"{state} has {stored} shards, and their number is fixed when a state is made:"
            f" give --shards {stored}"
        )
    return stored is not None


def check_present(state: Path, place: Place) -> None:
    """Refuse to begin afresh a shard that the state has had."""
    if not holds_state(folder := folder_of(state, place.shard)):
        raise StateError(f"{folder} is missing, and held {place}; restore it from a backup")


def write_layout(state: Path, shards: int, is_whole: bool = True) -> None:
    """Note that every shard has a state."""
    with atomic_output(state / FILE_NAME) as draft:
        draft.write_text(
            json.dumps({"format": _FORMAT, "shards": shards, "whole": is_whole}) + "\n"
        )


@contextmanager
def storing(state: Path, shards: int) -> Iterator[None]:
    """Unless the block finishes, the state is refused, since its shards would disagree."""
    state.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_layout(state, shards, is_whole=False)
    yield
    write_layout(state, shards)


def parts_of(state: Path) -> list[str]:
    """The names of a sharded state's directories, and none for a state without shards.

    The gateway's comes first, if it has been served. Copied in this order, its cursors are never
    ahead of the events in the shards.
    """
    shards = stored_shards(state) or 0
    has_gateway = bool(shards) and holds_state(state / _GATEWAY)
    return [_GATEWAY] * has_gateway + [folder_of(state, shard).name for shard in range(shards)]


def parts_of_archive(archive: Path) -> list[str]:
    """The same for an archive, which has a folder for each part."""
    return [path.name for name in (_GATEWAY, "shard-*") for path in sorted(archive.glob(name))]


def shards_in(state: Path) -> list[Path]:
    """The directories that hold a state's entities, the learner's first."""
    return [folder_of(state, shard) for shard in range(stored_shards(state) or 0)] or [state]


@contextmanager
def new_sharded_state(destination: Path, parts: list[str], purpose: str) -> Iterator[Path]:
    """A hidden folder to build the parts in. It gets its name only once they are all there."""
    with new_directory(destination, purpose, check=stored_shards) as draft:
        yield draft
        write_layout(draft, len(set(parts) - {_GATEWAY}))


def _is_part(path: Path) -> bool:
    """Whether it is what a first start leaves if it stops."""
    return path.name.startswith("shard-") or path.name in (_GATEWAY, "lost+found")
