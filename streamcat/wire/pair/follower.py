"""The standby's side of a pair: syncing the primary's entries, confirming and applying them."""

import logging
from collections.abc import Callable

from streamcat.store.failures import Damaged, WriteError
from streamcat.wire.pair.messages import Entries, Refused, Seed, Standing
from streamcat.wire.pair.seat import Seat
from streamcat.wire.pair.seeding import Seeding, new_session
from streamcat.wire.service import Service

_RETRY_SECONDS = 1.0  # after the disk has refused something

log = logging.getLogger(__name__)


class Follower:
    """Lives for as long as this node is the standby."""

    def __init__(self, seat: Seat, service: Service, announce: Callable[[], None]) -> None:
        """`announce` sends this node's status at once."""
        self._seat, self._service, self._state = seat, service, service.state
        self._announce = announce
        self._session, self._retry_at = new_session(), seat.now
        self._wants_fresh_seed = self._state.differs  # a restart is how an operator asks for that
        self.standing: Standing | None = None
        self.seeding: Seeding | None = None
        self.is_seeded = False  # the open state is then obsolete
        self.error: str | None = None  # why the disk refused the latest write
        self.applied = self._state.journal.last
        self.token = self._state.lineage.token_at(self.applied)  # of the last synced entry

    @property
    def session(self) -> int:
        """The session that the primary is to answer in."""
        return self.seeding.session if self.seeding else self._session

    @property
    def problem(self) -> str | None:
        """Why this node cannot follow the primary."""
        if self.standing == Standing.STRANGER:
            return (
                "the primary has another state. To follow it, stop this node and empty its"
                " directory; to keep this state, stop the primary and promote this node"
            )
        if self.standing == Standing.TOO_OLD:
            return "the primary's state has a later format, so this node needs an upgrade"
        return self.error or ("it is being seeded" if self.seeding else None)

    def poll(self) -> None:
        """Keep a seed coming, or give it up if there is no primary to send it."""
        peer = self._seat.live_peer
        if peer is None or not peer.is_primary:
            self.seeding = None
        elif self.seeding:
            self.seeding.poll(self._seat.now)

    def take_entries(self, messages: list[Entries]) -> None:
        """Sync all of these that continue the journal, with one write. Confirm, and then apply."""
        state, bodies, token = self._state, list[bytes](), self.token
        if self.seeding or self._seat.now < self._retry_at:
            return
        for message in filter(self._is_current, messages):
            if (message.first, message.follows) != (state.journal.last + len(bodies) + 1, token):
                self._session = new_session()  # a message was lost
                break
            bodies += message.bodies
            token, self.standing = message.token, Standing.FOLLOWS
        if self._wants_fresh_seed and self.standing == Standing.FOLLOWS and self._is_same_build:
            self._wants_fresh_seed = False
            self.seeding = Seeding(self._seat.folder, self._seat.now)
        elif bodies:
            self._follow(bodies, token)

    def take_refusal(self, refused: Refused) -> None:
        """Hear why the primary has no entries for this node, and ask for a seed if that helps."""
        if self._is_current(refused) and refused.last == self._state.journal.last:
            self.standing = Standing(refused.standing)
            is_curable = self.standing in (Standing.NEEDS_SEED, Standing.DIVERGED)
            if is_curable and not self.seeding and self._seat.now >= self._retry_at:
                self.seeding = Seeding(self._seat.folder, self._seat.now)

    def take_seed(self, seed: Seed) -> None:
        """Store a part of a seed, and accept the seed if that was the last."""
        if self.seeding is None or self.is_seeded or not self._is_current(seed):
            return
        try:
            if self.seeding.take(seed, self._seat.now):
                self._state.finish_checkpoint()
                self.seeding.accept(seed, set_aside=self._may_have_unique_events(seed.term))
                self.is_seeded = True
            else:
                self._announce()
        except (WriteError, Damaged) as error:
            self._fail(error)

    def _follow(self, bodies: list[bytes], token: str) -> None:
        state, differed = self._state, self._state.differs
        try:
            entries = state.follow(bodies)
        except WriteError as error:
            self._fail(error)
            return
        self.token, self.error = token, None
        self._announce()
        for entry in entries:
            self._service.followed(entry)
            state.on_wait()
        self.applied = state.journal.last
        if state.differs and not differed:
            log.error("this standby has come to other results than the primary")

    def _may_have_unique_events(self, primary_term: int) -> bool:
        """Whether the entries that the primary lacks may have been acknowledged."""
        is_deposed = self._state.lineage.term < primary_term
        was_safe = is_deposed and not self._seat.identity.has_own_events
        return self.standing == Standing.DIVERGED and not was_safe

    @property
    def _is_same_build(self) -> bool:
        return self._seat.peer is not None and self._seat.peer.build == self._seat.build

    def _is_current(self, message: Entries | Refused | Seed) -> bool:
        """Whether it answers the latest request, and comes from no deposed primary."""
        is_deposed = isinstance(message, Entries) and message.term < self._seat.identity.term
        return message.session == self.session and not is_deposed

    def _fail(self, error: Exception) -> None:
        if self.error is None:
            log.error("this standby cannot follow: %s", error)
        self.error, self._retry_at = str(error), self._seat.now + _RETRY_SECONDS
        self._session, self.seeding = new_session(), None
