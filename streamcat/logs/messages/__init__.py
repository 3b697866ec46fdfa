"""HL7 v2, FHIR and JSON messages as events, for files and feeds alike. See docs/messages.md."""

from streamcat.logs.messages.ack import acknowledgement
from streamcat.logs.messages.content import Message, Unreadable
from streamcat.logs.messages.framing import split_hl7
from streamcat.logs.messages.reader import MessageReader
from streamcat.logs.messages.repeats import Repeats

__all__ = ["Message", "MessageReader", "Repeats", "Unreadable", "acknowledgement", "split_hl7"]
