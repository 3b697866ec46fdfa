"""Trying a suggestion on the rows that it was made from, with the reader that a replay uses."""

from collections import defaultdict

from streamcat.channels.registry import new_channel
from streamcat.config.sources import SourceSettings
from streamcat.errors import InputError
from streamcat.formats.names import shown
from streamcat.logs.guess.suggestion import Guess, Suggestion
from streamcat.logs.long_units import new_votes
from streamcat.logs.source import Source
from streamcat.logs.table import Table, TableFile

_MOST_REJECTED = 0.2  # of the rows, beyond which a column is no channel


def try_out(suggestion: Suggestion, source: Source, kind: str) -> None:
    """Change the guesses that reject values, or else add a doubt. Valid ranges are meant to."""
    if "time_format" in suggestion.doubts:  # the user must choose first
        return
    try:
        faults = _faults(suggestion, source, kind)
        if counts := [g for g in suggestion.named("count") if g.name in faults]:
            suggestion.guesses = [_as_measure(g) if g in counts else g for g in suggestion.guesses]
            faults = _faults(suggestion, source, kind)
    except InputError as error:
        suggestion.doubts["the file"] = str(error)
        return
    for i, guess in enumerate(suggestion.guesses):
        if len(reasons := faults.get(guess.name, [])) > _MOST_REJECTED * suggestion.rows:
            suggestion.guesses[i] = Guess(guess.name, None, f"too often unusable: {reasons[0]}")
            del faults[guess.name]
    for name, reasons in faults.items():
        if name != suggestion.how.time or "no time" not in suggestion.doubts.get("time", ""):
            lost = f"{len(reasons):,} of these rows will be reported as bad: {reasons[0]}"
            suggestion.doubts[f"the values of {shown(name)}" if name else "the rows"] = lost


def _as_measure(guess: Guess) -> Guess:
    return Guess(guess.name, "measure", f"{guess.why}, of which some are no counts", other="count")


def _faults(suggestion: Suggestion, source: Source, kind: str) -> dict[str, list[str]]:
    """The reasons for which values are rejected, by column."""
    how, found = suggestion.how, defaultdict[str, list[str]](list)
    channels = [new_channel(g.name, g.kind, g.edges) for g in suggestion.guesses if g.kind]
    if channels:
        votes = new_votes(how, [channel.name for channel in channels], _unsaid)
        files = [TableFile(source, kind)]
        table = Table(lambda: files, channels, SourceSettings(how=how), _unsaid, votes)
        for problem in table.first_problems(suggestion.rows):
            found[problem.column].append(problem.reason)
    return found


def _unsaid(message: str) -> None:
    """Drop a notice. The replay will give it."""
