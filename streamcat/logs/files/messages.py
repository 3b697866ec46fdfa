"""A file of HL7 v2 messages or of FHIR resources, a message or a resource at a time."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from streamcat.config.log_format import LogFormat
from streamcat.formats.messages.content import Content, Unreadable
from streamcat.formats.messages.fhir import read_fhir
from streamcat.formats.messages.framing import fhir_pieces, hl7_pieces
from streamcat.formats.messages.hl7 import read_hl7
from streamcat.formats.messages.parsing import parse_json
from streamcat.formats.names import Notice
from streamcat.logs.files.decoding import marked_encoding, utf8_blocks
from streamcat.logs.files.records import record_text
from streamcat.logs.reader import CUT_SHORT, Request
from streamcat.logs.source import Source


class Row(NamedTuple):
    """A message or a resource. If it cannot be read, its content has only the fault."""

    number: int
    content: Content
    text: Callable[[], str]


def read_rows(
    kind: str, source: Source, how: LogFormat, notice: Notice, is_trial: bool
) -> Iterator[Row]:
    """The rows in file order, from 1.

    In a trial nothing is stored and nobody is paged, so a test system's file is read as it is.
    """
    rows = _hl7_rows if kind == "hl7" else _fhir_rows

    def has_observations(how: LogFormat) -> bool:
        return any(row.content.observations for row in rows(Request(source, how, lambda _: None)))

    if is_trial and not (source.is_pipe or how.messages.test_data or has_observations(how)):
        lenient = dataclasses.replace(
            how, messages=dataclasses.replace(how.messages, test_data=True)
        )
        if has_observations(lenient):
            notice("it holds only test messages, which a state takes only with messages.test_data")
            how = lenient
    return rows(Request(source, how, notice))


def _hl7_rows(request: Request) -> Iterator[Row]:
    how, blocks, piece = request.how, request.source.blocks(), b""
    if (marked_encoding(request.source.head) or how.encoding or "").startswith(
        ("utf-16", "utf-32")
    ):
        how, blocks = dataclasses.replace(how, encoding="utf-8"), utf8_blocks(request)
    for number, (piece, is_cut) in enumerate(hl7_pieces(blocks), 1):
        try:
            if is_cut:
                raise Unreadable(f"its MLLP frame never ends{CUT_SHORT}")
            content = read_hl7(piece, how)
        except Unreadable as error:
            content = Content(faults=[str(error)])
        yield Row(number, content, partial(piece.decode, errors="backslashreplace"))
    last = piece.replace(b"\r", b"\n").rpartition(b"\n")[2]
    if last.startswith(b"OBX") and last.count(last[3:4]) < 11:
        request.notice(f"the last OBX segment stops before its status{CUT_SHORT}")


def _fhir_rows(request: Request) -> Iterator[Row]:
    blocks = utf8_blocks(request)
    number = 0
    for piece in fhir_pieces(blocks):
        found: Any = [(None, Content())]
        try:
            if piece.strip():
                # A byte that could not be decoded, now a NUL, costs only the value that holds it.
                found = read_fhir(parse_json(piece.replace(b"\0", rb"\udcff")), request.how)
        except Unreadable as error:
            cut = CUT_SHORT * (not piece.rstrip().endswith((b"}", b"]")))
            found = [(None, Content(faults=[f"{error}{cut}"]))]
        for resource, content in found:
            number += 1
            whole = partial(piece.strip().decode, errors="replace") if resource is None else None
            yield Row(number, content, whole or partial(record_text, resource))
