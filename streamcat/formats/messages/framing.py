"""Where one message ends and the next begins."""

import itertools
import re
from collections.abc import Iterable, Iterator

from streamcat.errors import InputError
from streamcat.formats.limits import MAX_FHIR_BYTES, MAX_HL7_BYTES, MAX_ROW_BYTES

FRAME_START, FRAME_END = b"\x0b", b"\x1c"  # of MLLP
BOM = b"\xef\xbb\xbf"

_MARK = rb"[!-/:-@\[-`{-~]"
# At the start of a line; or anywhere with all its delimiters, since files get joined end to end.
_HEADER = rb"MSH(?:(?<![^\r\n\x0b]MSH)%b{3}|(%b)(?:(?!\1)%b){4,5}\1)" % (_MARK, _MARK, _MARK)
_HL7_CUT = re.compile(_HEADER + rb"|\x0b|\x1c")
_BATCH_SEGMENT = re.compile(rb"(?<![^\r\n])[FB][HT]S(?:%b[^\r\n]*|(?![^\r\n]))" % _MARK)
PADDING = b" \t\r\n\0\x1a" + FRAME_START + FRAME_END  # around a message
_LINE_END = re.compile(rb"\n")
# No JSON string holds a line end, so these braces can only lie between two documents.
_DOCUMENT_END = re.compile(rb"\}[ \t]*\n\s*(?=\{)|\n\}(?=\{)")
_WHOLE_LINE = re.compile(rb'^\{.*"resourceType".*\}[ \t]*$', re.MULTILINE)
_OVERLAP = 64  # bytes of one block in which a cut may start that ends in the next


def split_hl7(data: bytes) -> list[bytes]:
    r"""The messages of a frame or a batch. Whatever else it holds comes as a piece of its own.

    >>> split_hl7(b"BHS|^~\\&\rMSH|^~\\&|A\rMSH|^~\\&|B\rBTS|2\r")
    [b'MSH|^~\\&|A\r', b'MSH|^~\\&|B\r']
    """
    try:
        return [piece for piece, _ in hl7_pieces([data])] or [data]
    except InputError:
        return [data]


def hl7_pieces(blocks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Each message without its framing, and whether its MLLP frame was left open."""
    framed = False
    for piece, cut in _cut(blocks, _HL7_CUT, MAX_HL7_BYTES):
        piece = piece.replace(BOM, b"")
        if b"HS" in piece or b"TS" in piece:
            piece = _BATCH_SEGMENT.sub(b"", piece).replace(b"\r\r", b"\r")
        if piece := piece.lstrip(PADDING):
            yield piece, framed and cut in (FRAME_START, b"")
        framed = cut == FRAME_START or (framed and cut != FRAME_END)


def fhir_pieces(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The lines of NDJSON, or else whole documents, from blocks of UTF-8."""
    head = first_line(blocks)
    blocks = itertools.chain([head], blocks)
    first_lines = b"\n".join(head.lstrip().split(b"\n", 3)[:3])
    by_line = not first_lines.startswith((b"[", b"{\n")) and _WHOLE_LINE.search(first_lines)
    skip = 0
    for piece, cut in _cut(blocks, _LINE_END if by_line else _DOCUMENT_END, MAX_FHIR_BYTES):
        yield piece[skip:] + cut
        skip = len(cut)


def _cut(
    blocks: Iterable[bytes], pattern: re.Pattern[bytes], most: int
) -> Iterator[tuple[bytes, bytes]]:
    """The bytes from each match to the next, with that next match; at the end it is empty."""
    held, searched = bytearray(), 0
    for block in blocks:
        held += block
        start = 0
        for found in pattern.finditer(held, searched):
            yield bytes(held[start : found.start()]), bytes(found[0])
            start, searched = found.start(), found.end()
        searched = max(searched, len(held) - _OVERLAP) - start
        held = held[start:] if start else held
        if len(held) > most:
            raise InputError(f"a message is longer than the limit of {most:,} bytes")
    yield bytes(held), b""


def first_line(blocks: Iterator[bytes]) -> bytes:
    """The first blocks, up to the one in which a line ends."""
    head = b""
    while b"\n" not in head.lstrip() and len(head) <= MAX_ROW_BYTES:
        if (block := next(blocks, None)) is None:
            break
        head += block
    return head
