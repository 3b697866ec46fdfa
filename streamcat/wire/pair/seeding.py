"""The standby's side of a seed: asking for the primary's checkpoint file, part by part."""

import logging
import secrets
import time
from pathlib import Path

import zmq

from streamcat.errors import StateError
from streamcat.store.directory import check_checkpoint, claim
from streamcat.store.seed import INCOMING, SeedPart, accept_seed, take_part
from streamcat.wire.pair.identity import Identity, new_name
from streamcat.wire.pair.link import PairLink
from streamcat.wire.pair.messages import Refused, Seed, Standing, Status, this_build
from streamcat.wire.pair.seat import BEAT_SECONDS

_ASK_AGAIN_SECONDS = 5.0
_NOTICE_SECONDS = 30.0

log = logging.getLogger(__name__)


def new_session() -> int:
    """A number by which a standby tells answers to its latest request from older ones."""
    return secrets.randbits(62)


class Seeding:
    """One attempt to fetch a seed. The node puts `session` and `offset` in its status."""

    def __init__(self, folder: Path, now: float) -> None:
        self._folder, self._copy, self._moved_at = folder, "", now
        self.session, self.offset = new_session(), 0

    def poll(self, now: float) -> None:
        """Ask again for a part that seems to be lost."""
        if now - self._moved_at > _ASK_AGAIN_SECONDS:
            self.session, self._moved_at = new_session(), now

    def take(self, seed: Seed, now: float) -> bool:
        """Store a part. Returns whether the seed is whole and sound. Raises `StateError`."""
        part = SeedPart(*seed.part)
        if seed.session != self.session or part.offset != self.offset:
            return False
        if part.offset and seed.copy != self._copy:  # the primary has made another
            self.session, self.offset = new_session(), 0
            return False
        is_whole = take_part(self._folder, part)
        self._copy, self._moved_at = seed.copy, now
        self.offset = 0 if is_whole else part.offset + len(part.data)
        if is_whole:
            check_checkpoint(self._folder / INCOMING)
        return is_whole

    def accept(self, seed: Seed, set_aside: bool) -> None:
        """Have the whole seed replace the state when the directory is next opened."""
        Identity(new_name(), seed.epoch, seed.term).save(self._folder)
        accept_seed(self._folder, set_aside)
        log.info("seeded from the primary")


def seed_empty_directory(folder: Path, link: PairLink) -> None:
    """Wait for a primary, however long, and fetch its state."""
    node, seeding, notice_at = new_name(), Seeding(folder, time.monotonic()), 0.0
    with claim(folder):
        while True:
            now = time.monotonic()
            if now >= notice_at:
                notice_at = now + _NOTICE_SECONDS
                log.info("waiting for the primary's state; %d bytes have come", seeding.offset)
            seeding.poll(now)
            asking = Status(node, session=seeding.session, seed_offset=seeding.offset)
            link.announce(asking._replace(build=this_build()))
            zmq.select(link.sockets, [], [], BEAT_SECONDS)
            for _, message in link.receive():
                if isinstance(message, Seed) and seeding.take(message, now):
                    seeding.accept(message, set_aside=False)
                    return
                if isinstance(message, Refused) and message.standing == Standing.TOO_OLD:
                    raise StateError("the primary's state has a later format; upgrade streamcat")
