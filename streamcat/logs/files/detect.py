"""Telling the formats apart by their content, since names lie and pipes have none."""

import importlib
import re
from collections.abc import Iterator, Sequence

from streamcat.config.log_format import LogFormat
from streamcat.config.messages import MessageSettings
from streamcat.errors import InputError
from streamcat.logs.files.decoding import marked_encoding
from streamcat.logs.reader import Chunk, Request
from streamcat.logs.source import Source

# Each is a module with `read(request)`, imported only when it is needed.
_READERS = {"csv": "delimited", "msgpack": "packed", "xlsx": "workbook"}
_ZIP = b"PK\x03\x04"
_BINARY = {
    rb"PAR1": "parquet",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "xlsx",
    # Perhaps an array, then a map, then a key.
    rb"([\x91-\x9f]|\xdc..|\xdd....)?([\x81-\x8f]|\xde\0.)([\xa1-\xbf]|\xd9.)[ -~]": "msgpack",
}
_SUFFIXES = {
    ".msgpack": "msgpack",
    ".mpk": "msgpack",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".hl7": "hl7",
}
# A header with the usual delimiters on any line, or with any on the first.
_HL7 = r"(^|[\r\n\x0b])(MSH|FHS|BHS)\|\^~\\|^\x0b?MSH([^\w\s])((?!\3)[^\w\s]){4,5}\3"
_FHIR = r'"resourceType"\s*:\s*"(Observation|Bundle|DiagnosticReport)"'
_FHIR_ELEMENT = (
    r"(?i)(resource|entry|meta|code|subject|encounter|device|effectivePeriod|value\w+)\..+"
    r"|resourceType|id|status|issued|fullUrl|effective(DateTime|Instant)|value(String|Integer|Boolean)"
)


def kind_of(source: Source, how: LogFormat, channels: Sequence[str] = ()) -> str:
    """One of `format.KINDS`."""
    if source.path.is_dir():
        return "parquet"
    if source.head.startswith(_ZIP):
        source.unzip()
    if not source.head:
        raise InputError("it is empty")
    if how.input_format:
        return how.input_format
    for magic, kind in _BINARY.items():
        if re.match(magic, source.head, re.DOTALL):
            return kind
    encoding = marked_encoding(source.head) or how.encoding or "latin-1"
    text = source.head[:4096].decode(encoding, "replace").lstrip("\ufeff \t\r\n")
    if re.match(r'\{\s*("|\}|$)|\[\s*(\{|\]|\[\s*"|$)', text):
        names = [how.entity or "", *how.time_columns, *(how.long or ()), *channels]
        # Whoever names FHIR's own elements as columns wants it read as any other JSON.
        by_column = any(re.fullmatch(_FHIR_ELEMENT, name) for name in names)
        if by_column and how.messages == MessageSettings():
            return "jsonl"
        return "fhir" if re.search(_FHIR, source.head.decode(encoding, "replace")) else "jsonl"
    if re.search(_HL7, text) and not how.delimiter:
        return "hl7"
    if re.match(r"<(\?xml|!|(\w+:)?log\b)", text):
        return "xes"
    for suffix in source.path.suffixes[-2:]:
        if suffix.lower() in _SUFFIXES:
            return _SUFFIXES[suffix.lower()]
    if re.search(r"[\0-\x08\x0e-\x19]", text[:200].partition("\n")[0]) and not how.delimiter:
        raise InputError(
            "it is not CSV, JSON Lines, Parquet, msgpack, xlsx, XES or HL7, plain or compressed"
            " with gzip, bzip2, xz or zip; if it is, use --input-format"
        )
    return "csv"


def read_chunks(kind: str, request: Request) -> Iterator[Chunk]:
    """Start reading."""
    return importlib.import_module(f"streamcat.logs.files.{_READERS.get(kind, kind)}").read(request)
