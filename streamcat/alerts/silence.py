"""Silence: an entity has sent no usable value, at all or on some channel, for too long.

There is one clock for the stream. Events' times move it forward, and so do a service's ticks, which
are journalled like events. An entity is stamped with that clock when its value arrives, so a device
whose own clock is wrong is judged like any other.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from streamcat.alerts.backlog import Backlog
from streamcat.alerts.clock import Leap, StreamClock
from streamcat.alerts.episodes import Unresolved
from streamcat.alerts.watch_list import MAX_WATCHED, SILENT, WatchList
from streamcat.config.words import Words
from streamcat.results.alerts import Alert, usual_severity
from streamcat.values.durations import span

ANY_CHANNEL = ""  # the name of the rule that any usable value satisfies

_SEVERITY = usual_severity("silence")

# When a great many entities fall silent together, their alerts are spread out, to bound memory.
_BURST_ALERTS = 20_000
_REFILL_EVENTS = 1000  # after so many events, as many more alerts may be raised
_ALERTS_PER_SECOND = 10_000  # of a service's ticks


class Silence:
    """The silence rules. Each watches an entity from its first event until it is closed.

    A rule reports an entity once, and again only after the entity has satisfied it in between.
    """

    def __init__(
        self, limits: Mapping[str, float], stored: dict[str, Any] | None, words: Words
    ) -> None:
        """`limits` has the seconds for each rule, which is named by a channel or `ANY_CHANNEL`."""
        stored, self._words = stored or {}, words
        self.rules, self._seconds = list(limits), list(limits.values())
        self._clock = StreamClock(min(self._seconds), max(self._seconds), stored)
        self._backlog = Backlog(min(self._seconds), stored)
        self._watched = WatchList(self.rules, self._clock.now, stored)
        self._turn: int = stored.get("turn", 0)  # events so far
        self._allowance: int = stored.get("allowance", _BURST_ALERTS)
        self._unwatched: int = stored.get("unwatched", 0)  # events for which no slot was left
        # For the entity of the clock's leap: its `n` and stamps before it, and the rules met since.
        self._before_leap: list[float] | None = stored.get("before_leap")
        self._met_in_leap: int = stored.get("met_in_leap", 0)
        if list(stored.get("stamps", self.rules)) != self.rules:
            self._before_leap, self._met_in_leap = None, 0
        self._due = -math.inf  # nobody falls silent until the clock is past it
        self.partitioned = False  # whether the next events come through a partitioned feed

    @property
    def is_watching(self) -> bool:
        """Whether any entity could still fall silent."""
        return len(self._watched.slots) > len(self._watched.silent)

    @property
    def bytes(self) -> int:
        """About how much memory it takes."""
        return self._watched.bytes

    def take(self, row: int, entity: str, n: int, time: float, met: int) -> list[Alert]:
        """Note an event, and return the silences that its time reveals.

        `time` is NaN if it has none that can be trusted. Bit i of `met` says that the event
        satisfies rule i, and -1 that it is no sign of the entity at all, such as a late outcome.
        """
        clock, watched, backlog = self._clock, self._watched, self._backlog
        alerts: list[Alert] = []
        slot, is_timed = watched.slots.get(entity), time == time
        self._turn += 1
        if not self._turn % _REFILL_EVENTS:
            self._allow(_REFILL_EVENTS)
        if is_timed:
            if self.partitioned and slot is not None:
                backlog.note(watched, slot, time)
            if not clock.step(time):
                alerts = self._weigh(row, entity, time, met)
            if clock.now > self._due and not backlog.is_being_read:
                alerts += self._expire(row, clock.now, dated=True)
            if alerts:
                slot = watched.slots.get(entity)
        if met < 0:
            return alerts

        stamp = clock.now
        if self.partitioned and is_timed:
            stamp = backlog.stamp(watched, slot, time, stamp)
        if slot is None and (slot := watched.add(entity, stamp)) is None:
            self._unwatched += 1
            return alerts
        if met:
            watched.silent.pop(entity, None)
        for rule in _bits(met):
            stamps = watched.stamps[rule]
            if not stamp < stamps[slot] < SILENT:
                stamps[slot] = stamp
        watched.n[slot], watched.turn[slot], watched.arrived[slot] = n, self._turn, backlog.uptime
        return alerts

    def tick(self, elapsed: float) -> list[Alert]:
        """So many seconds have passed since the last tick. Returns the silences."""
        if self._backlog.is_being_read:
            self._watched.forget_order()
        self._clock.tick(elapsed)
        self._backlog.tick(elapsed)
        self._allow(math.ceil(elapsed * _ALERTS_PER_SECOND))
        # A stamp can be a tick old when it is made, and no alert should come early.
        return self._expire(-1, self._clock.now - elapsed, self._clock.tells_dates)

    def unresolved(self, entity: str) -> list[Unresolved]:
        """The rules that have reported an entity, and that it has not met since. For any thread.

        If it sends nothing at all, the rules for single channels add nothing to that.
        """
        watched, slot = self._watched, self._watched.slots.get(entity)
        if slot is None:
            return []
        unmet = [i for i, stamps in enumerate(watched.stamps) if stamps[slot] == SILENT]
        return [
            Unresolved(
                entity,
                "silence",
                self.rules[i] or None,
                _SEVERITY,
                self._reason(entity, i),
                0,
                None,
            )
            for i in [i for i in unmet if self.rules[i] == ANY_CHANNEL] or unmet
        ]

    def troubled(self, most: int) -> set[str]:
        """For each rule, so many of the entities that it has reported. For any thread."""
        return self._watched.reported(most)

    def drop(self, entity: str) -> None:
        """Keep nothing of an entity."""
        self._watched.remove(entity)
        if self._clock.leap and self._clock.leap.entity == entity:
            self._clock.leap = self._before_leap = None

    def resume(self) -> None:
        """A service starts. The time for which none ran is nobody's silence."""
        self._clock.restart()
        self._watched.move_stamps(0.0, self._clock.now)
        self._due = -math.inf

    def notice(self) -> str | None:
        """A sentence if some silences are not being reported."""
        if self._unwatched and len(self._watched.slots) >= MAX_WATCHED:
            return (
                f"Silence is watched for at most {MAX_WATCHED:,} {self._words.entities}, and"
                f" {self._unwatched:,} events have come from others. Close those that leave."
            )
        if not self._allowance:
            return (
                f"So many {self._words.entities} fell silent at once that some alerts are to come."
            )
        return None

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        return {
            **self._clock.snapshot(),
            **self._backlog.snapshot(),
            **self._watched.snapshot(),
            "turn": self._turn,
            "allowance": self._allowance,
            "unwatched": self._unwatched,
            "before_leap": self._before_leap,
            "met_in_leap": self._met_in_leap,
        }

    def _reason(self, entity: str, rule: int) -> str:
        subject, lacking = self._words.subject(entity), self.rules[rule] or "value"
        return f"{subject} has sent no usable {lacking} for over {span(self._seconds[rule])}."

    def _allow(self, more: int) -> None:
        if not self._allowance:
            self._due = -math.inf
        self._allowance = min(self._allowance + more, _BURST_ALERTS)

    def _weigh(self, row: int, entity: str, time: float, met: int) -> list[Alert]:
        """Give the clock a time that may be wrong, or may show an earlier one to have been."""
        clock, watched, alerts = self._clock, self._watched, []
        is_watched = entity in watched.slots and entity not in watched.silent
        others = len(watched.slots) - len(watched.silent) - is_watched
        correction = clock.weigh(entity, time, others, not self._backlog.is_being_read)
        if correction and correction.leap:
            alerts = self._follow(row, correction.leap)
        elif correction:
            watched.move_stamps(1.0, correction.shift)
            self._due = -math.inf
        if clock.leap and clock.leap.events == 1:
            slot, self._met_in_leap = watched.slots.get(entity), 0
            columns = (watched.n, *watched.stamps)
            self._before_leap = None if slot is None else [column[slot] for column in columns]
        if clock.leap:
            self._met_in_leap |= max(met, 0)
        return alerts

    def _follow(self, row: int, leap: Leap) -> list[Alert]:
        """The silences that a leap would have revealed when it came, its own entity's included."""
        watched, now = self._watched, self._clock.now
        if (slot := watched.slots.get(leap.entity)) is None:
            return []
        latest_n, met = watched.n[slot], _bits(self._met_in_leap)
        watched.n[slot], *stamps = self._before_leap or [latest_n, *(now for _ in self.rules)]
        for rule in met if self._before_leap else range(len(self.rules)):
            watched.stamps[rule][slot] = stamps[rule]
        watched.forget_order()
        cutoff, self._due = min(leap.first, now), -math.inf
        alerts = [] if self._backlog.is_being_read else self._expire(row, cutoff, dated=True)
        if leap.entity in watched.slots and met:
            watched.silent.pop(leap.entity, None)
            watched.n[slot] = latest_n
            for rule in met:
                watched.stamps[rule][slot] = min(leap.latest, now)
        return alerts

    def _expire(self, row: int, clock: float, dated: bool) -> list[Alert]:
        """Report those who are silent at this `clock`, with the time of it if that is `dated`."""
        watched, alerts = self._watched, []
        for rule, seconds in enumerate(self._seconds):
            if not self._allowance or clock - seconds <= watched.earliest[rule]:
                continue
            slots = watched.overdue(rule, clock - seconds, clock)
            if self._backlog.is_being_read:  # then only the time since an event arrived is certain
                arrived = np.frombuffer(watched.arrived)[slots]
                slots = slots[arrived + seconds < self._backlog.uptime]
            channel = self.rules[rule] or None
            for slot in slots[: self._allowance].tolist():
                entity, n = watched.names[slot], int(watched.n[slot])
                time = watched.stamps[rule][slot] + seconds if dated else None
                reason = self._reason(entity, rule)
                alerts.append(Alert(row, "silence", channel, reason, None, entity, n, time))
                watched.report(rule, slot)
                self._allowance -= 1
        due = min(map(sum, zip(watched.earliest, self._seconds, strict=True)))
        self._due = math.nextafter(due, -math.inf) if self._allowance else math.inf
        return alerts


@lru_cache(1024)
def _bits(mask: int) -> tuple[int, ...]:
    """The positions of the bits that are set."""
    return tuple(i for i in range(mask.bit_length()) if mask >> i & 1)
