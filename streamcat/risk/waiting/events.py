"""Single events that wait for their own verdict, which names them by their id.

Three ledgers have a record for every event, under the same number: its case (see `cases.py`), the
decision that was made on it, and its features. With a maturity, an event is judged when that has
passed, whether its verdict came early or never, since learning each yes on arrival would overstate
the risk. Without one, it is judged whenever its verdict changes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.config.risk import DEFAULT_KEEP_SECONDS, MAX_PARTIES, RiskSettings
from streamcat.kernels.program import Call, Program
from streamcat.results.reasons import REASONS
from streamcat.risk import profiles
from streamcat.risk.facts import FACT, LAYOUT
from streamcat.risk.shelf import Shelf
from streamcat.risk.waiting import cases
from streamcat.risk.waiting.judged import CHUNK, Judged, RipeFront, bits_of

# This layout is part of the stored format.
DECISION = np.dtype(
    [
        ("facts", FACT),
        ("model", np.int64),
        *((name, np.float32, (REASONS,)) for name in ("effects", "values")),
        ("details", np.float32, (2 * REASONS,)),
        ("reasons", np.int16, (REASONS,)),
        ("action", np.int16),
        ("layout", np.int64),  # see `facts.LAYOUT`
    ]
)
ROOM = 2048  # events that the kernel takes at a time

_WRITTEN = ("profile", "draw", "problem")


class EventWaiting:
    """See `Waiting`. Its events also pass through `admit` before they are scored."""

    def __init__(
        self,
        shelf: Shelf,
        settings: RiskSettings,
        sizes: tuple[int, int],
        seed: int,
        status: Array,
        stored: dict[str, Any],
    ) -> None:
        """`sizes` are the number of parties, and of the numbers in an event's `profile`."""
        parties, profile_size = sizes
        self._cache, self._status, self._matures = shelf.cache, status, bool(settings.maturity)
        self.wait_seconds = settings.maturity or settings.keep or DEFAULT_KEEP_SECONDS
        bucket_seconds = (settings.maturity or 0.0) / (profiles.BUCKETS - 1)
        self._shape = cases.Shape(parties, self.wait_seconds, bucket_seconds, seed)
        self._cases = shelf.keyed("cases", cases.CASE, 2**15)
        self._profiles = shelf.keyed("profiles", profiles.PROFILE, 2**14)
        self._pairs = shelf.keyed("pairs", profiles.PAIR, 2**13)
        self._decisions, self._features = (
            shelf.plain("decisions", DECISION),
            shelf.features("features"),
        )
        self._front = RipeFront(self._cases.data, stored.get("searched_at", 0))
        self._queues = cases.Queues(
            stored.get("counts", np.zeros(6, np.int64)),
            stored.get("clock", np.zeros(2)),
            stored.get("held", np.zeros(0, cases.HELD)).view(cases.HELD),
            stored.get("decided", np.zeros(0, np.int64)),
        )
        self._blocked: list[int] = stored.get("blocked", [])  # since the last merge
        # In a shard, this is given the cases that have become yes or no.
        self.on_verdicts: Callable[[Array], None] | None = None
        self.passed_over: int = stored.get("passed_over", 0)
        self.rows = cases.Rows(
            key=np.zeros(ROOM, np.uint64),
            event_id=np.zeros(ROOM, np.uint64),
            parties=np.zeros((ROOM, max(parties, 1)), np.uint64),
            profile=np.zeros((ROOM, profile_size), np.float32),
            **{name: np.zeros(ROOM, np.int8) for name in ("is_verdict", "problem")},
            **{
                name: np.zeros(ROOM) for name in ("time", "amount", "value", "verdict_time", "draw")
            },
        )
        self._numbers = np.zeros(ROOM, np.int64)  # the input of `cases.withhold`
        self._told = np.zeros(ROOM, cases.TOLD)  # that of `cases.hear`
        self._counts = self._queues.counts.data
        self._version, self._room = -1, 0  # of the cache, and for events, when last prepared

    def __len__(self) -> int:
        return len(self._cases.data)

    @property
    def answers(self) -> int:
        """Where silence means no, only a yes shows that verdicts still arrive."""
        return int(self._counts[cases.YESES if self._matures else cases.VERDICTS])

    @property
    def verdicts_at_once(self) -> int:
        """How many verdicts followed their event at once, since nothing said when they came."""
        return int(self._counts[cases.AT_ONCE])

    def admit(self, columns: Arrays, remember: bool) -> Arrays:
        """Take events through `cases.admit`, given its columns. Returns those that it writes."""
        size, buffers = len(columns["key"]), self.rows._asdict()
        written = {n: np.empty((size, *buffers[n].shape[1:]), buffers[n].dtype) for n in _WRITTEN}
        for start in range(0, size, ROOM):
            count = min(ROOM, size - start)
            for name, column in columns.items():
                buffers[name][:count] = column[start : start + count]
            self.run(int(remember), count)
            for name, column in written.items():
                column[start : start + count] = buffers[name][:count]
        return written

    def run(self, program: int, count: int) -> None:
        """Run a kernel on the first rows: 0 peeks, 1 admits, 2 withholds and 3 hears."""
        self._counts[cases.DONE] = 0
        while True:
            if self._room < count or self._version != self._cache.version:
                self._prepare()
            self._programs[program].run(count)
            if self._counts[cases.DONE] == count:
                break
            for ledger in (self._cases, self._profiles, self._pairs):
                ledger.serve()
        self._counts[cases.DONE], self._room = 0, self._room - count

    def add(self, facts: Array, outputs: Arrays) -> None:
        decisions = np.empty(len(facts), DECISION)
        decisions.view(np.uint8).reshape(len(facts), -1)[:, : FACT.itemsize] = facts.view(
            np.uint8
        ).reshape(len(facts), -1)
        for name in ("model", "effects", "values", "details", "reasons", "action"):
            decisions[name] = outputs[name]
        decisions["layout"] = self._status[LAYOUT]
        self._blocked += (self._decisions.end + np.flatnonzero(facts["blocked"])).tolist()
        self._decisions.append(decisions)
        self._features.append(outputs["features"])

    def judge(self, now: float) -> Iterator[Judged]:
        self._withhold_blocked()
        yield from self._newly_decided()
        # The kernel's clock has released every held verdict up to its time.
        before = min(now, float(self._queues.clock[0])) - self.wait_seconds
        end = self._front.end(before, self._decisions.end) if now == now else self._first
        while self._first < end:
            numbers = np.arange(self._first, min(self._first + CHUNK, end))
            if self._matures:
                yield self._matured(numbers)
            self._drop_before(int(numbers[-1]) + 1)
        if now != now:  # without times, events expire by their number
            self._drop_before(self._decisions.end - cases.MOST_PAIRS)
        self._profiles.drop_before(self._profiles.data.end - cases.MOST_PROFILES)
        self._pairs.drop_before(self._pairs.data.end - cases.MOST_PAIRS)

    @property
    def has_fresh_yeses(self) -> bool:
        """Whether `report_yeses` has anything to do."""
        return self._matures and bool(self._counts[cases.DECIDED_COUNT])

    def report_yeses(self) -> None:
        """Give `on_verdicts` the yeses that would otherwise wait for the next merge."""
        if self._matures:
            self._take_decided()

    def hear(self, told: Array) -> None:
        """Let the profiles of parties count other shards' verdicts: records of `cases.TOLD`."""
        for start in range(0, len(told), ROOM):
            some = told[start : start + ROOM]
            self._told[: len(some)] = some
            self.run(3, len(some))

    def find(self, event_id: int) -> tuple[Any, Any] | None:
        """The case and the decision of the event whose id has this key, while it waits."""
        if (number := self._cases.find(event_id)) < 0:
            return None
        return self._cases.data.read(number, number + 1)[0], self._decisions.read(
            number, number + 1
        )[0]

    def close(self, key: int, number: int) -> None:
        """A verdict names its event, so an episode's end changes nothing."""

    def forget(self, key: int) -> None:
        """Its share of the sums in a party's profile stays, and names nobody."""
        numbers = self._cases.erase_owner(key)
        self._decisions.erase(numbers)
        self._features.ledger.erase(numbers)
        self._profiles.erase_owner(key)
        self._pairs.erase_owner(key)

    def snapshot(self) -> dict[str, Any]:
        queues = self._queues
        return {
            "counts": queues.counts,
            "clock": queues.clock,
            "held": queues.held[: queues.counts[cases.HELD_COUNT]],
            "decided": queues.decided[: queues.counts[cases.DECIDED_COUNT]],
            "blocked": self._blocked,
            "searched_at": self._front.searched_at,
            "passed_over": self.passed_over,
        }

    @property
    def _first(self) -> int:
        return self._cases.data.first

    def _prepare(self) -> None:
        """Make room for more events, and bind the kernels to the arrays as they now are."""
        counts, clock, held, decided = self._queues
        most_held = counts[cases.HELD_COUNT] + 2 * ROOM
        held, decided = (
            _grown(held, most_held),
            _grown(decided, counts[cases.DECIDED_COUNT] + most_held),
        )
        self._cases.reserve(2 * ROOM)
        for ledger in (self._profiles, self._pairs):
            ledger.reserve(2 * ROOM * (1 + self._shape.parties))
        self._room = 2 * ROOM
        is_same = held is self._queues.held and decided is self._queues.decided
        if is_same and self._version == self._cache.version:
            return
        self._queues, self._version = (
            cases.Queues(counts, clock, held, decided),
            self._cache.version,
        )
        ledgers = cases.Ledgers(self._cases.view, self._profiles.view, self._pairs.view)
        scratch = cases.Scratch(
            np.zeros(1 + MAX_PARTIES, np.uint64),
            np.zeros((2, 1 + MAX_PARTIES), np.int64),
            np.zeros(2, profiles.PROFILE),
            np.zeros(2, profiles.PAIR),
        )
        admitting = (self._shape, self._status, ledgers, self._queues, self.rows, scratch)
        self._programs = [
            *(Program([Call(cases.admit, (remember, *admitting))]) for remember in (0, 1)),
            Program(
                [Call(cases.withhold, (self._numbers, self._shape, ledgers, self._queues, scratch))]
            ),
        ]
        if self.on_verdicts:
            hearing = Call(cases.hear, (self._told, self._shape, ledgers, self._queues))
            self._programs.append(Program([hearing]))

    def _withhold_blocked(self) -> None:
        for start in range(0, len(self._blocked), ROOM):
            numbers = self._blocked[start : start + ROOM]
            self._numbers[: len(numbers)] = numbers
            self.run(2, len(numbers))
        self._blocked = []

    def _matured(self, numbers: Array) -> Judged:
        start, stop = int(numbers[0]), int(numbers[-1]) + 1
        found = self._cases.data.read(start, stop)
        states = found["state"]
        is_known = (states == cases.OPEN) | (states == cases.NO) | (states == cases.YES)
        self.passed_over += int((~is_known & (states != cases.ERASED)).sum())
        if self.on_verdicts:
            noes = found[is_known & (states != cases.YES)]
            noes["verdict_time"] = noes["time"] + self.wait_seconds
            self.on_verdicts(noes)
        facts = self._decisions.read(start, stop)["facts"][is_known]
        return self._judged(numbers[is_known], facts, states[is_known])

    def _take_decided(self) -> Array:
        """The numbers of the cases whose verdict has changed since the last call."""
        numbers = np.unique(self._queues.decided[: self._counts[cases.DECIDED_COUNT]])
        self._counts[cases.DECIDED_COUNT] = 0
        if self.on_verdicts and len(numbers):
            found = self._cases.data.pick(numbers)
            is_known = (found["state"] == cases.YES) | (found["state"] == cases.NO)
            self.on_verdicts(found[is_known & (found["learned"] != found["state"])])
        return numbers

    def _newly_decided(self) -> Iterator[Judged]:
        """Take back what each such event was last judged to be, and then judge it anew."""
        if not len(numbers := self._take_decided()) or self._matures:
            return
        found, facts = self._cases.data.pick(numbers), self._decisions.pick(numbers)["facts"]
        for field, sign in (("learned", -1.0), ("state", 1.0)):
            rows = (found["learned"] != found["state"]) & np.isin(
                found[field], (cases.NO, cases.YES)
            )
            if rows.any():
                signed = facts[rows]
                signed["weight"] *= sign
                yield self._judged(numbers[rows], signed, found[field][rows])
        found["learned"] = found["state"]
        self._cases.data.place(numbers, found)

    def _judged(self, numbers: Array, facts: Array, states: Array) -> Judged:
        label = (states == cases.YES).astype(np.float64)
        firsts, lead = np.where(label == 1.0, bits_of(facts), 0), np.full(len(label), np.nan)
        return Judged(
            facts, label, firsts, lead, lambda places: self._features.pick(numbers[places])
        )

    def _drop_before(self, number: int) -> None:
        self._cases.drop_before(number)
        self._decisions.drop_before(number)
        self._features.ledger.drop_before(number)


def _grown(array: Array, size: int) -> Array:
    """The array itself if it has so many items, and otherwise a copy with twice as many."""
    if len(array) >= size:
        return array
    grown = np.zeros(2 * size, array.dtype)
    grown[: len(array)] = array
    return grown
