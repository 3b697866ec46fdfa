"""One node of a pair, and the changes of its role.

A node always starts as the standby, and leads only once it has reason to:

| It leads | With etcd | Without |
|---|---|---|
| At its first start | It has created the key | It has no `--follow` |
| After a restart | The key still names it, or its partner follows it | No later primary speaks up |
| In place of the other | It was listed as in sync, and has swapped the key | `promote` |

It steps down when it hears of a later term, from the other node or from etcd.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from streamcat.store.failures import WriteError
from streamcat.store.seed import SET_ASIDE
from streamcat.wire.pair.follower import Follower
from streamcat.wire.pair.leader import Leader
from streamcat.wire.pair.messages import Entries, Refused, Seed, Standing, Status
from streamcat.wire.pair.promotion import Promotion
from streamcat.wire.pair.seat import BEAT_SECONDS, Seat
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.service import Service

_LONGEST_STEP_SECONDS = 0.5  # of `Seat.now`, so that a node's own pause is not the other's silence
_BUSY_SECONDS = 60.0  # for which a node that waits for its disk still says that it is alive

log = logging.getLogger(__name__)


class Node:
    """Call `receive` when messages have come, and `poll` often, with no commit under way."""

    def __init__(
        self,
        seat: Seat,
        service: Service,
        follow: str | None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`follow` is the flag `--follow`."""
        self._seat, self._service, self._state = seat, service, service.state
        self._follow, self._clock = follow, clock
        self._read_at = self._polled_at = self._announced_at = seat.now = clock()
        self._started_at = self._resume_at = self._beat_at = seat.heard_at = seat.now
        self._primary_at = seat.now  # when a primary was last heard
        self._was_in_sync = False  # as the primary last said
        self._trusted_from = seat.now  # what it said before hearing of this moment may be outdated
        self._promotion: Promotion | None = None
        self._is_leaving = False
        self._problems: list[str] = []  # at the last look; one that lasts until the next is logged
        self._logged: list[str] = []
        self._log_at = seat.now
        self._role: Leader | Follower = self._new_follower()
        self.on_lead: Callable[[bool], None] = lambda is_takeover: None
        # Two gateways tell each other where their shards listen.
        self.own_shards: Sequence[dict[str, str]] = ()
        self._state.on_wait = self._show_life
        service.pair = self
        service.stand_by()

    @property
    def is_primary(self) -> bool:
        """Whether this node leads."""
        return isinstance(self._role, Leader)

    @property
    def other_shards(self) -> Sequence[dict[str, str]]:
        """The `own_shards` of the other node, as it last told them."""
        return self._seat.peer.shards if self._seat.peer else ()

    @property
    def is_seeded(self) -> bool:
        """Whether a seed has replaced the state, which must be closed and opened again."""
        return isinstance(self._role, Follower) and self._role.is_seeded

    @property
    def is_settled(self) -> bool:
        """Whether the node knows its role after a start, or has waited long enough for that."""
        role, seat = self._role, self._seat
        if isinstance(role, Leader) or role.is_seeded:
            return True
        has_place = role.standing is not None and not role.seeding
        expects_role = seat.etcd is not None or seat.identity.is_primary
        return has_place or seat.now - self._started_at > (2 * seat.patience if expects_role else 0)

    @property
    def confirmed(self) -> float:
        """The last entry that will not be given up for another node's."""
        if isinstance(self._role, Leader):
            return self._service.gate.confirmed
        return self._role.applied if self._role.standing == Standing.FOLLOWS else 0

    def receive(self) -> None:
        """Take in what the other node has sent."""
        self._advance_clock()
        role, entries = self._role, []
        for _, message in self._seat.link.receive():
            if isinstance(message, Status):
                self._hear(message)
            elif isinstance(message, Entries):
                entries.append(message)
            elif isinstance(message, Refused) and self._is_from_primary(message):
                assert isinstance(role, Follower)
                role.take_refusal(message)
            elif isinstance(message, Seed) and self._is_from_primary(message):
                assert isinstance(role, Follower)
                role.take_seed(message)
        if entries and isinstance(role, Follower) and not role.is_seeded:
            role.take_entries(entries)

    def poll(self) -> None:
        """Decide on the role, and send a status if one is due."""
        self.receive()
        seat, self._polled_at = self._seat, self._clock()
        if self.is_seeded:
            return
        if seat.etcd:
            seat.view = seat.etcd.view
        if isinstance(self._role, Leader) and (why := self._why_deposed()):
            log.error("this node is no longer the primary: %s", why)
            self._step_down()
        self._role.poll()
        if isinstance(self._role, Follower):
            with suppress(WriteError):  # it cannot lead with a disk that takes nothing
                self._consider_leading(self._role)
        elif self._role.has_yielded:
            self._hand_over()
        if seat.now >= self._beat_at:
            self._beat()

    def leave(self) -> None:
        """Tell the primary that this standby is stopping, so that no reply waits for it."""
        self._is_leaving = True
        self._announce()

    def close(self) -> None:
        """Let go of the journal and of any seed."""
        if isinstance(self._role, Leader):
            self._role.close()

    def promote(self, force: bool, done: Callable[[Message], None]) -> None:
        """Take over, and then call `done` with the reply. Raises `Refusal`."""
        if self.is_primary:
            done({"term": self._seat.identity.term, "promoted": False})
        elif self._promotion:
            raise Refusal("unavailable", "a promotion is already under way")
        else:
            self._promotion = Promotion(self._seat.now, force, done)
            self._announce()

    def has_erased(self, entry: int) -> bool | None:
        """Whether the standby has applied a `Forget` and erased its files. None if it is away."""
        shipper = self._role.shipper if isinstance(self._role, Leader) else None
        if shipper is None or not shipper.is_followed:
            return None
        return shipper.standby.applied >= entry and not shipper.standby.is_erasing

    def stats(self) -> Message:
        """The fields that the pair adds to `stats`."""
        role = self._role
        if isinstance(role, Leader):
            standby = "in_sync" if role.is_in_sync else "behind" if role.shipper else None
        else:
            standby = "in_sync" if self._was_in_sync else "behind"
        is_stalled = isinstance(role, Leader) and role.is_stalled
        return {"standby": standby, "term": self._seat.identity.term, "stalled": is_stalled}

    def notices(self) -> list[str]:
        """A sentence for each thing that keeps the pair from surviving a failure."""
        seat, role = self._seat, self._role
        found = [role.problem if isinstance(role, Leader) else self._standby_problem(role)]
        if seat.view.error:
            found.append(f"No role can change: {seat.view.error}.")
        if (peer := seat.live_peer) and peer.is_primary and self.is_primary:
            found.append("The other node is a primary too, with another state. Stop one of them.")
        found += [
            f"{path} holds events that this node acknowledged and the primary may lack."
            for path in sorted(seat.folder.glob(f"{SET_ASIDE}*"))
        ]
        return list(filter(None, found))

    def _standby_problem(self, follower: Follower) -> str | None:
        seat, peer = self._seat, self._seat.live_peer
        if peer is None or not peer.is_primary:
            record = seat.view.record
            if record and record.epoch != seat.identity.epoch and self._state.position:
                return "etcd names another state. To serve this one, use `promote --force`."
            return "This standby hears no primary."
        if self._was_in_sync:
            return None
        why = follower.problem or "it is catching up"
        if peer.build != seat.build:
            why = f"it runs {seat.build}, and the primary runs {peer.build}"
        elif self._state.differs and not follower.seeding:
            why = "it has come to other results; restart it, and it is seeded afresh"
        return f"This standby is not in sync: {why}."

    def _hear(self, status: Status) -> None:
        seat, me, known = self._seat, self._seat.identity, self._seat.live_peer
        if status.node == me.node:
            return
        if known and known.node != status.node and known.epoch and not known.is_leaving:
            is_later_primary = status.is_primary and status.term > known.term
            if not is_later_primary:
                return  # a third node waits until the second has gone
        seat.peer, seat.heard_at = status, seat.now
        if isinstance(self._role, Leader):
            if not status.is_primary and (status.epoch != me.epoch or status.term <= me.term):
                self._role.hear(status)
        elif status.is_primary and status.epoch == me.epoch and status.term >= me.term:
            self._primary_at = seat.now
            is_fresh = self._trusted_from <= status.echo <= seat.now
            self._was_in_sync = is_fresh and status.in_sync == me.node
            own = me.has_own_events and self._role.standing != Standing.FOLLOWS
            with suppress(WriteError):
                seat.store(term=status.term, is_primary=False, partner=None, has_own_events=own)

    def _is_from_primary(self, message: Refused | Seed) -> bool:
        """Whether this is a standby, and no deposed primary is trying to replace its state."""
        me, peer = self._seat.identity, self._seat.peer
        if self.is_primary or peer is None or not peer.is_primary or peer.term != message.term:
            return False
        return peer.epoch != me.epoch or message.term >= me.term

    def _why_deposed(self) -> str | None:
        me, peer, record = self._seat.identity, self._seat.live_peer, self._seat.view.record
        is_other = record is not None and record.primary != me.node
        if record and is_other and (record.epoch != me.epoch or record.term >= me.term):
            return "etcd names another"
        if peer and peer.epoch == me.epoch and peer.term > me.term:
            return f"the other node has reached term {peer.term}"
        if peer and peer.is_primary and peer.epoch == me.epoch:
            is_tie_lost = peer.term == me.term and peer.node > me.node
            return "both nodes were promoted" if is_tie_lost else None
        if self._is_outdone() and not self._seat.etcd:
            return "the other node has a state, and this one is empty"
        return None

    def _consider_leading(self, follower: Follower) -> None:
        seat, is_promoted = self._seat, False
        if promotion := self._promotion:
            try:
                is_promoted = promotion.is_due(seat, self._state, follower, self._was_in_sync)
            except Refusal as refusal:
                self._promotion = None
                promotion.done(refusal.to_dict())
        if seat.etcd:
            self._ask_etcd(follower, is_promoted)
        elif is_promoted:
            self._lead(self._next_term(), None, is_takeover=True)
        elif seat.identity.term == 0 and not self._follow and not self._is_outdone():
            self._lead(self._next_term(), None, is_takeover=False)
        elif seat.identity.is_primary and self._follow in (None, seat.identity.follow):
            if self._is_followed():
                self._lead(seat.identity.term, seat.identity.partner, is_takeover=False)
            elif seat.live_peer is None and seat.now - self._started_at > seat.patience:
                self._lead(seat.identity.term, None, is_takeover=False)

    def _ask_etcd(self, follower: Follower, is_promoted: bool) -> None:
        seat, me, record = self._seat, self._seat.identity, self._seat.view.record
        is_ours = record is not None and record.epoch == me.epoch and record.term >= me.term
        if record and is_ours and record.primary == me.node:
            is_due = is_promoted or seat.now >= self._resume_at
            if is_due and seat.agree(record.term, record.in_sync):
                self._lead(record.term, record.in_sync, is_takeover=0 < me.term < record.term)
        elif is_promoted or (record is None and self._may_create_key()):
            seat.agree(self._next_term(), None)
        elif record and is_ours and record.in_sync == me.node:
            peer = seat.live_peer
            is_needed = peer is not None and peer.is_ailing and follower.error is None
            if is_needed or seat.now - self._primary_at > seat.patience:
                seat.agree(record.term + 1, None)
        elif me.is_primary and not is_ours and (seat.view.error or seat.view.is_current):
            # etcd is down, or has lost the key. Nothing is acknowledged without the partner.
            is_foreign = record is not None and record.epoch != me.epoch
            if (
                not is_foreign
                and seat.peer
                and seat.peer.node == me.partner
                and self._is_followed()
            ):
                self._lead(me.term, me.partner, is_takeover=False)

    def _may_create_key(self) -> bool:
        """A node with `--follow` does so only if the other has that flag too, and is no fuller."""
        me, peer = self._seat.identity, self._seat.live_peer
        if me.term:
            return me.is_primary and me.partner is None and not (peer and peer.term > me.term)
        if peer is None:
            return not self._follow
        is_eligible = not self._follow or peer.has_follow_flag
        return is_eligible and not peer.is_primary and peer.position <= self._state.position

    def _is_outdone(self) -> bool:
        """Whether this node is empty, and the other has another state that is not."""
        peer = self._seat.live_peer
        is_foreign = peer is not None and peer.epoch != self._seat.identity.epoch
        return bool(peer and is_foreign and peer.position and not self._state.position)

    def _is_followed(self) -> bool:
        """Whether the other node is a standby that knows of no later primary than this node."""
        me, peer = self._seat.identity, self._seat.live_peer
        if peer is None or peer.is_primary or peer.wants_over or self._is_outdone():
            return False
        return peer.epoch != me.epoch or peer.term <= me.term

    def _next_term(self) -> int:
        seat, record = self._seat, self._seat.view.record
        known = (seat.identity.term, self._state.lineage.term, seat.peer.term if seat.peer else 0)
        return 1 + max(*known, record.term if record else 0)

    def _lead(self, term: int, partner: str | None, is_takeover: bool) -> None:
        seat = self._seat
        own = seat.identity.has_own_events or partner is None
        seat.store(
            term=term, is_primary=True, partner=partner, has_own_events=own, follow=self._follow
        )
        self._role = Leader(seat, self._service)
        self._service.lead(term, is_takeover)
        log.log(
            logging.WARNING if is_takeover else logging.INFO,
            "this node has taken over as the primary"
            if is_takeover
            else "this node is the primary",
            extra={"fields": {"term": term, "position": self._state.position}},
        )
        self._beat()
        if promotion := self._promotion:
            self._promotion = None
            promotion.done({"term": term, "promoted": True})
        self.on_lead(is_takeover)

    def _hand_over(self) -> None:
        log.info("handing over to the standby")
        self._step_down()

    def _step_down(self) -> None:
        seat = self._seat
        self.close()
        self._service.stand_by()
        self._role, seat.proposed, self._was_in_sync = self._new_follower(), None, False
        self._primary_at, self._resume_at = seat.now, seat.now + seat.patience
        try:
            seat.store(is_primary=False)
        except WriteError:  # after a restart it learns the same again
            seat.identity = seat.identity._replace(is_primary=False)
        self._beat()

    def _new_follower(self) -> Follower:
        return Follower(self._seat, self._service, self._announce)

    def _advance_clock(self) -> None:
        seat, now = self._seat, self._clock()
        elapsed, self._read_at = now - self._read_at, now
        was_heard = seat.now - self._primary_at < seat.patience
        seat.now += min(elapsed, _LONGEST_STEP_SECONDS)
        if elapsed > seat.patience and was_heard:  # the primary may have gone on alone meanwhile
            self._was_in_sync, self._trusted_from = False, seat.now

    def _show_life(self) -> None:
        """Keep the other node from taking over during a long checkpoint."""
        now = self._clock()
        if now - self._announced_at > BEAT_SECONDS and now - self._polled_at < _BUSY_SECONDS:
            self._announce()

    def _beat(self) -> None:
        self._beat_at = self._seat.now + BEAT_SECONDS
        self._announce()
        if isinstance(self._role, Leader) and self._role.shipper:
            self._role.shipper.beat()
        if self._seat.now >= self._log_at:
            self._log_at = self._seat.now + self._seat.patience
            earlier, self._problems = self._problems, self.notices()
            lasting = [problem for problem in self._problems if problem in earlier]
            for problem in (problem for problem in lasting if problem not in self._logged):
                log.warning("%s", problem)
            self._logged = lasting

    def _announce(self) -> None:
        seat, state, role, me = self._seat, self._state, self._role, self._seat.identity
        if isinstance(role, Leader):
            own: Message = {
                "is_primary": True,
                "token": state.lineage.token_at(state.journal.last),
                "in_sync": me.partner if role.is_in_sync else None,
                "is_ailing": role.is_ailing,
            }
        else:
            own = {
                "token": role.token,
                "session": role.session,
                "applied": role.applied,
                "differs": state.differs,
                "is_erasing": state.erasing,
                "seed_offset": role.seeding.offset if role.seeding else None,
                "wants_over": self._promotion is not None,
                "is_leaving": self._is_leaving,
            }
        status = Status(
            me.node,
            me.epoch,
            me.term,
            build=seat.build,
            position=state.position,
            last=state.journal.last,
            sent_at=seat.now,
            echo=seat.peer.sent_at if seat.peer else -math.inf,
            has_follow_flag=self._follow is not None,
            shards=self.own_shards,
            **own,
        )
        self._announced_at = self._clock()
        seat.link.announce(status)
