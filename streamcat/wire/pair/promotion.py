"""`streamcat promote`: whether a standby may take over now, must wait, or is refused."""

from collections.abc import Callable
from typing import NamedTuple

from streamcat.store.durable import Durable
from streamcat.wire.pair.follower import Follower
from streamcat.wire.pair.messages import Status
from streamcat.wire.pair.seat import Seat
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal

_HANDOVER_SECONDS = 30.0
_FORCE = "With --force it takes over all the same, and what it lacks is lost."


class Promotion(NamedTuple):
    """An operator's request, which lasts until it is `done`."""

    asked_at: float
    force: bool
    done: Callable[[Message], None]

    def is_due(self, seat: Seat, state: Durable, follower: Follower, was_in_sync: bool) -> bool:
        """Whether to take over now. Raises `Refusal` if that would be unsafe.

        A primary that can be heard is asked to hand over, and is never overruled.
        """
        peer, waited = seat.live_peer, seat.now - self.asked_at
        if waited > _HANDOVER_SECONDS + 2 * seat.patience:
            cause = seat.view.error or follower.problem or "this node has not caught up"
            raise _refusal(f"the switch did not happen in {waited:.0f} s: {cause}.")
        has_answered = peer is not None and self.asked_at <= peer.echo <= seat.now
        if peer and peer.is_primary:
            if has_answered and (why := _why_no_handover(seat, state, follower, peer)):
                raise _refusal(f"the primary is running, and cannot hand over: {why}.")
            return False
        if not has_answered and (peer or seat.now - seat.heard_at < seat.patience):
            return False
        if peer and peer.wants_over:
            raise _refusal("the other node is being promoted too.")
        if seat.etcd and not seat.view.is_current:
            return False
        if not self.force and (why := _why_unsafe(seat, state, peer, was_in_sync)):
            raise _refusal(f"{why}, so this node may lack acknowledged events. {_FORCE}")
        return True


def _why_no_handover(seat: Seat, state: Durable, follower: Follower, peer: Status) -> str | None:
    if state.differs and peer.build == seat.build:
        return "this node has come to other results; restart it, and it is seeded afresh"
    return follower.problem or seat.view.error


def _why_unsafe(seat: Seat, state: Durable, peer: Status | None, was_in_sync: bool) -> str | None:
    me, record = seat.identity, seat.view.record
    if seat.etcd:
        is_listed = (
            record and record.term >= me.term and me.node in (record.in_sync, record.primary)
        )
        return None if is_listed else "etcd does not list this node as in sync"
    if peer and peer.epoch == me.epoch:
        has_all = peer.last <= state.journal.last and peer.token == state.lineage.token_at(
            peer.last
        )
        return None if has_all else "the other node has entries that this one has not"
    return None if was_in_sync else "it was not known to be in sync when the primary fell silent"


def _refusal(why: str) -> Refusal:
    return Refusal("unsafe", f"not promoted: {why}")
