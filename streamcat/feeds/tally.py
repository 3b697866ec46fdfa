"""What a bridge has carried and what it has passed over, for its log and its metrics."""

import logging
import time
from collections import Counter
from functools import lru_cache

from streamcat.feeds.reading import Reading
from streamcat.feeds.warner import Warner
from streamcat.formats.messages.mapping import MAX_COUNTED, worded
from streamcat.formats.names import shown

log = logging.getLogger(__name__)


class Tally:
    """Adds up the lots that are durable. Other threads may read its fields."""

    def __init__(self) -> None:
        self.messages = 0
        self.unreadable_run = 0  # the messages in the latest lots, if none of them could be read
        self.last_message_at: float | None = None
        self.counts, self.codes = Counter[str](), Counter[str]()
        self._warn = Warner()
        # Logs each of a reader's notices once.
        self.notice = lru_cache(MAX_COUNTED)(lambda message: log.warning("%s", message))

    def add(self, reading: Reading) -> None:
        """Count a lot, and log whatever was passed over or changed in it."""
        size = len(reading.lot.payloads)
        self.messages, self.last_message_at = self.messages + size, time.time()
        self.unreadable_run = self.unreadable_run + size if reading.unreadable == size else 0
        for sentence, count in reading.counts.items():
            if sentence in self.counts or len(self.counts) < MAX_COUNTED:
                self.counts[sentence] += count
                self._warn(sentence, f"so far: {worded(sentence, self.counts[sentence])}")
        new = [code for code in reading.codes if code not in self.codes]
        new = new[: MAX_COUNTED - len(self.codes)]
        for code, count in reading.codes.items():
            if code in self.codes or code in new:
                self.codes[code] += count
        if new:
            listed = ", ".join(map(shown, new))
            log.warning("no channel takes the codes %s; see [messages.channels]", listed)
