"""The features of a risk: where each lies in an entity's vector, and how a reason tells it.

The vector holds, in order: what the channels and covariates report; four features for each channel
and eight for the entity, which `history.py` keeps; for a risk of single events, the profiles; and
after the `width` that is learned from, working values that only reasons quote.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.part import ELAPSED, LATENT, ORDERING, REGIME, SURPRISE, TOPICS, Feature
from streamcat.config.channel import Channel
from streamcat.config.risk import Question, RiskSettings
from streamcat.config.words import Words
from streamcat.errors import SettingsError
from streamcat.kernels.simd import LANES
from streamcat.results.reasons import TIMES, Phrase
from streamcat.risk import history
from streamcat.risk.profile_features import profile_features
from streamcat.values.checks import did_you_mean

TIMING = "timing"  # the name of the last reason, which sums up the elapsed time and the ordering


class Source(NamedTuple):
    """A feature, and where it comes from."""

    key: str  # under which it is stored
    name: str  # features of one name make one reason
    feature: Feature
    columns: tuple[str, ...] = ()  # of the user's, that it is made from
    part: str = ""  # the part of the model that reports it


class Features:
    """One risk's table of features.

    `sources` may be learned from, and `is_used` says which of them the settings allow.
    `directions` holds 1 or -1 where the risk may only rise or only fall with the feature.
    """

    def __init__(
        self,
        risk: RiskSettings,
        words: Words,
        channels: Sequence[Channel],
        reported: Mapping[str, Sequence[Feature]],
        parties: Sequence[str],
        amount: str | None,
    ) -> None:
        """`reported` has the features of each part of the model, by the part's name."""
        self._risk, self._words = risk, words
        self.outcome_words = words.outcome or risk.outcome
        self.sources = [
            Source(f"{part}:{feature.key}", name, feature, (name,), part)
            for part, features in reported.items()
            for name in [part.partition(":")[2]]
            for feature in features
        ]
        self.first_of_channels = len(self.sources)
        for channel in channels:
            self.sources += _of_channel(channel, has_number=self._value_of(channel) >= 0)
        self.first_of_entity = len(self.sources)
        self.sources += _of_entity(risk.outcome, self.outcome_words)
        self.first_of_profiles = len(self.sources)
        quoted: list[str] = []
        if risk.question is Question.EVENT:
            profiles, quoted = profile_features(words, risk.outcome, parties, amount)
            self.sources += [Source(*profile) for profile in profiles]

        self.width = padded(len(self.sources))
        self.keys = [source.key for source in self.sources]
        self.keys += [""] * (self.width - len(self.sources))
        self.keys += [f"{c.name}:{key}" for c in channels for key in history.WORKING_KEYS]
        self.first_quoted = len(self.keys)
        self.keys += quoted
        self.labels = [f for f, source in enumerate(self.sources) if source.feature.form == "label"]
        self.values = [self._value_of(channel) for channel in channels]
        self._check_names()
        self.is_used = np.array([self._is_allowed(source) for source in self.sources])
        self.directions = np.array([self._direction(source) for source in self.sources])

    def blank_values(self) -> list[float]:
        """What each place of an entity's vector holds before anything is known of it."""
        zeros = {source.key for source in self.sources if source.feature.form == "share"}
        return [0.0 if key in zeros else np.nan for key in self.keys]

    def in_words(self, f: int, value: Any, is_high: bool) -> str:
        """A value of a feature, for a summary. One that no chart shows is called high or low."""
        source, feature = self.sources[f], self.sources[f].feature
        if feature.form == "label":
            return feature.before + value
        if feature.told_as and feature.before.endswith(" is ") and not feature.rises:
            return feature.before + ("high" if is_high else "low")
        return Phrase(source.name, *feature[1:4]).words(value)

    def title(self, f: int) -> str:
        """What a chart of a feature's effect is called."""
        name, (key, before, after, form, *_) = self.sources[f].name, self.sources[f].feature
        if key in ("change", "average", "trend"):
            return f"the {key} of {name}"
        if form == "ratio":
            return f"{before}as a multiple of{after}"
        if before.endswith(" is ") and not after:
            return "the weekday (Monday is 0)" if form == "weekday" else before.removesuffix(" is ")
        return (
            f"{before}…{after}"
            if before
            else f"the {'share' if form == 'share' else 'number of'}{after}"
        )

    def phrases(self) -> list[Phrase]:
        """How a reason tells each feature."""
        phrases = [Phrase(source.name, *source.feature[1:4]) for source in self.sources]
        elapsed = self.first_of_entity + history.ELAPSED
        phrases[elapsed : elapsed + 2] = self._timing_phrases()
        return phrases

    def groups(self) -> list[list[int]]:
        """The features in use that make each reason. The last group is the timing's."""
        groups: dict[str, list[int]] = {}
        timing = []
        for f, source in enumerate(self.sources):
            if self.is_used[f] and source.feature.topic in (ELAPSED, ORDERING):
                timing.append(f)
            elif self.is_used[f]:
                groups.setdefault(source.feature.group or source.name, []).append(f)
        # A reason leads with a channel's value, even where the value is cut into bins.
        return [*(sorted(g, key=lambda f: f not in self.values) for g in groups.values()), timing]

    def related(self, f: int, key: str) -> int:
        """The place of another feature or working value of the same subject, or -1."""
        source = self.sources[f]
        for prefix in (source.key.rpartition(":")[0], source.name):
            if key and f"{prefix}:{key}" in self.keys:
                return self.keys.index(f"{prefix}:{key}")
        return self.keys.index(key) if key and key in self.keys else -1

    def _value_of(self, channel: Channel) -> int:
        keys = [source.key for source in self.sources]
        key = f"{channel.part_name}:value"
        return keys.index(key) if key in keys else -1

    def _is_allowed(self, source: Source) -> bool:
        exclude, monotone = self._risk.exclude, self._risk.monotone or {}
        topic = source.feature.topic
        if topic in exclude or any(column in exclude for column in source.columns):
            return False
        if topic in (SURPRISE, LATENT, REGIME) and (monotone or set(exclude) - set(TOPICS)):
            return False  # forecasts read other columns, which would reach the risk through them
        is_constrained = topic != ORDERING and any(name in monotone for name in source.columns)
        return source.feature.rises or not is_constrained

    def _direction(self, source: Source) -> int:
        wanted = (self._risk.monotone or {}).get(source.columns[-1] if source.columns else "")
        return 0 if not (wanted and source.feature.rises) else 1 if wanted == "up" else -1

    def _check_names(self) -> None:
        columns = {column for source in self.sources for column in source.columns}
        for name in self._risk.exclude:
            if name not in columns and name not in TOPICS:
                raise SettingsError(
                    f"risk.exclude names {name!r}, which is no channel, covariate or party, and"
                    f" none of {', '.join(TOPICS)}{did_you_mean(name, [*columns, *TOPICS])}"
                )
        numbers = {source.columns[-1] for source in self.sources if source.feature.rises}
        for name in self._risk.monotone or ():
            if name not in numbers:
                raise SettingsError(
                    f"risk.monotone names {name!r}, which is no channel or covariate that holds"
                    f" numbers{did_you_mean(name, numbers)}"
                )

    def _timing_phrases(self) -> list[Phrase]:
        """The last reason, which quotes the elapsed time, or else the number of events."""
        ordering = "when and how often values were recorded"
        if ELAPSED in self._risk.exclude:
            return [Phrase(TIMING, ordering, "", "label")] * 2
        followed = f"how long this {self._words.entity} has been followed ("
        rest = f"), and {ordering}" if self.values and ORDERING not in self._risk.exclude else ")"
        return [
            Phrase(TIMING, followed, rest, "duration"),
            Phrase(TIMING, followed, f" events{rest}", "number"),
        ]


