"""msgpack: a map for each event, one after another or in arrays."""

from collections.abc import Iterator
from typing import Any

import msgpack

from streamcat.errors import InputError
from streamcat.formats.arrays import AS_NUL
from streamcat.formats.limits import MAX_COLUMNS, MAX_ROW_BYTES
from streamcat.logs.files.records import Records
from streamcat.logs.reader import CUT_SHORT, Chunk, Request


def read(request: Request) -> Iterator[Chunk]:
    """Rows are records counted from 1."""
    records, stream = Records(request), _Stream()
    for block in request.source.blocks():
        yield records.chunk(stream.feed(block))
    if stream.unfinished:
        yield records.chunk([ValueError("the record is incomplete" + CUT_SHORT)])
    records.finish()


class _Stream:
    """Unpacks records as they arrive, even out of one array that holds the whole log."""

    def __init__(self) -> None:
        self._held, self._promised, self._count = b"", 0, 0

    @property
    def unfinished(self) -> bool:
        return bool(self._held or self._promised)

    def feed(self, block: bytes) -> list[Any]:
        data, records, at = self._held + block, [], 0
        unpacker = msgpack.Unpacker(
            timestamp=3,
            strict_map_key=False,
            unicode_errors=AS_NUL,
            max_buffer_size=len(data) + MAX_ROW_BYTES,
            max_array_len=MAX_ROW_BYTES,
            max_map_len=MAX_COLUMNS,
        )
        unpacker.feed(data)
        try:
            while at < len(data):
                if not self._promised and (data[at] >> 4 == 9 or data[at] in (0xDC, 0xDD)):
                    self._promised = unpacker.read_array_header()
                else:
                    records.append(unpacker.unpack())
                    self._promised = max(self._promised - 1, 0)
                at = unpacker.tell()
        except msgpack.OutOfData:
            pass
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
            reason = str(error) or "malformed or nested too deeply"
            raise self._refusal(len(records), f"is not usable msgpack ({reason})") from None
        self._held, self._count = data[at:], self._count + len(records)
        if len(self._held) > MAX_ROW_BYTES:
            raise self._refusal(0, f"is longer than the limit of {MAX_ROW_BYTES:,} bytes")
        return records

    def _refusal(self, read: int, reason: str) -> InputError:
        return InputError(f"record {self._count + read + 1:,} {reason}")
