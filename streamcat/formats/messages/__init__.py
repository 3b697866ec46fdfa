"""HL7 v2, FHIR and JSON messages as events, for files and feeds alike. See docs/messages.md.

`hl7.py` and `fhir.py` say what a message holds. `mapping.py` turns that into events, with the help
of `patients.py`, `versions.py` and `unit_votes.py`, which keep what they know in a `Memory`.
"""

from streamcat.formats.messages.ack import acknowledgement, code_asked_for
from streamcat.formats.messages.content import Message, Unreadable
from streamcat.formats.messages.framing import split_hl7
from streamcat.formats.messages.reader import MessageReader

__all__ = [
    "Message",
    "MessageReader",
    "Unreadable",
    "acknowledgement",
    "code_asked_for",
    "split_hl7",
]
