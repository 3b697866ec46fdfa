"""Those who watch a service from its own thread: the publisher and the live page."""

from typing import Any

from streamcat.results.events import Results
from streamcat.store.entries import (
    Acknowledge,
    Close,
    Entry,
    Events,
    Expire,
    Forget,
    NewSettings,
    Tick,
)
from streamcat.store.producers import Event
from streamcat.wire.protocol import Message


class Observer:
    """Hears of what the service does, in the service's own thread, and so must be quick."""

    def scored(self, results: Results, seconds: float) -> None:
        """Events were committed, `seconds` after the first of them was read."""

    def forgot(self, entity: str) -> None:
        """An entity was forgotten."""

    def closed(self, entity: str) -> None:
        """An entity's episode was ended."""

    def raised(self) -> None:
        """Alerts were raised without an event."""

    def acknowledged(self, ids: list[int], note: Message | None) -> None:
        """Alerts were acknowledged. Without a `note`, that was taken back."""

    def refitted(self, outcome: Message) -> None:
        """A refit ended, with a `graph` or an `error`."""


class Observers(list[Any]):
    """Each member has `scored`, and any other method of `Observer`."""

    def tell(self, what: str, *arguments: Any) -> None:
        """Call this method of each member that has it."""
        for observer in self:
            if hear := getattr(observer, what, None):
                hear(*arguments)

    def tell_of(self, entry: Entry, results: Results | None) -> None:
        """Tell them of an entry that a standby has applied. `results` are its latest."""
        match entry:
            case Event() | Events() if results:
                self.tell("scored", results, 0.0)
            case Close(entity):
                self.tell("closed", entity)
            case Expire(entities):
                for entity in entities:
                    self.tell("closed", entity)
            case Forget(entity):
                self.tell("forgot", entity)
            case Acknowledge(ids, note):
                self.tell("acknowledged", ids, note)
            case NewSettings(before, after) if before.inputs != after.inputs:
                self.clear()  # they were built for other channels, and are built anew
            case Tick():
                self.tell("raised")
