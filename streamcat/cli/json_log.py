"""The log of a command that keeps running: a line of JSON for each entry, on standard error."""

import json
import logging
from datetime import UTC, datetime
from typing import Any


class _JsonFormatter(logging.Formatter):
    def __init__(self, fields: dict[str, Any]) -> None:
        super().__init__()
        self._fields = fields

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        return json.dumps(line | self._fields | getattr(record, "fields", {}))


def log_as_json(**fields: Any) -> None:
    """An entry's `extra={"fields": ...}` become further keys, and so do these `fields`."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(fields))
    logger = logging.getLogger("streamcat")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
