"""Which unit a channel is kept in, when the settings do not say."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamcat.formats.messages.memory import Memory, key_of, note_name
from streamcat.formats.names import Notice, shown
from streamcat.formats.units import is_known, is_standard, usual

UNITS = "unit"  # the family of these notes
COUNTED_VALUES = 10  # of a unit, after which it is no accident

_SETTLING_ENTITIES = 10
_MAX_CANDIDATES = 8


class UnitVotes:
    """A channel's unit is the declared one, or else the one in which most entities have sent it.

    Each entity votes once for a unit, so that one odd device cannot set the unit for everyone,
    even if it is the first to speak. The unit is settled for good once it has ten votes. `settled`
    are the units that a state of the second release has stored.
    """

    def __init__(
        self,
        memory: Memory,
        declared: Mapping[str, Sequence[str]],
        settled: Mapping[str, str],
        notice: Notice,
    ) -> None:
        self._memory, self._notice = memory, notice
        self._fixed: dict[str, tuple[str, ...]] = {n: (usual(u),) for n, u in settled.items()}
        self._fixed |= {name: tuple(map(usual, units)) for name, units in declared.items()}
        self._leaders: dict[str, str] = {}
        self._settled: set[str] = set()
        self._used: dict[str, str] = {}

    def vote(self, channel: str, unit: str, entity: str) -> None:
        """Count a value that came in this unit."""
        if self.is_settled(channel):
            return
        name, voter = note_name(UNITS, channel), key_of([entity])[:4]
        tallies = self._memory.read(name)  # the unit, its voters and its values; the leader first
        if tallies and len(tallies[0][1]) >= _SETTLING_ENTITIES:
            self._leaders[channel] = tallies[0][0]
            self._settled.add(channel)
            return
        if all(tally[0] != unit for tally in tallies):
            tallies = [*tallies[: _MAX_CANDIDATES - 1], [unit, [], 0]]
        tally = next(tally for tally in tallies if tally[0] == unit)
        if voter not in tally[1] or tally[2] < COUNTED_VALUES:
            tally[1:] = list(dict.fromkeys([*tally[1], voter])), min(tally[2] + 1, COUNTED_VALUES)
            self._memory.write(name, tallies := sorted(tallies, key=_rank, reverse=True))
        self._leaders[channel] = tallies[0][0]

    def is_settled(self, channel: str) -> bool:
        """Whether no further vote can change the channel's unit."""
        return channel in self._fixed or channel in self._settled

    def settle(self) -> None:
        """Fix the unit of every channel that has had a vote."""
        self._fixed |= {channel: (unit,) for channel, unit in self._leaders.items()}

    def unit_of(self, channel: str) -> tuple[str, ...]:
        """The spellings of a channel's unit, which are none before its first vote."""
        if channel in self._fixed or channel not in self._leaders:
            return self._fixed.get(channel, ())
        leader = self._leaders[channel]
        if (former := self._used.get(channel, leader)) != leader:
            self._notice(
                f"{shown(channel)} is now kept in {shown(leader)}, which more patients have than"
                f" {shown(former)}; declare its unit under [messages.units]"
            )
        self._used[channel] = leader
        return (leader,)


def _rank(tally: list[Any]) -> tuple[int, ...]:
    """Among units with as many entities, an established one wins, and then the standard one."""
    unit, voters, values = tally
    return len(voters), values == COUNTED_VALUES, is_standard(unit), values, is_known(unit)
