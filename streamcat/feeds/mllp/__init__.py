"""HL7 v2 over MLLP."""

from streamcat.feeds.mllp.source import MllpSource

__all__ = ["MllpSource"]
