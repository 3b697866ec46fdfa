"""The list of the kinds of channel. A new kind is added to `KINDS`, and nowhere else.

`Channel` must stay importable from here, because pickles of the second release name this module.
"""

from dataclasses import replace

from streamcat.channels.baskets.kind import Baskets
from streamcat.channels.counts.kind import Counts
from streamcat.channels.kind import Kind
from streamcat.channels.labels.bins import Bins
from streamcat.channels.labels.kind import Labels
from streamcat.channels.measures.kind import Measure
from streamcat.config.channel import AMOUNT, OFFER, TIME, Channel
from streamcat.values.rules import LABEL, NUMBER, OFFERS

# By setting, in the order of the results.
KINDS: dict[str, type[Kind]] = {
    kind.setting: kind for kind in (Labels, Bins, Counts, Measure, Baskets)
}


def kind_named(results: str) -> type[Kind]:
    """The kind whose results have this name on the wire."""
    return next(kind for kind in KINDS.values() if kind.results == results)


def new_channel(
    name: str, kind: str, edges: tuple[float, ...] = (), valid: tuple[float, float] | None = None
) -> Channel:
    """A channel whose values are read as its kind requires. One of no known kind is text."""
    others = {OFFER: OFFERS, AMOUNT: NUMBER, TIME: NUMBER}
    rule = KINDS[kind].rule if kind in KINDS else others.get(kind, LABEL)
    return Channel(name, kind, edges, valid, replace(rule, valid=valid) if valid else rule)
