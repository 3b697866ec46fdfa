"""The kinds of channel that there are, and a channel as the settings name it."""

from dataclasses import dataclass, replace
from functools import cached_property

from streamcat.channels.baskets.kind import Baskets
from streamcat.channels.counts.kind import Counts
from streamcat.channels.kind import Kind
from streamcat.channels.labels.bins import Bins, bin_labels, cut
from streamcat.channels.labels.kind import Labels
from streamcat.channels.measures.kind import Measure
from streamcat.values.batch import Column, Items, Text
from streamcat.values.rules import LABEL, OFFERS, Rule

# By setting, in the order of the results.
KINDS: dict[str, type[Kind]] = {
    kind.setting: kind for kind in (Labels, Bins, Counts, Measure, Baskets)
}


# The settings of the inputs that are not forecast.
COVARIATE, OFFER, OUTCOME = "covariates", "offers", "risk"


def kind_named(results: str) -> type[Kind]:
    """The kind whose results have this name on the wire."""
    return next(kind for kind in KINDS.values() if kind.results == results)


@dataclass(frozen=True)
class Channel:
    """One named value that an event may carry. One of no known kind is read as text."""

    name: str
    kind: str
    edges: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None

    @cached_property
    def rule(self) -> Rule:
        """How its values are read."""
        if self.kind == OFFER:
            return OFFERS
        rule = KINDS[self.kind].rule if self.kind in KINDS else LABEL
        return replace(rule, valid=self.valid) if self.valid else rule

    @cached_property
    def bin_labels(self) -> tuple[str, ...]:
        """Names of the bins, if it has edges."""
        return bin_labels(self.edges)

    @property
    def has_labels(self) -> bool:
        """Whether its values are labels, or are cut into some."""
        return (self.rule.text and not self.rule.many) or bool(self.edges)

    def as_labels(self, column: Column) -> Text:
        """A batch's column of this channel as text, with numbers cut into bins."""
        assert not isinstance(column, Items)
        return column if isinstance(column, Text) else cut(column, self.edges, self.bin_labels)
