"""The log of a command that keeps running: a line of JSON for each entry, on standard error."""

import json
import logging
from datetime import UTC, datetime
from typing import Any


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        return json.dumps(line | getattr(record, "fields", {}))


def log_as_json() -> None:
    """An entry's `extra={"fields": ...}` become further keys."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logger = logging.getLogger("streamcat")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
