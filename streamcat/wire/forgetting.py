"""`forget` requests, whose replies wait for the standby and the archive, and say what remains."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from streamcat.store.durable import Durable
from streamcat.store.failures import StillHeld, WriteError
from streamcat.store.seed import SET_ASIDE
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal

_WAIT_SECONDS = 20.0
_MAX_WAITING = 1000


@dataclass
class _Request:
    entity: str
    done: Callable[[Message], None]
    deadline: float
    known: bool | None = None  # None until this node's own files are erased
    entry: int = 0  # the standby must have applied this one


class Forgetting:
    """Takes each request as far as it can go, at once and then in calls to `poll`."""

    def __init__(self, state: Durable) -> None:
        self._state = state
        self._waiting: list[_Request] = []
        # Whether the standby has erased up to an entry, or None if it is away.
        self.standby_has_erased: Callable[[int], bool | None] | None = None
        self.has_archive = False

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def request(self, entity: str, done: Callable[[Message], None]) -> None:
        """Forget an entity, and call `done` with the reply."""
        if len(self._waiting) >= _MAX_WAITING:
            raise Refusal("unavailable", "too many entities are waiting to be erased")
        request = _Request(entity, done, time.monotonic() + _WAIT_SECONDS)
        if not self._finish(request):
            self._waiting.append(request)

    def poll(self) -> None:
        """Answer the requests that no longer have to wait."""
        self._waiting = [request for request in self._waiting if not self._finish(request)]

    def _finish(self, request: _Request) -> bool:
        state, is_late = self._state, time.monotonic() > request.deadline
        try:
            if request.known is None:
                request.known = state.forget(request.entity, resume=bool(request.entry))
        except WriteError as error:
            if isinstance(error, StillHeld) and not (is_late or state.is_standby):
                request.entry = request.entry or state.journal.last
                return False
            request.done(Refusal("unavailable", str(error)).to_dict())
            return True
        request.entry = request.entry or state.journal.last
        erased = self.standby_has_erased(request.entry) if self.standby_has_erased else True
        if erased is False and not is_late:
            return False
        request.done({"known": request.known, "remains": self._remains(bool(erased))})
        return True

    def _remains(self, is_standby_erased: bool) -> list[str]:
        """Each place that may still hold something of the entity."""
        settings, folder = self._state.settings, self._state.files.folder
        remains = [
            "What it added to the population's counts, to models and to graphs, without its name.",
            "Backups and exports that were made earlier, and whatever clients have received.",
            "A bridge's rejects: run `streamcat bridge --forget ENTITY` where the bridge runs.",
        ]
        if worded := [*settings.categorical, *settings.basket]:
            remains.append(
                f"Labels and items of {', '.join(worded)} that it brought, as words in the"
                " channel's list, with nothing to say whose they were."
            )
        if settings.parties:
            remains.append(f"What it added to the profiles of its {', '.join(settings.parties)}.")
        if self.has_archive:
            remains.append("A SHA-256 digest of its name in the archive, which restores need.")
        remains.append("A short digest of its name in the audit trail.")
        if not is_standby_erased:
            remains.append(
                "All of it on the standby and in that node's archive, which were not reached."
                " Forget it again when the standby is in sync."
            )
        set_aside = sorted(folder.glob(f"{SET_ASIDE}*")) if folder else []
        return remains + [f"All of it in {path}, until that is deleted." for path in set_aside]
