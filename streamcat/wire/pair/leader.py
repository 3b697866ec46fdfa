"""The primary's side of a pair: when replies wait for the standby, and when they stop waiting.

A standby becomes the primary's *partner* in these steps:

1. It has nearly caught up. The primary stores its name and closes the gate, so that every reply
   from now on waits for it.
2. The primary journals a `Check`. The standby applies it, and so has all that was acknowledged.
3. The primary lists it in etcd as in sync. Only now may it take over.

To go on alone, the primary strikes it from etcd first, and opens the gate afterwards.
"""

import logging
import math
from contextlib import suppress
from functools import partial

from streamcat.store.failures import WriteError
from streamcat.wire.pair.messages import Standing, Status
from streamcat.wire.pair.seat import Seat
from streamcat.wire.pair.shipper import READER, Shipper
from streamcat.wire.service import Service

_CHECK_SECONDS = 5.0  # between comparisons of the two states, while events come
# The journal keeps entries for a standby that is away, so that a restart needs no new seed.
_HOLD_SECONDS, _HOLD_BYTES = 900.0, 2**30
_WHY_NOT = {
    Standing.NEEDS_SEED: "it is being seeded",
    Standing.DIVERGED: "it is being seeded afresh",
    Standing.STRANGER: "it holds another state, and its directory must be emptied",
    Standing.TOO_OLD: "its release is too old to read this state",
}

log = logging.getLogger(__name__)


