"""The answer to an HL7 v2 message."""

from datetime import UTC, datetime

from streamcat.formats.messages.content import Unreadable
from streamcat.formats.messages.memory import key_of
from streamcat.formats.messages.segments import read_header

_UNKNOWN = b"MSH|^~\\&|||||||||P|2.5"
_WISHES = ("AL", "NE", "ER", "SU")  # always, never, on an error, on success
_MAX_REASON = 80  # characters, as MSA-3 allows


def code_asked_for(data: bytes, code: str) -> str | None:
    r"""The acknowledgement that a message wants, if any, given its outcome: AA, AE or AR.

    In the original mode, with MSH-15 and MSH-16 blank, there is always one. Otherwise MSH-15 says
    when the sender wants to hear that the message is stored, and MSH-16 that it was processed.

    >>> [code_asked_for(b"MSH|^~\\&" + b"|" * 13 + w, "AA") for w in (b"", b"AL|NE", b"ER|NE")]
    ['AA', 'CA', None]
    """
    try:
        header = read_header(data)[1]
    except Unreadable:
        return code
    accept, application = (header.at(number).strip().upper() for number in (15, 16))
    granted = ("AL", "SU" if code == "AA" else "ER")
    if accept in granted:
        # A sender reads one answer to a message. A second would pass for that to its next one.
        return "C" + code[1]
    return code if application in granted or application not in _WISHES else None


def acknowledgement(data: bytes, code: str, reason: str = "", *, now: float) -> bytes:
    r"""An ACK with a code such as AA or CE, in the message's own delimiters and without framing.

    >>> ack = acknowledgement(b"MSH|^~\\&|bed|ICU|us||||ORU^R01|7|P|2.6", "AE", "a|b", now=0)
    >>> ack.split(b"\r")[1]
    b'MSA|AE|7|a\\F\\b'
    """
    try:
        syntax, header = read_header(data)
    except Unreadable:
        syntax, header = read_header(_UNKNOWN)
    trigger = header.at(9).split(syntax.component)[1:2]
    fields = [
        *(
            "MSH",
            header.at(2),
            header.at(5) or "streamcat",
            header.at(6),
            header.at(3),
            header.at(4),
        ),
        *(f"{datetime.fromtimestamp(now, UTC):%Y%m%d%H%M%S%z}", ""),
        syntax.component.join(["ACK", *trigger, *["ACK"] * len(trigger)]),
        key_of([repr(now), *header]).hex()[:20],
        *(header.at(11) or "P", header.at(12) or "2.5"),
        *(["", "", "", "", "", header.at(18)] if header.at(18) else []),
    ]
    words = " ".join(reason.encode("ascii", "replace").decode().split())[:_MAX_REASON]
    answer = ["MSA", code, header.at(10), *([syntax.escaped(words)] if words else [])]
    text = "".join(syntax.field.join(segment) + "\r" for segment in (fields, answer))
    return text.encode("latin-1", "replace").translate(None, b"\x0b\x1c")
