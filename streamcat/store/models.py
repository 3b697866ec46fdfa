"""The models that a service has replaced, which it keeps so that a change can be undone.

Their files lie in the store of entities, under names that no entity can have. So checkpoints,
backups and a standby's seed carry them without further ado.
"""

from collections.abc import Iterable
from typing import Any

from streamcat.engine.core import EngineCore
from streamcat.engine.model_file import read_model
from streamcat.engine.settings import Settings
from streamcat.errors import StateError, StreamcatError
from streamcat.store.entries import UseModel

Document = dict[str, Any]

MAX_KEPT = 5

_NAME = " model {}"


class KeptModels:
    """`changes` describes the latest changes of model, oldest first. Each has a `number`."""

    def __init__(self, stored: Iterable[Document] = ()) -> None:
        self.changes = list(stored)

    def use(self, engine: EngineCore, entry: UseModel, now: float, always_keep: bool) -> list[str]:
        """Keep the engine's model, and give it the entry's. Returns what it keeps of its own.

        A new state has no model to go back to. Shards `always_keep`, so that they number alike.
        """
        if not (engine.position or self.changes or always_keep):
            return engine.use_model(entry.file)
        replaced, store = engine.model_file(), engine.entities.store
        number = self.changes[-1]["number"] + 1 if self.changes else 1
        store.put({_NAME.format(number): replaced})
        notes = engine.use_model(entry.file)
        change = {
            "number": number,
            "time": now,
            "by": entry.by,
            "token": entry.token,
            "position": engine.position,
            "replaced": read_model(replaced).risk_models,
            "models": read_model(entry.file).risk_models,
            "notes": notes,
        }
        for dropped in self.changes[: 1 - MAX_KEPT]:
            store.delete(_NAME.format(dropped["number"]))
        self.changes = [*self.changes[1 - MAX_KEPT :], change]
        return notes

    def replaced_by(self, engine: EngineCore, number: int) -> bytes | None:
        """The file of the model that was in use until this change, if it is still kept."""
        name = _NAME.format(number)
        return engine.entities.store.get([name]).get(name)


def check_usable(file: bytes, settings: Settings) -> None:
    """Refuse a file that an engine with these settings could not take, by trying a new one."""
    try:
        EngineCore(settings).use_model(file)
    except StreamcatError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise StateError(f"the model file is damaged: {error!r}") from error
