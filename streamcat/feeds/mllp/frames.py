"""Cutting a connection's bytes into MLLP frames."""

import re
from typing import NamedTuple

from streamcat.formats.limits import MAX_HL7_BYTES
from streamcat.formats.messages.framing import FRAME_END, FRAME_START

_HEAD_BYTES = 4096  # that are kept of a frame which is too long
_MARK = re.compile(b"([%b%b])" % (FRAME_START, FRAME_END))


class Frame(NamedTuple):
    """What lay between the marks."""

    data: bytes
    fault: str | None = None
    finished: bool = True  # so its sender awaits an answer


class Frames:
    r"""Holds no more than one frame. Once it is `astray`, the connection is not MLLP.

    >>> frames = Frames()
    >>> frames.feed(b"\x0bMSH|a\x1c\r\x0bMS"), frames.feed(b"H|b\x1c")[0].data
    ([Frame(data=b'MSH|a', fault=None, finished=True)], b'MSH|b')
    """

    def __init__(self) -> None:
        self._held, self.size = bytearray(), 0
        self.open = self.astray = False

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that these bytes end."""
        frames = []
        for part in _MARK.split(data):
            if part == FRAME_START:
                frames += self.abandon("another frame began inside it")
                self.open = True
            elif not self.open:
                # A web page can make a browser post a frame here, but only behind HTTP's headers.
                if part.strip(b"\r\n\t \0"):
                    self.astray = True
                    return [*frames, Frame(part[:_HEAD_BYTES], "it is not in an MLLP frame", False)]
            elif part == FRAME_END:
                frames.append(self._cut(None, finished=True))
            else:
                self.size += len(part)
                self._held += part
                if self.size > MAX_HL7_BYTES:
                    del self._held[_HEAD_BYTES:]
        return frames

    def abandon(self, why: str) -> list[Frame]:
        """The frame that was begun, if there is one."""
        return [self._cut(f"it is cut short: {why}", finished=False)] if self.size else []

    def _cut(self, fault: str | None, finished: bool) -> Frame:
        if self.size > MAX_HL7_BYTES:
            fault = f"it is over the limit of {MAX_HL7_BYTES:,} bytes"
        frame = Frame(bytes(self._held), fault, finished)
        self._held, self.size, self.open = bytearray(), 0, False
        return frame
