"""What a topic's records hold: JSON in a schema registry's frame, or nothing that can be read."""

from collections.abc import Mapping, Sequence

from streamcat.errors import ServiceError
from streamcat.feeds.source import Verdict

_FRAME_BYTES = 5  # a zero, and the schema's id
_NEW_TOPIC_RUN = 10  # unreadable records in a row
_BINARY_RUN = 100


def unframed(payloads: list[bytes | None]) -> list[bytes | None]:
    r"""The records without the frame that a schema registry's serializer puts before JSON.

    >>> unframed([b'\0\0\0\0\7{"a": 1}', b"\0\0\0\0\7\2a", None])
    [b'{"a": 1}', b'\x00\x00\x00\x00\x07\x02a', None]
    """
    return [
        payload[_FRAME_BYTES:] if payload and not payload[0] and _has_json(payload) else payload
        for payload in payloads
    ]


def _has_json(framed: bytes) -> bool:
    return framed[_FRAME_BYTES:].lstrip().startswith((b"{", b"["))


class Gate:
    """Stops a bridge that would only set a whole topic aside, and move its cursors past it.

    That is a new topic whose first records cannot be read, or one whose producers have changed to
    Avro or Protobuf. Other junk never stops a feed that has worked, since alerts depend on it.
    """

    def __init__(self, topic: str) -> None:
        self._topic, self._run, self._has_read = topic, 0, False

    def review(
        self, payloads: Sequence[bytes | None], verdicts: Mapping[int, Verdict], is_new: bool
    ) -> None:
        """Raise if it is time to stop. A topic `is_new` if the service had no cursor for it."""
        unreadable = [index for index, verdict in verdicts.items() if not verdict.readable]
        if len(unreadable) < len(payloads) - payloads.count(None):
            self._run, self._has_read = 0, True
            return
        if not unreadable:
            return
        self._run += len(unreadable)
        is_binary = all((payloads[i] or b"").startswith(b"\0") for i in unreadable)
        if is_new and not self._has_read:
            most = 1 if is_binary else _NEW_TOPIC_RUN
        elif is_binary:
            most = _BINARY_RUN
        else:
            return
        if self._run >= most:
            why = verdicts[unreadable[0]].reason
            if is_binary:
                why = "they have a Schema Registry's frame around Avro or Protobuf, and not JSON"
            raise ServiceError(
                f"none of the last {self._run:,} records of {self._topic} can be read: {why}. The"
                " bridge has stopped before moving past them; --skip-unreadable sets them aside"
            )
