"""What SQL shells print around a table: rules, a count of the rows, and columns made by padding."""

import itertools
import re
from collections.abc import Sequence

from streamcat.logs.files.decoding import Lines, line_ends

RULE = r"^[-=+|:,; \t]*(---|===|--[+|]|[+|]:?--)[-=+|:,; \t]*\n?$"
FOOTER = (
    r"^\s*(\(\d[\d,.]* (rows?|row\(s\))( affected)?\)|\d+ (rows?|record\(s\)) (selected|in set).*"
    r"|only showing top \d+ rows?|(Completion time|Time taken|Time|Elapsed): .*|\\\.)\s*$"
)


def column_starts(rule: str) -> list[int]:
    """Where the columns start, if a rule has a run of dashes for each and only spaces between."""
    runs = re.finditer("-+", rule) if re.fullmatch(r" *-+( +-+)+\s*", rule) else ()
    return [run.start() for run in runs]


def with_tabs(lines: Lines, starts: Sequence[int]) -> Lines:
    """Padded columns as fields with tabs between them."""
    spans = list(itertools.pairwise([0, *starts[1:], None]))

    def cut(line: str) -> str:
        if re.match(FOOTER, line) or not line.strip():
            return "\n"
        cells = (line[start:stop].strip() for start, stop in spans)
        return "\t".join(_quoted(cell) if '"' in cell else cell for cell in cells) + "\n"

    data = "".join(map(cut, lines.data.decode().expandtabs().split("\n")[:-1])).encode()
    return Lines(data, line_ends(data), lines.unfinished)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'
