"""Which primary wrote which of the journal's entries.

Two nodes number their entries alike, so after a takeover their entries of one number may differ.
Each time that a node begins to write, it starts a *run* with a random token. Within a run there is
one writer, who never changes an entry. So two journals that agree on the token of entry n agree on
everything up to n.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_MAX_RUNS = 1000


class Run(NamedTuple):
    """The entries that one node wrote without a break, from `first` until the next run."""

    first: int
    token: str
    term: int  # rises with each takeover


class Lineage:
    """The latest runs of a journal, oldest first.

    >>> lineage = Lineage([(5, "a", 1), (9, "b", 2)])
    >>> lineage.token_at(4), lineage.token_at(8), lineage.token_at(9), lineage.term
    ('', 'a', 'b', 2)
    """

    def __init__(self, stored: Iterable[Sequence[Any]] = ()) -> None:
        self.runs = [Run(*run) for run in stored] or [Run(0, "", 0)]

    @property
    def term(self) -> int:
        """The term of the latest run."""
        return self.runs[-1].term

    def add(self, run: Run) -> None:
        """Begin a run."""
        self.runs = [*self.runs[-_MAX_RUNS:], run]

    def token_at(self, number: int) -> str:
        """The token of the run that holds an entry. It is empty before the first known run."""
        return next((run.token for run in reversed(self.runs) if run.first <= number), "")
