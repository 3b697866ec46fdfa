"""A position in a JSON document that is too large to hold."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

from streamcat.errors import InputError
from streamcat.formats.limits import MAX_ROW_BYTES
from streamcat.formats.nesting import TOO_DEEP

_NEXT = re.compile(r"[^\s,:]")
_TABLE = re.compile(r"\[\s*(\S)")
_DECODE = json.JSONDecoder().raw_decode


class Cursor:
    """Steps into objects and arrays, and decodes what is inside them one value at a time."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = codecs.iterdecode(blocks, "utf-8", "replace")
        self._text, self._at, self._records = "", 0, 0
        self.held = 0  # values that the caller keeps, by its own count

    def peek(self) -> str:
        """The first character of what comes next; empty at the end."""
        while not (found := _NEXT.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._load():
                return ""
        self._at = found.start()
        return found[0]

    def is_at_table(self) -> bool:
        """Whether an array of objects or of arrays comes next."""
        while self.peek() == "[":
            if found := _TABLE.match(self._text, self._at):
                return found[1] in "{["
            if not self._load():
                break
        return False

    def value(self) -> Any:
        """The next value, whole."""
        self.peek()
        while True:
            try:
                value, end = _DECODE(self._text, self._at)
            except RecursionError:
                raise InputError(f"record {self._records + 1:,} is {TOO_DEEP}") from None
            except ValueError as error:
                if not self._load():
                    raise self._damage(getattr(error, "msg", str(error))) from None
            else:
                # A number near the end of a block may go on in the next.
                if end + 2 < len(self._text) or not self._load():
                    self._at = end
                    return value

    def items(self) -> Iterator[Any]:
        """The values of the array that comes next."""
        for _ in self._until("]"):
            item = self.value()
            self._records += isinstance(item, dict | list)
            yield item

    def keys(self) -> Iterator[str]:
        """The keys of the object that comes next. The caller takes each one's value."""
        for _ in self._until("}"):
            if self.peek() != '"':
                raise self._damage("a name in quotes is missing")
            yield self.value()

    def _until(self, end: str) -> Iterator[None]:
        self.peek()
        self._at += 1
        while self.peek() != end:
            yield
        self._at += 1

    def _load(self) -> bool:
        more = next(self._blocks, None) if len(self._text) - self._at <= MAX_ROW_BYTES else None
        if more is not None:
            self._text, self._at = self._text[self._at :] + more, 0
        return more is not None

    def _damage(self, reason: str) -> InputError:
        return InputError(
            f"record {self._records + 1:,} is truncated, damaged or over {MAX_ROW_BYTES:,} bytes"
            f" ({reason})"
        )
