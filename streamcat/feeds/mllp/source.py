"""HL7 v2 messages from whoever connects, each answered once it is durable."""

import dataclasses
import logging
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import NamedTuple, cast

from streamcat.feeds.address import Address
from streamcat.feeds.inbox import Inbox
from streamcat.feeds.mllp.frames import Frame, Frames
from streamcat.feeds.mllp.listener import SILENCE_SECONDS, Listener, Peer
from streamcat.feeds.settings import Bridging
from streamcat.feeds.source import Lot, Origin, Source, Verdict
from streamcat.formats.messages import acknowledgement, code_asked_for, split_hl7
from streamcat.formats.messages.framing import FRAME_END, FRAME_START

_LONG_BYTES = 2**19
_LONG_AT_ONCE = 8  # frames, which bounds the memory of all the connections together

log = logging.getLogger(__name__)


class _Message(NamedTuple):
    payload: bytes
    origin: Origin
    verdict: Future[Verdict | None]

    def answer(self) -> bytes:
        """Wait for the verdict. The answer is empty if the sender has asked for none."""
        readable, reason = self.verdict.result() or (True, "")
        code = "AR" if self.origin.fault else "AA" if readable else "AE"
        asked = code_asked_for(self.payload, code)
        return acknowledgement(self.payload, asked, reason, now=time.time()) if asked else b""


class MllpSource(Source):
    """It has no cursor: the service knows a repeated message by its key."""

    def __init__(self, address: Address, settings: Bridging) -> None:
        self._inbox = Inbox[_Message]()
        self._long_frames = threading.Semaphore(_LONG_AT_ONCE)
        tls = settings.tls_context(listening=True) if address.tls else None
        self._listener = Listener(address, tls, self._serve)
        bound = dataclasses.replace(address, servers=(self._listener.place,))
        self.name = str(bound)
        if not (bound.is_local or (tls and settings.tls_ca)):
            log.warning("anyone who can reach %s can send to it: see mllps:// and --tls-ca", bound)

    def resume(self, refused: Sequence[Lot]) -> None:
        """Their senders are still waiting."""
        self._inbox.put_back([one for lot in refused for one in cast(_Messages, lot).messages])

    def read(self) -> Lot | None:
        """What has arrived on any connection."""
        return _Messages(messages) if (messages := self._inbox.take()) else None

    def lag(self) -> int:
        """The messages in the inbox. What their senders still hold cannot be known."""
        return len(self._inbox)

    def wake(self) -> None:
        """End the wait in `read`."""
        self._inbox.wake()

    def close(self) -> None:
        """Whatever has no answer yet, its sender will send again."""
        self._inbox.close()
        self.wake()
        for message in self._inbox.take():
            message.verdict.cancel()
        self._listener.close()

    def _serve(self, peer: Peer) -> None:
        """Nothing more is read until all that was read is answered."""
        frames, why = Frames(), "the connection ended"
        is_long = False
        try:
            while not frames.astray:
                try:
                    data = peer.socket.recv(65_536)
                except TimeoutError:
                    if not frames.open:  # a feed may rest for as long as it likes
                        continue
                    why = f"nothing more came for {SILENCE_SECONDS:g} s"
                    break
                if not data:
                    break
                with suppress(CancelledError):
                    self._answer(peer, frames.feed(data))
                if is_long != (frames.size > _LONG_BYTES):
                    is_long = not is_long
                    (self._long_frames.acquire if is_long else self._long_frames.release)()
        finally:
            if is_long:
                self._long_frames.release()
            for frame in frames.abandon(why):
                self._take(frame, peer)

    def _answer(self, peer: Peer, frames: list[Frame]) -> None:
        for frame, messages in [(frame, self._take(frame, peer)) for frame in frames]:
            if frame.finished:
                peer.used_at = time.monotonic()
                # An answer that is never read makes the sender's close discard what it has sent.
                if answers := b"".join(message.answer() for message in messages):
                    peer.socket.sendall(FRAME_START + answers + FRAME_END + b"\r")

    def _take(self, frame: Frame, peer: Peer) -> list[_Message]:
        messages = []
        for piece in [frame.data] if frame.fault else split_hl7(frame.data):
            fault = None if piece.startswith(b"MSH") else "not HL7 v2: it does not begin with MSH"
            messages.append(
                _Message(piece, Origin(peer.name, fault=frame.fault or fault), Future())
            )
            self._inbox.put(messages[-1])
        return messages


class _Messages(Lot):
    def __init__(self, messages: list[_Message]) -> None:
        self.messages, self.payloads = messages, [message.payload for message in messages]

    def origin(self, index: int) -> Origin:
        return self.messages[index].origin

    def acknowledge(self, verdicts: Mapping[int, Verdict]) -> None:
        for index, message in enumerate(self.messages):
            message.verdict.set_result(verdicts.get(index))
