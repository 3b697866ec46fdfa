"""The service's side of `streamcat model`. A file travels in parts, since messages are limited."""

import hashlib
import time
from collections.abc import Callable

from streamcat.errors import SettingsError, StateError
from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError
from streamcat.wire.protocol import Message, is_text, whole
from streamcat.wire.refusal import Refusal

PART_BYTES = 2**22

_KEEP_SECONDS = 60.0  # for which a file that is on its way is held after its latest part
_MAX_TOKEN_CHARACTERS = 64


class ModelRequests:
    """Holds one file that is being fetched, and one that is being sent."""

    def __init__(self, state: Durable, audit: Callable[..., None]) -> None:
        self._state, self._audit = state, audit
        self._outgoing: tuple[str, bytes] | None = None  # with its SHA-256
        self._incoming: tuple[str, bytearray] | None = None  # with its sender's token
        self._drop_at = 0.0

    def poll(self) -> None:
        """Let go of files that nobody is asking about any longer."""
        if time.monotonic() > self._drop_at:
            self._outgoing = self._incoming = None

    def listing(self) -> Message:
        """Answer `models`."""
        return {"changes": list(map(_shown, self._state.models.changes))}

    def fetch(self, message: Message) -> Message:
        """Answer `model`, with a part of the file. A request without `sha256` makes a new file."""
        offset, self._drop_at = whole(message, "offset", 0, 0), time.monotonic() + _KEEP_SECONDS
        if "sha256" not in message:
            shadow = message.get("shadow") is True
            try:
                file = self._state.ask(lambda engine: engine.model_file(shadow))
            except SettingsError as error:
                raise Refusal("unfit", str(error)) from None
            self._outgoing = hashlib.sha256(file).hexdigest(), file
            self._audit("save model", sha256=self._outgoing[0], shadow=shadow)
        elif self._outgoing is None or self._outgoing[0] != message["sha256"]:
            raise Refusal("conflict", "the service no longer holds that file; ask for it again")
        digest, file = self._outgoing
        return {"sha256": digest, "total": len(file), "part": file[offset : offset + PART_BYTES]}

    def use(self, message: Message, who: str) -> Message:
        """Answer `use_model`. Its `token` makes it safe to send again, also to the other node."""
        token, models = message.get("token"), self._state.models
        if not (token and is_text(token, _MAX_TOKEN_CHARACTERS)):
            raise Refusal("bad_message", "token must be text that no other change has used")
        if earlier := [change for change in models.changes if change["token"] == token]:
            return {"change": _shown(earlier[0])}
        file = self._kept(message) if "undo" in message else self._assembled(message, token)
        if file is None:
            return {"change": None}
        try:
            notes = self._state.use_model(file, who, token)
        except WriteError:
            raise
        except (SettingsError, StateError) as error:
            raise Refusal("unfit", str(error)) from None
        self._incoming = None
        self._audit("use model", sha256=hashlib.sha256(file).hexdigest(), undo="undo" in message)
        changes = self._state.models.changes  # a state without events keeps no earlier model
        return {"change": _shown(changes[-1]) if changes else {"notes": notes}}

    def _kept(self, message: Message) -> bytes:
        models = self._state.models
        latest = models.changes[-1]["number"] if models.changes else 0
        number = whole(message, "undo", latest, 1)
        if file := models.replaced_by(self._state.engine, number):
            return file
        kept = ", ".join(str(change["number"]) for change in models.changes)
        why = f"only the changes {kept} can be undone" if kept else "the model has not been changed"
        raise Refusal("unfit", why)

    def _assembled(self, message: Message, token: str) -> bytes | None:
        """The file, once this part has completed it."""
        part, offset = message.get("part"), whole(message, "offset", 0, 0)
        if not isinstance(part, bytes):
            raise Refusal("bad_message", "part must be binary data from a model file")
        total, most = whole(message, "total", len(part), 0), self._state.budget.commit
        if total > most:
            raise Refusal("too_large", f"--memory has room for a model file of {most:,} bytes")
        if offset == 0:
            self._incoming = token, bytearray()
        if self._incoming is None or self._incoming[0] != token or offset > len(self._incoming[1]):
            raise Refusal("conflict", "the service lacks the earlier parts; send the file again")
        received, self._drop_at = self._incoming[1], time.monotonic() + _KEEP_SECONDS
        received[offset:] = part
        return bytes(received) if len(received) >= total else None


def _shown(change: Message) -> Message:
    return {name: value for name, value in change.items() if name != "token"}
