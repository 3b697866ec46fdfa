"""Seeing to it that each producer's requests come without a gap, which no one shard can tell."""

from streamcat.store.producers import MAX_PRODUCERS, Stamp
from streamcat.wire.refusal import Refusal


class Sequences:
    """What it knows lasts as long as the gateway's process. The shards remember what they applied.

    So after a restart it goes by the producer's `ack`. If that lags, it has the producer send its
    unanswered requests again, in order, and takes the first of those as the next.
    """

    def __init__(self) -> None:
        self._last: dict[str, int] = {}  # by producer, the idlest first
        self._doubted: dict[str, int] = {}  # the first seq of an unknown producer that was refused

    def last(self, producer: str) -> int:
        """The producer's latest request that has been passed on; 0 if it is unknown."""
        return self._last.get(producer, 0)

    def check(self, stamp: Stamp) -> None:
        """Refuse a request that has overtaken an earlier one."""
        producer, seq, ack, _ = stamp
        if producer not in self._last and (seq == ack + 1 or seq <= self._doubted.get(producer, 0)):
            self._doubted.pop(producer, None)
            _put(self._last, producer, seq - 1)
        if seq > (expected := max(self.last(producer), ack) + 1):
            if producer not in self._last:
                _put(self._doubted, producer, self._doubted.get(producer, seq))
            raise Refusal("out_of_order", f"expected seq {expected}, not {seq}; send again")

    def note(self, stamp: Stamp) -> None:
        """A request has been passed on."""
        _put(self._last, stamp.producer, max(self.last(stamp.producer), stamp.seq))


def _put(table: dict[str, int], producer: str, seq: int) -> None:
    table.pop(producer, None)
    table[producer] = seq
    if len(table) > 2 * MAX_PRODUCERS:
        del table[next(iter(table))]
