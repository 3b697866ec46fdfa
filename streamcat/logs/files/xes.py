"""XES event logs. An event's attributes are its columns, and its trace's are `case:KEY`."""

from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from streamcat.errors import InputError
from streamcat.formats.limits import CHUNK_RECORDS, MAX_COLUMNS, MAX_NESTING, MAX_ROW_BYTES
from streamcat.formats.nesting import TOO_DEEP
from streamcat.logs.files.records import Records
from streamcat.logs.reader import Chunk, Request

TRACE = "case:concept:name"
_ALIASES = {
    **dict.fromkeys(("case", "case_id", "trace"), TRACE),
    **dict.fromkeys(("time", "timestamp"), "time:timestamp"),
    "activity": "concept:name",
    "resource": "org:resource",
}


def read(request: Request) -> Iterator[Chunk]:
    """Rows are events counted from 1."""
    records = Records(request, _ALIASES)
    yield from records.chunks(_Parser().events(request.source.blocks()))
    records.finish()


class _Parser:
    def __init__(self) -> None:
        self._open: list[str] = []
        self._traces = 0
        self._trace: dict[str, Any] = {}
        self._event: dict[str, Any] = {}
        self._waiting: list[dict[str, Any]] = []  # a trace may be named after its events
        self._ready: list[dict[str, Any]] = []
        self._expat = expat.ParserCreate()
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.EntityDeclHandler = self._refuse_entity

    def events(self, blocks: Iterator[bytes]) -> Iterator[dict[str, Any]]:
        fed = 0
        try:
            for block in blocks:
                self._expat.Parse(block)
                fed += len(block)
                if fed - self._expat.CurrentByteIndex > 2 * MAX_ROW_BYTES:
                    raise self._refusal(f"an element is over the limit of {MAX_ROW_BYTES:,} bytes")
                yield from self._ready
                self._ready = []
            self._expat.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise InputError(f"the XML is truncated or damaged ({error})") from None
        yield from self._ready

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        parent = self._open[-1] if self._open else None
        self._open.append(tag)
        if parent is None and tag != "log":
            raise self._refusal(f"the XML is not XES: it starts with {tag!r} instead of 'log'")
        if len(self._open) > MAX_NESTING:
            raise self._refusal(TOO_DEEP)
        if tag == "trace":
            self._traces += 1
            self._trace = {TRACE: f"trace {self._traces}"}
        elif tag == "event":
            self._event = {}
        elif parent in ("trace", "event") and "key" in attributes:
            value = attributes.get("value")
            if tag == "float" and value and value.lower() == "nan":
                value = None
            if parent == "event":
                self._event[attributes["key"]] = value
            else:
                self._trace["case:" + attributes["key"]] = value
            if len(self._event) + len(self._trace) > MAX_COLUMNS:
                raise self._refusal(f"more attributes than the limit of {MAX_COLUMNS:,}")

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        if tag == "event":
            self._waiting.append(self._event)
        if (tag in ("trace", "event") and "trace" not in self._open) or (
            len(self._waiting) >= CHUNK_RECORDS
        ):
            self._ready += [self._trace | event for event in self._waiting]
            self._waiting = []
        if tag == "trace":
            self._trace = {}

    def _refuse_entity(self, *_: object) -> None:
        raise self._refusal("XML entities are not allowed")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"line {self._expat.CurrentLineNumber:,}: {reason}")
