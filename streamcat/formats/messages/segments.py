"""The syntax of HL7 v2: character sets, delimiters and escapes."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from streamcat.formats.limits import MAX_HL7_BYTES
from streamcat.formats.messages.content import Unreadable
from streamcat.formats.messages.framing import BOM, PADDING

_HEADER = re.compile(rb"MSH([!-/:-@\[-`{-~])((?:(?!\1)[!-/:-@\[-`{-~]){2,5})\1[^\r\n]*")
_CHARACTER_SETS = {
    **{f"8859/{n}": f"iso8859-{n}" for n in (*range(1, 10), 15)},
    "UNICODE UTF-8": "utf-8",
    "UTF-8": "utf-8",
    "ISO IR87": "iso2022_jp_ext",
    "ISO IR159": "iso2022_jp_ext",
    "GB 18030-2000": "gb18030",
    "KS X 1001": "euc_kr",
    "BIG-5": "big5",
}
_ABSENT = "\ue000\ue001"  # in place of delimiters that the sender does not use


class Fields(list[str]):
    """A segment, numbered as the standard numbers it. A field past its end is blank."""

    def at(self, number: int) -> str:
        """The field, still escaped."""
        return self[number] if number < len(self) else ""


class Syntax(NamedTuple):
    """How one message is written."""

    field: str
    component: str
    repetition: str
    escape: str
    subcomponent: str
    encoding: str

    def components(self, text: str, least: int = 1) -> list[str]:
        """The first subcomponent of each component of one repetition, as plain text."""
        parts = text.split(self.component)
        if self.subcomponent in text or self.escape in text or '""' in text:
            parts = [self.plain(part.partition(self.subcomponent)[0]) for part in parts]
        return [*map(str.strip, parts), *[""] * (least - len(parts))]

    def first(self, field: str) -> str:
        """What a field starts with, as plain text."""
        return self.components(field.partition(self.repetition)[0])[0] if field else ""

    def plain(self, text: str) -> str:
        """Without escapes. Two quotes are HL7's null."""
        if self.escape not in text:
            return "" if text == '""' else text
        mark = re.escape(self.escape)
        return re.sub(
            rf"{mark}([FSTREPHN]|X(?:[0-9A-Fa-f]{{2}})+|\.[a-z]{{2}}[ +\-0-9]*){mark}",
            self._unescaped,
            text,
        )

    def escaped(self, text: str) -> str:
        """The inverse of `plain`, for text of one line."""
        marks = self._marks().items()
        return text.translate({ord(c): f"{self.escape}{name}{self.escape}" for name, c in marks})

    def _marks(self) -> dict[str, str]:
        return dict(zip("FSRET", self, strict=False))

    def _unescaped(self, found: re.Match[str]) -> str:
        name = found[1]
        if name[0] == "X":
            return _decoded(bytes.fromhex(name[1:]), self.encoding)
        return " " if name[0] == "." else (self._marks() | {"P": "#"}).get(name, "")


def read_header(data: bytes) -> tuple[Syntax, Fields]:
    """The delimiters and the MSH segment, with a character for each byte."""
    found = _HEADER.match(trimmed(data))
    if not found:
        raise Unreadable("it does not start with an MSH segment and its delimiters")
    marks = [*(found[1] + found[2]).decode(), *_ABSENT][:5]
    if len(set(marks)) < len(marks):
        raise Unreadable("MSH-2 names one delimiter twice")
    header = _header_fields(found[0].decode("latin-1"), marks[0])
    named = (name.strip().upper() for name in header.at(18).split(marks[2]))
    encoding = next((_CHARACTER_SETS[name] for name in named if name in _CHARACTER_SETS), "")
    return Syntax._make([*marks, encoding]), header


def read_segments(data: bytes, encoding: str | None) -> tuple[Syntax, Fields, list[str]]:
    """The syntax, the header, and the other segments as lines. `encoding` wins over MSH-18."""
    if len(data) > MAX_HL7_BYTES:
        raise Unreadable(f"it is longer than the limit of {MAX_HL7_BYTES:,} bytes")
    syntax = read_header(data)[0]
    if encoding:
        syntax = syntax._replace(encoding=encoding)
    text = _decoded(trimmed(data), syntax.encoding)
    # Where segments end as the standard says, a lone line feed may be part of a text.
    strict = "\r" in text.partition("\n")[0]
    pieces = _segment_end(syntax.field).split(text) if strict else re.split(r"[\r\n]", text)
    first, *lines = [line for piece in pieces if (line := piece.strip())] or [""]
    return syntax, _header_fields(first, syntax.field), lines


def trimmed(data: bytes) -> bytes:
    """Without MLLP's framing, a byte-order mark or blank lines around it."""
    return data.strip(PADDING).removeprefix(BOM)


def _header_fields(line: str, separator: str) -> Fields:
    return Fields(["MSH", separator, *line.split(separator)[1:]])


@lru_cache
def _segment_end(separator: str) -> re.Pattern[str]:
    return re.compile(rf"\r|\n(?=[A-Z][A-Z0-9]{{2}}{re.escape(separator)})")


def _decoded(data: bytes, encoding: str) -> str:
    """Bytes that are not of the stated set cost only the values that hold them."""
    if encoding:
        try:
            return data.decode(encoding, "surrogateescape")
        except UnicodeError:
            raise Unreadable(f"its text is not {encoding}") from None
    for guess in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return data.decode(guess)
    return data.decode("latin-1")
