r"""Quotes escaped as `\"`, the way of MySQL, Spark and R, rewritten as CSV's `""`."""

import re
from collections.abc import Iterator

from streamcat.formats.names import Notice
from streamcat.logs.files.decoding import Lines, line_ends

_ESCAPED = rb'"(?:[^"\\]++|\\[\s\S])*+"'
_DOUBLED = rb'"(?:[^"]++|"")*+"'
_EDGE = rb",;\t| \n"  # the delimiter is not known yet
_FIELD = re.compile(rb"(?<![^%b])%b(?=[%b])" % (_EDGE, _ESCAPED, _EDGE))
_SAMPLE_LINES = 1000


def unescaped(blocks: Iterator[Lines], notice: Notice) -> Iterator[Lines]:
    r"""A file is left alone until its rows make sense only with escapes: `"C:\"` has none."""
    escapes = False
    for lines in blocks:
        if b"\\" in lines.data:
            escapes = escapes or _shows_escapes(lines.data)
            if escapes:
                notice('a backslash inside quotes is taken to escape a quote, as in "12\\" pipe"')
                data = _FIELD.sub(lambda field: re.sub(rb'\\(["\\])', _plain, field[0]), lines.data)
                lines = Lines(data, line_ends(data), lines.unfinished)
        yield lines


def _plain(escape: re.Match[bytes]) -> bytes:
    return b'""' if escape[1] == b'"' else escape[1]


def _shows_escapes(data: bytes) -> bool:
    lines = [line for line in data.split(b"\n") if b'\\"' in line] if b'\\"' in data else []

    def well_formed(quoted: bytes) -> int:
        row = re.compile(rb'(?:[^"]++|(?<![^%b])%b(?![^%b]))*+' % (_EDGE, quoted, _EDGE))
        return sum(bool(row.fullmatch(line)) for line in lines[:_SAMPLE_LINES])

    return well_formed(_ESCAPED) > well_formed(_DOUBLED)
