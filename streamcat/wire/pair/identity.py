"""What a node remembers of its place in the pair, in a small file of its state directory."""

import json
import secrets
from pathlib import Path
from typing import Any, NamedTuple

from streamcat.store.failures import Damaged, writing
from streamcat.store.sqlite import sync

FILE_NAME = "pair.json"


class Identity(NamedTuple):
    """It is stored before the node acts on it."""

    node: str  # a random name, which lasts as long as this copy of the state
    epoch: str
    term: int = 0  # the highest that it has led or followed; 0 until it has done either
    is_primary: bool = False
    partner: str | None = None  # the only node that might take over from this primary
    has_own_events: bool = False  # whether it may have acknowledged events that no other node has
    follow: str | None = None  # its `--follow` when it last led

    def save(self, folder: Path) -> None:
        """Replace the file. Raises `WriteError`."""
        path = folder / FILE_NAME
        draft = path.with_suffix(".new")
        with writing(path):
            draft.touch(0o600)
            draft.write_text(json.dumps(self._asdict()) + "\n")
            sync(draft)
            draft.replace(path)
            sync(folder)


def new_name() -> str:
    """A name for a node."""
    return secrets.token_hex(6)


def read_identity(folder: Path) -> Identity | None:
    """The stored identity, if the directory has been a node of a pair."""
    path = folder / FILE_NAME
    try:
        fields: dict[str, Any] = json.loads(path.read_bytes())
        return Identity(**{name: fields[name] for name in Identity._fields})
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        remedy = "delete it, and start this node with --follow"
        raise Damaged(f"{path} is damaged", remedy) from None


def identity_for(folder: Path, epoch: str) -> Identity:
    """The identity of the state with this epoch. A copy of a node is not that node."""
    stored = read_identity(folder)
    if stored and stored.epoch == epoch:
        return stored
    was_standby = stored is not None and not stored.is_primary
    return Identity(new_name(), epoch, stored.term if stored and was_standby else 0)
