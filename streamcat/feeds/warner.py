"""Warnings about trouble that lasts."""

import logging
import time

_QUIET_SECONDS = 30.0

log = logging.getLogger("streamcat.feeds")


class Warner:
    """Logs each kind of trouble at once, and then no more than twice a minute."""

    def __init__(self) -> None:
        self._quiet_until: dict[object, float] = {}

    def __call__(self, kind: object, message: str) -> None:
        """`kind` is one of a few values."""
        if (now := time.monotonic()) >= self._quiet_until.get(kind, now):
            self._quiet_until[kind] = now + _QUIET_SECONDS
            log.warning("%s", message)
