"""The audit trail: who forgot, exported, promoted, or changed a model or the settings.

Each action is a line of JSON in the state directory, and an entry `audit` in the log.
"""

import getpass
import json
import logging
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

FILE_NAME = "audit.jsonl"

log = logging.getLogger(__name__)


def audit(folder: Path | None, who: str, action: str, **details: Any) -> None:
    """Record an action. If the file cannot be written, the log says so and the action goes on."""
    fields = {"who": who, "action": action, **details}
    log.info("audit", extra={"fields": fields})
    if folder is None:
        return
    line = json.dumps({"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **fields})
    try:
        descriptor = os.open(folder / FILE_NAME, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        with open(descriptor, "w") as file:
            file.write(line + "\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        log.warning("cannot add to %s (%s): %s", folder / FILE_NAME, error.strerror, line)


def local_user() -> str:
    """Who runs this process, for an action that came through no socket."""
    try:
        return f"user {getpass.getuser()}"
    except (KeyError, OSError):
        return f"user {os.getuid()}"