def padded(features: int) -> int:
    """A number of features, rounded up to whole SIMD vectors."""
    return -(-features // LANES) * LANES


def _of_channel(channel: Channel, has_number: bool) -> list[Source]:
    """In the order of `history.SINCE` and its neighbours."""
    name, verb = channel.name, "seen" if channel.rule.text else "measured"
    features = [
        Feature("since", f"{name} was last {verb} ", " ago", "duration", topic=ORDERING),
        Feature(
            "share", f"{name} has been {verb} in ", " of recent events", "share", topic=ORDERING
        ),
        Feature("change", f"{name} has ", form="change", rises=has_number, quotes=("", "span")),
        Feature("surprise", f"the surprise of {name} is ", topic=SURPRISE, told_as="lead"),
    ]
    return [Source(f"{name}:{feature.key}", name, feature, (name,)) for feature in features]


def _of_entity(column: str, outcome: str) -> list[Source]:
    """In the order of `history.ELAPSED` and its neighbours."""
    so_far = [
        Feature("elapsed", "the first event was ", " ago", "duration", fine=True, topic=ELAPSED),
        Feature("events", "the history is ", " events long", fine=True, topic=ELAPSED),
    ]
    pace = [
        Feature("gap", "the event before was ", " ago", "duration", topic=ELAPSED),
        Feature("pace", "recent events have come ", " apart", "duration", topic=ELAPSED),
        Feature("breadth", "recent events have had ", " values each", topic=ORDERING),
    ]
    last = outcome.removeprefix("a ").removeprefix("an ")
    outcomes = [
        Feature("outcomes", f"{outcome} has happened ", TIMES, fine=True),
        Feature("since outcome", f"the last {last} was ", " ago", "duration", fine=True),
        Feature("outcome pace", f"{outcome} has come about every ", "", "duration", fine=True),
    ]
    named = (("time so far", so_far), ("pace", pace), (column, outcomes))
    return [Source(f"{name}:{f.key}", name, f) for name, features in named for f in features]
