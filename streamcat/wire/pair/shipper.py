"""Sending the primary's journal to one standby, or a seed if the journal will not do."""

import logging
import math
import secrets
from collections import deque
from collections.abc import Callable

from streamcat.engine.snapshot import FORMAT_VERSION
from streamcat.errors import StateError
from streamcat.store.durable import Durable
from streamcat.store.seed import OutgoingSeed
from streamcat.wire.pair.messages import Entries, PairMessage, Refused, Seed, Standing, Status

READER = "standby"  # its name in `Journal.holds`

_WINDOW_BYTES = 2**22  # of entries that are sent and not yet confirmed
_WINDOW_MESSAGES = 256  # well below ZeroMQ's high-water mark
_SEED_RETRY_SECONDS = 30.0

log = logging.getLogger(__name__)


class Shipper:
    """Entries go out once they are synced here, since a failed append can void one."""

    def __init__(self, state: Durable, term: int, send: Callable[[PairMessage], None]) -> None:
        self._state, self._term, self._send = state, term, send
        self.standby = Status("")  # its latest status
        self.standing: Standing | None = None
        self.kept_up_at = -math.inf  # when it last confirmed more entries, or had them all
        self._sent = 0
        self._unconfirmed: deque[tuple[int, int]] = deque()  # each message's last entry, and size
        self._unconfirmed_bytes = 0
        self._seed: tuple[str, OutgoingSeed] | None = None
        self._served: tuple[int, int] | None = None  # the session and offset of the latest part
        self._seed_at = -math.inf

    @property
    def is_followed(self) -> bool:
        """Whether the standby's journal is a beginning of this one."""
        return self.standing == Standing.FOLLOWS

    @property
    def has_sent_all(self) -> bool:
        """Whether the standby is no further behind than the window."""
        return self.is_followed and self._sent == self._state.journal.last

    def note(self, status: Status, now: float) -> None:
        """Take in the standby's status, and send what that makes room for."""
        before, standing = self.standby, self._standing_of(status)
        if status.session != before.session or standing != self.standing:
            self._sent, self._unconfirmed, self._unconfirmed_bytes = status.last, deque(), 0
        self.standby, self.standing = status, standing
        if not self.is_followed:
            return
        self.close()
        journal = self._state.journal
        journal.holds[READER] = status.last
        if status.last > before.last or status.last == journal.last:
            self.kept_up_at = now
        while self._unconfirmed and self._unconfirmed[0][0] <= status.last:
            self._unconfirmed_bytes -= self._unconfirmed.popleft()[1]
        self._catch_up()

    def appended(self, number: int, body: bytes) -> None:
        """The journal has synced an entry."""
        if self.is_followed and self._sent == number - 1 and self._has_room:
            self._ship([body])
        else:
            self._catch_up()

    def beat(self) -> None:
        """Tell the standby where it stands, so that it notices a lost message."""
        if self.is_followed:
            self._catch_up()
            self._send(self._entries([]))
        elif self.standing:
            self._send(Refused(self.standby.session, self._term, self.standby.last, self.standing))

    def serve_seed(self, now: float) -> None:
        """Send the part of a seed that the standby has asked for, once it has been made."""
        state, session, offset = self._state, self.standby.session, self.standby.seed_offset
        if self.standing not in (Standing.NEEDS_SEED, Standing.DIVERGED) or offset is None:
            return
        if (session, offset) == self._served or now < self._seed_at:
            return
        if self._seed is None or state.journal.holds.get(READER) is None:
            assert state.files.folder is not None
            self.close()
            state.journal.holds[READER] = state.journal.first - 1
            self._seed = secrets.token_hex(8), OutgoingSeed(state.files.folder)
            log.info("seeding the standby")
        try:
            part = self._seed[1].part(offset)
        except StateError as error:
            log.error("the standby cannot be seeded: %s", error)
            self.close()
            self._seed_at = now + _SEED_RETRY_SECONDS
            return
        if part:
            self._served = session, offset
            self._send(Seed(session, self._term, state.epoch.id, self._seed[0], part))

    def close(self) -> None:
        """Let go of any seed."""
        if self._seed:
            self._seed[1].close()
            self._seed = self._served = None

    def _standing_of(self, status: Status) -> Standing:
        journal, lineage = self._state.journal, self._state.lineage
        if status.format < FORMAT_VERSION:
            return Standing.TOO_OLD
        if status.epoch != self._state.epoch.id:
            return Standing.STRANGER if status.position else Standing.NEEDS_SEED
        if status.last > journal.last or status.token != lineage.token_at(status.last):
            return Standing.DIVERGED
        if status.last + 1 < journal.first or status.seed_offset is not None:
            return Standing.NEEDS_SEED
        return Standing.FOLLOWS

    @property
    def _has_room(self) -> bool:
        return self._unconfirmed_bytes < _WINDOW_BYTES and len(self._unconfirmed) < _WINDOW_MESSAGES

    def _catch_up(self) -> None:
        journal = self._state.journal
        while self.is_followed and journal.first <= self._sent + 1 <= journal.last:
            if not self._has_room:
                return
            self._ship(journal.bodies(self._sent, _WINDOW_BYTES // 4))

    def _ship(self, bodies: list[bytes]) -> None:
        self._send(self._entries(bodies))
        self._sent, size = self._sent + len(bodies), sum(map(len, bodies))
        self._unconfirmed.append((self._sent, size))
        self._unconfirmed_bytes += size

    def _entries(self, bodies: list[bytes]) -> Entries:
        token_at, sent = self._state.lineage.token_at, self._sent
        tokens = token_at(sent), token_at(sent + len(bodies))
        return Entries(self.standby.session, self._term, sent + 1, *tokens, bodies)