class Leader:
    """Lives for as long as this node is the primary."""

    def __init__(self, seat: Seat, service: Service) -> None:
        self._seat, self._service, self._state = seat, service, service.state
        self.shipper: Shipper | None = None
        self.is_in_sync = False
        self.has_yielded = False  # the standby has every entry, and is to take over
        self._partner_at = seat.now  # when the partner last kept up
        self._useful_at = seat.now  # when a standby last had a use for the journal
        self._healthy_at = seat.now
        self._joined: int | None = None  # the entry that the partner must apply to be in sync
        self._check_at, self._checked_position = seat.now, -1
        journal = self._state.journal
        journal.holds[READER], journal.on_append = journal.first - 1, self._appended
        service.gate.confirm(-1 if seat.identity.partner else math.inf)

    @property
    def is_stalled(self) -> bool:
        """Whether replies wait for a partner that is gone, and that cannot be struck from etcd."""
        seat = self._seat
        return bool(seat.identity.partner) and seat.now - self._partner_at > 1.5 * seat.patience

    @property
    def is_ailing(self) -> bool:
        """Whether the standby would make a better primary."""
        return self.is_stalled or self._seat.now - self._healthy_at > self._seat.patience

    @property
    def problem(self) -> str | None:
        """Why no standby could take over."""
        if self.is_stalled:
            return "Replies are held back: the standby is not keeping up, and etcd is not told yet."
        if self.is_in_sync:
            return None
        return f"No standby could take over: {self._objection() or 'it is catching up'}."

    def hear(self, status: Status) -> None:
        """Take in a standby's status, and let out the replies that waited for it."""
        seat = self._seat
        if self.shipper is None or self.shipper.standby.node != status.node:
            self._drop_shipper()
            send = partial(seat.link.send, seat.identity.node, status.node)
            self.shipper = Shipper(self._state, seat.identity.term, send)
        self.shipper.note(status, seat.now)
        if status.node == seat.identity.partner and self.shipper.is_followed:
            self._partner_at = max(self._partner_at, self.shipper.kept_up_at)
            self._service.gate.confirm(max(self._service.gate.confirmed, status.last))

    def poll(self) -> None:
        """Take the next step towards having a partner, or towards going on without."""
        seat = self._seat
        if self._service.store_error is None:
            self._healthy_at = seat.now
        if seat.live_peer is None or seat.live_peer.is_primary:
            self._drop_shipper()
        with suppress(WriteError):  # each step is tried again, and is safe to leave undone
            if seat.identity.partner is None:
                self._while_alone()
            else:
                self._while_partnered(seat.identity.partner)
            self._compare_states()
        self._yield_if_asked()
        self._limit_hold()

    def close(self) -> None:
        """Stop shipping."""
        self._drop_shipper()
        self._state.journal.on_append = None
        self._state.journal.holds.pop(READER, None)

    def _while_alone(self) -> None:
        seat, shipper = self._seat, self.shipper
        is_agreed = seat.agree(seat.identity.term, None)
        if shipper is None or not is_agreed:
            return
        shipper.serve_seed(seat.now)  # only now, since no node that may take over is overwritten
        is_near = shipper.has_sent_all and seat.now - shipper.kept_up_at < seat.patience / 2
        if is_near and not self._objection() and (seat.etcd is None or seat.view.is_current):
            seat.store(partner=shipper.standby.node)
            self._service.gate.confirm(shipper.standby.last)
            self._partner_at, self._joined = seat.now, None

    def _while_partnered(self, partner: str) -> None:
        seat, shipper = self._seat, self.shipper
        standby = shipper.standby if shipper and shipper.standby.node == partner else None
        why = self._objection() if standby else None
        if seat.now - self._partner_at > seat.patience:
            why = why or f"it has confirmed nothing for {seat.patience:g} s"
        if why:
            # If etcd has lost the key, only a word from the partner shows that it is no primary.
            may_swap = seat.etcd is None or seat.view.record is not None or standby is not None
            if may_swap and seat.agree(seat.identity.term, None):
                self._go_on_alone(why)
        elif standby and self._joined is None:
            self._state.write_check()
            self._joined = self._state.journal.last
        elif standby and standby.applied >= (self._joined or 0):
            seat.store(has_own_events=False)
            is_listed = seat.agree(seat.identity.term, partner)
            if is_listed and not self.is_in_sync:
                self.is_in_sync = True
                log.info("the standby is in sync")

    def _go_on_alone(self, why: str) -> None:
        self.is_in_sync = False
        self._seat.store(partner=None, has_own_events=True)
        self._service.gate.confirm(math.inf)
        log.error("going on without the standby, since %s", why)

    def _objection(self) -> str | None:
        """Why the standby cannot be in sync, however quick it is."""
        if self.shipper is None:
            return "none answers"
        standby, standing = self.shipper.standby, self.shipper.standing
        if standby.is_leaving:
            return "it is stopping"
        if standing in _WHY_NOT:
            return _WHY_NOT[standing]
        if standby.build != self._seat.build:  # an upgrade hands over all the same
            unlike = f"it runs {standby.build}, and this node runs {self._seat.build}"
            return None if standby.wants_over else unlike
        if standby.differs:
            return "it has come to other results; restart it, and it is seeded afresh"
        return None

    def _compare_states(self) -> None:
        now, position = self._seat.now, self._state.position
        is_due = now >= self._check_at and position != self._checked_position
        if is_due and self.shipper and self.shipper.is_followed:
            self._check_at, self._checked_position = now + _CHECK_SECONDS, position
            self._state.write_check()

    def _yield_if_asked(self) -> None:
        """In a planned switch, stop writing, and wait until the standby has the last entry."""
        is_asked = bool(self.is_in_sync and self.shipper and self.shipper.standby.wants_over)
        self._state.is_standby = is_asked
        self.has_yielded = is_asked and self._service.gate.confirmed >= self._state.journal.last

    def _limit_hold(self) -> None:
        seat, shipper, journal = self._seat, self.shipper, self._state.journal
        is_seeding = shipper and shipper.standby.seed_offset is not None
        if shipper and (is_seeding or seat.now - shipper.kept_up_at < seat.patience):
            self._useful_at = seat.now
        if READER not in journal.holds or seat.identity.partner:
            return
        longest = seat.patience if self._state.erasing else _HOLD_SECONDS
        if seat.now - self._useful_at > longest or journal.size > _HOLD_BYTES:
            del journal.holds[READER]

    def _appended(self, number: int, body: bytes) -> None:
        if self.shipper:
            self.shipper.appended(number, body)

    def _drop_shipper(self) -> None:
        if self.shipper:
            self.shipper.close()
            self.shipper = None
