"""The features of the risk model: those that the parts report, and those that it keeps itself."""

from collections.abc import Sequence
from typing import NamedTuple

from streamcat.channels.part import Feature
from streamcat.config.channel import Channel
from streamcat.kernels.simd import LANES
from streamcat.results.risks import TIMES

# What is kept for each channel, and then for the entity as a whole.
SINCE, SHARE = range(2)
ELAPSED, EVENTS, GAP, PACE, BREADTH, OUTCOMES, SINCE_OUTCOME, OUTCOME_PACE = range(8)
# Why an event has no risk.
FEW_YES, FEW_NO, NO_TIME = range(3)

ENOUGH = 10  # outcomes of each kind, before there is a risk


class Source(NamedTuple):
    """A feature, with the name that its reasons go by."""

    name: str
    feature: Feature
    group: int  # features of one group make one reason
    part: str = ""  # the one that reports it


class Features:
    """In order: the reported ones, two for each channel, and the entity's."""

    def __init__(
        self, outcome: str, channels: Sequence[Channel], reported: dict[str, Sequence[Feature]]
    ) -> None:
        self.sources: list[Source] = []
        self.first: dict[str, int] = {}  # of each part
        for part, features in reported.items():
            self.first[part] = len(self.sources)
            self._add(part.partition(":")[2], features, part)
        self.reported = len(self.sources)
        for channel in channels:
            self._add(
                channel.name, _of_channel(channel.name, "seen" if channel.rule.text else "measured")
            )
        self.first_of_entity = len(self.sources)
        for name, features in _of_entity(outcome):
            self._add(name, features)
        self.width = padded(len(self.sources))
        self.labels = [f for f, source in enumerate(self.sources) if source.feature.form == "label"]
        self.notes = [Source("", note, -1) for note in _notes(outcome)]

    def keys(self) -> list[str]:
        """What each is stored under."""
        return [f"{source.part or source.name}:{source.feature.key}" for source in self.sources]

    def _add(self, name: str, features: Sequence[Feature], part: str = "") -> None:
        group = len(self.sources)
        self.sources += [Source(name, feature, group, part) for feature in features]


def padded(features: int) -> int:
    """Rounded up to whole vectors."""
    return -(-features // LANES) * LANES


def _of_channel(name: str, verb: str) -> list[Feature]:
    return [
        Feature("since", f"{name} was last {verb} ", " ago", "duration"),
        Feature("share", f"{name} has been {verb} in ", " of recent events", "share"),
    ]


def _of_entity(outcome: str) -> list[tuple[str, list[Feature]]]:
    course = [
        Feature("elapsed", "the first event was ", " ago", "duration", fine=True),
        Feature("events", "the history is ", " events long", fine=True),
    ]
    pace = [
        Feature("gap", "the event before was ", " ago", "duration"),
        Feature("pace", "recent events have come ", " apart", "duration"),
        Feature("breadth", "recent events have had ", " values each"),
    ]
    outcomes = [
        Feature("outcomes", f"{outcome} has happened ", TIMES, fine=True),
        Feature("since outcome", f"the last {outcome} was ", " ago", "duration", fine=True),
        Feature("outcome pace", f"{outcome} has come about every ", "", "duration", fine=True),
    ]
    return [("time so far", course), ("pace", pace), (outcome, outcomes)]


def _notes(outcome: str) -> list[Feature]:
    start = f"Still learning: the risk needs {ENOUGH} cases"
    return [
        Feature("yes", f"{start} with {outcome}, and has seen ", "."),
        Feature("no", f"{start} without {outcome}, and has seen ", "."),
        Feature("time", "A horizon needs times, and this entity has had none.", form="label"),
    ]
