"""Text in any encoding and with any line ends, as UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.formats.arrays import AS_NUL
from streamcat.formats.limits import MAX_ROW_BYTES
from streamcat.logs.reader import Request

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp874", "cp932", "cp949", "cp950", "gb18030", "euc_jp", "koi8_r", "mac_roman"]


class Lines(NamedTuple):
    """Whole lines, each with its line feed."""

    data: bytes
    ends: NDArray[np.int64]  # the offset after each line
    unfinished: bool = False  # the file stopped before the last line's end, which was added


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if re.match(rb"([\t-~]\0){2}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[\t-~]){2}", head) else None


def utf8_blocks(request: Request) -> Iterator[bytes]:
    """Valid UTF-8 in which every line ends in a line feed. Undecodable bytes become NULs."""
    after_return = False
    for block in _decoded(request):
        if after_return:
            block = block.removeprefix(b"\n")
        after_return = block.endswith(b"\r")
        yield _with_line_feeds(block + b"\n" * after_return) if b"\r" in block else block


def whole_lines(blocks: Iterator[bytes]) -> Iterator[Lines]:
    """Cut blocks at the ends of lines."""
    held, seen = b"", 0
    for block in blocks:
        data = held + block
        ends = line_ends(data)
        too_long = np.flatnonzero(np.diff(ends, prepend=0, append=len(data)) > MAX_ROW_BYTES)
        if len(too_long):
            raise InputError(
                f"line {seen + too_long[0] + 1:,} is longer than the limit"
                f" of {MAX_ROW_BYTES:,} bytes"
            )
        stop = int(ends[-1]) if len(ends) else 0
        held, seen = data[stop:], seen + len(ends)
        if stop:
            yield Lines(data[:stop], ends)
    if held := held.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield Lines(held + b"\n", np.array([len(held) + 1]), unfinished=True)


def line_ends(data: bytes) -> NDArray[np.int64]:
    """The offset after each line feed."""
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1


def _with_line_feeds(block: bytes) -> bytes:
    chars = np.frombuffer(block, np.uint8)
    if ((chars[:-1] == ord("\r")) & (chars[1:] != ord("\n"))).any():
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block.replace(b"\r", b"")  # much the quicker


def _decoded(request: Request) -> Iterator[bytes]:
    encoding = marked_encoding(request.source.head) or request.how.encoding
    blocks = request.source.blocks()
    decoder = _decoder(encoding) if encoding else None
    for block in blocks:
        if decoder is None and block.isascii():  # the same in every encoding that has no mark
            yield block
            continue
        if decoder is None:
            if not block[-4:].isascii() and not block.endswith((b"\n", b"\r")):
                block += next(blocks, b"")  # half a character is no evidence
            encoding = _guess_encoding(block, request)
            decoder = _decoder(encoding)
        try:
            text = decoder.decode(block)
        except UnicodeError as error:
            raise InputError(f"it is not {encoding} ({error}); correct --encoding") from None
        # Files that were joined together have a byte-order mark at each seam.
        yield text.replace("\ufeff", "").encode("utf-8", AS_NUL)
    if decoder is not None:
        yield decoder.decode(b"", final=True).encode("utf-8", AS_NUL)


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    return codecs.getincrementaldecoder(encoding)(AS_NUL)


def _guess_encoding(block: bytes, request: Request) -> str:
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(block)
    invalid = text.count("\ufffd") - block.count("\ufffd".encode())
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    if valid >= invalid:
        return "utf-8"
    fields = [f for f in dict.fromkeys(re.split(rb'[,;\t\r\n"]', block)) if not f.isascii()]
    sample = b" ".join(fields)[:20_000]
    encoding = "cp1252" if _looks_western(sample) else _likeliest_code_page(sample)
    example = fields[0].decode(encoding, "replace")[:40]
    request.notice(
        f"not UTF-8, so read as {encoding}, which gives {example!r};"
        " if that is wrong, name the code page with --encoding"
    )
    return encoding


def _looks_western(sample: bytes) -> bool:
    """Accents come singly or in pairs, and inside a word there are only letters."""
    text = sample.decode("cp1252", "replace")
    symbol = r"[†‡ˆ‰‹›ƒ˜¡-¬¯±-³¶¸-¿÷]"
    foreign = rf"\ufffd|[^\0-\x7f]{{4}}|[a-z]{symbol}[a-z]|[a-z][ŽŠŸ]|[ƒˆ˜]"
    mostly_ascii = 2 * len(re.findall(r"[^\0-\x7f]{2,}", text)) <= len(text.split()) + 1
    return mostly_ascii and not re.search(foreign, text)


def _likeliest_code_page(sample: bytes) -> str:
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise InputError("the text is not UTF-8, and its code page is unclear; use --encoding")
    return best.encoding
