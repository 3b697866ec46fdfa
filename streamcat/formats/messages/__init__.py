"""HL7 v2, FHIR and JSON messages as events, for files and feeds alike. See docs/messages.md."""

from streamcat.formats.messages.ack import acknowledgement
from streamcat.formats.messages.content import Message, Unreadable
from streamcat.formats.messages.framing import split_hl7
from streamcat.formats.messages.reader import MessageReader
from streamcat.formats.messages.repeats import Repeats

__all__ = ["Message", "MessageReader", "Repeats", "Unreadable", "acknowledgement", "split_hl7"]
