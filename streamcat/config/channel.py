"""A channel as the settings describe it: a name, a kind, and a rule for reading its values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from streamcat.values.batch import Column, Items, Text
from streamcat.values.rules import LABEL, Rule

# The kinds of input that are not forecast. Each is also the name of its setting.
COVARIATE, OFFER, OUTCOME = "covariates", "offers", "risk"
EVENT_ID, PARTY, AMOUNT = "risk.event_id", "parties", "amount"

# An input of this kind holds times, in seconds. A log fills the two names below from the columns
# that `[log] verdict_time` and `[log] known_at` name.
TIME = "time"
VERDICT_TIME, KNOWN_AT = "verdict time", "known at"

OPEN_END = 1e308  # stands for infinity in a range, since JSON cannot hold infinity


@dataclass(frozen=True)
class Channel:
    """One named value that an event may carry.

    `channels.registry.new_channel` makes one with the `rule` that its kind calls for.
    """

    name: str
    kind: str
    edges: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    rule: Rule = field(default=LABEL, repr=False)
    optional: bool = field(default=False, repr=False, compare=False)  # a log may lack its column

    @cached_property
    def bin_labels(self) -> tuple[str, ...]:
        """The names of the channel's bins, if it has edges."""
        return bin_labels(self.edges)

    @property
    def has_labels(self) -> bool:
        """Whether the channel's values are labels, or are numbers that are cut into labels."""
        return (self.rule.text and not self.rule.many) or bool(self.edges)

    @property
    def part_name(self) -> str:
        """The name under which the arrays of this channel's model are stored."""
        return f"{self.kind}:{self.name}"

    def as_labels(self, column: Column) -> Text:
        """A batch's column of this channel as text, with numbers cut into bins."""
        assert not isinstance(column, Items)
        return column if isinstance(column, Text) else cut(column, self.edges, self.bin_labels)


def bin_labels(edges: Sequence[float]) -> tuple[str, ...]:
    """Names of the bins. A value on an edge belongs to the bin above it."""
    if not edges:
        return ()
    written = [f"{edge:.15g}" for edge in edges]
    inner = [f"{low} to <{high}" for low, high in pairwise(written)]
    return (f"<{written[0]}", *inner, f">={written[-1]}")


def cut(numbers: NDArray[np.float64], edges: Sequence[float], labels: Sequence[str]) -> Text:
    """Each number's bin."""
    bins = np.searchsorted(edges, numbers, side="right").astype(np.int32)
    bins[np.isnan(numbers)] = -1
    return Text(labels, bins)
