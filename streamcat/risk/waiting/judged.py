"""What every kind of waiting gives back, and the searches that they have in common."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.kernels.jit import hot
from streamcat.ledger.paged import Ledger
from streamcat.risk.alarms import SHIFTS

# Bits of `Judged.firsts`, after those of the thresholds.
FIRST_SCORED, FIRST_TAUGHT = 1 << len(SHIFTS), 2 << len(SHIFTS)

CHUNK = 8192  # events that are judged at a time


class Judged(NamedTuple):
    """Events whose outcome has become known.

    Several events may be followed by one outcome. `firsts` says what each is the first of them to
    do: to raise an alert at each threshold, to have been given a risk, and to teach. Counting those
    bits counts outcomes. A negative weight takes back what an event was judged to be earlier.
    """

    facts: Array
    label: Array  # 1 or 0
    firsts: Array
    lead: Array  # the seconds from an alert to its outcome, or NaN
    features: Callable[[Array], Array]  # of some of the events that teach, given their places


class Waiting(Protocol):
    """The events of one risk that wait."""

    passed_over: int  # events that were given up without being judged

    @property
    def answers(self) -> int:
        """The outcomes so far, by which `Monitor` notices that they have stopped."""

    def __len__(self) -> int: ...

    def add(self, facts: Array, outputs: Arrays) -> None:
        """Take consecutive events, with the kernel's other outputs for them."""

    def judge(self, now: float) -> Iterator[Judged]:
        """Give up the events whose outcome is known when the stream's clock shows this time."""

    def close(self, key: int, number: int) -> None:
        """End an entity's episode, before the event with this number."""

    def forget(self, key: int) -> None:
        """Erase an entity's events."""

    def snapshot(self) -> dict[str, Any]:
        """What its constructor needs besides ledgers. The keys are part of the stored format."""


class RipeFront:
    """Finds how many events at the front of a ledger are old enough to be judged.

    Events arrive nearly in order of time, but a few are dated far ahead. The front therefore ends
    where ripe events most outnumber the others. Whenever the ledger has doubled, all of it is
    searched, so that a long run of wrong dates cannot hold up those behind it for ever.
    """

    def __init__(self, ledger: Ledger, searched_at: int) -> None:
        self._ledger, self.searched_at = ledger, searched_at

    def end(self, before: float, stop: int) -> int:
        """The number at which the front ends, at `stop` at most, if events `before` are ripe."""
        start = end = self._ledger.first
        searches_all = len(self._ledger) > 2 * self.searched_at + CHUNK
        lead = best = 0
        size = 256
        while start < stop and (searches_all or start - end < 128):
            times = self._ledger.read(start, min(start + size, stop))["time"]
            leads = lead + np.where(times >= before, -1, 1).cumsum()
            if (most := int(leads.max())) > best:
                best, end = most, start + int(leads.argmax()) + 1
            start, lead, size = start + len(times), int(leads[-1]), min(2 * size, CHUNK)
        if searches_all:
            self.searched_at = self._ledger.end - end
        return end


def bits_of(facts: Array) -> Array:
    """What each event would be the first to do, if it were the only one before its outcome."""
    is_scored = facts["scored"] & ~np.isnan(facts["p"])
    return facts["alerts"] | FIRST_SCORED * is_scored | FIRST_TAUGHT * facts["teaches"]


@hot
def keep_firsts(bits: Array, outcomes: Array, seen: Array) -> None:
    """Leave each event only the bits that its outcome has not `seen`. An outcome of -1 is none."""
    for i in range(len(bits)):
        if outcomes[i] < 0:
            bits[i] = 0
        else:
            bits[i] &= ~seen[outcomes[i]]
            seen[outcomes[i]] |= bits[i]


def following(
    keys: Array, places: Array, their_keys: Array, their_places: Array, side: Any
) -> Array:
    """For each key and place, the first of theirs with that key from that place on, or -1.

    With `side` "right", one at the very same place does not count.
    """
    found = np.full(len(keys), -1)
    if not len(their_keys):
        return found
    distinct, their_ranks = np.unique(their_keys, return_inverse=True)
    ranks = np.searchsorted(distinct, keys) % len(distinct)
    rows = np.flatnonzero(distinct[ranks] == keys)
    theirs = their_ranks + 1j * their_places  # complex numbers sort by key, and then by place
    order = np.argsort(theirs, kind="stable")
    first = np.searchsorted(theirs[order], ranks[rows] + 1j * places[rows], side)
    rows, first = rows[first < len(order)], order[first[first < len(order)]]
    found[rows] = np.where(their_keys[first] == keys[rows], first, -1)
    return found


def draws(values: Array, salt: int) -> Array:
    """A number from 0 to 1 for each whole number, as random as it is repeatable."""
    bits = (values.astype(np.uint64) + np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(11)) / 2.0**53


def selected(records: Array, chosen: Array) -> Array:
    """The chosen records. `compress` copies each whole, where indexing goes field by field."""
    return records if chosen.all() else records.compress(chosen, axis=0)


def joined(parts: list[Array]) -> Array:
    """Arrays of records, one after another. NumPy would copy them field by field, which is slow."""
    plain = np.dtype((np.void, parts[0].dtype.itemsize))
    return np.concatenate([part.view(plain) for part in parts]).view(parts[0].dtype)
