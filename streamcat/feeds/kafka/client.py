"""Making a Kafka client, and hearing of its trouble."""

import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from streamcat.errors import ServiceError, SettingsError
from streamcat.feeds.address import Address
from streamcat.feeds.settings import PASSWORD_VARIABLE, Bridging
from streamcat.feeds.warner import Warner

_METADATA_SECONDS = 2.0
_DEFAULTS = {
    "client.id": "streamcat",
    "enable.metrics.push": False,
    "socket.keepalive.enable": True,
    "reconnect.backoff.max.ms": 2000,
    "log_level": 2,  # what matters also comes to `error_cb`
}


class KafkaClient:
    """A consumer or producer, as `raw`. `defaults` yield to the user's settings; `fixed` do not."""

    def __init__(
        self,
        make: Callable[[dict[str, Any]], Any],
        address: Address,
        settings: Bridging,
        defaults: Mapping[str, Any],
        fixed: Mapping[str, Any],
    ) -> None:
        self._address, self._warn = address, Warner()
        self._met, self._cluster, self._fatal = False, "", list[str]()
        self.is_away = False  # whether the brokers have failed since the last `layout`
        given = settings.kafka
        if taken := sorted(given.keys() & fixed.keys()):
            raise SettingsError(f"bridge.kafka cannot set {taken[0]}, which the bridge relies on")
        own = {"error_cb": self.hear, "logger": logging.getLogger(__name__)}
        try:
            self.raw = make(
                {**_DEFAULTS, **defaults, **_access(address, settings), **given, **fixed, **own}
            )
        except (KafkaException, TypeError, ValueError) as error:
            raise SettingsError(f"cannot make a client for {address}: {_words(error)}") from None

    def hear(self, error: KafkaError) -> None:
        """Wrong credentials end a bridge that is starting. Later they are waited out."""
        refused = error.code() == KafkaError._AUTHENTICATION or "certificate verify" in error.str()
        if error.fatal() or (refused and not self._met):
            self._fatal.append(error.str())
        elif error.code() == KafkaError._ALL_BROKERS_DOWN:
            self.is_away = True
        else:
            self._warn(error.code(), f"{self._address}: {error.str()}")

    def check(self) -> None:
        """Raise what cannot be waited out."""
        if self._fatal:
            raise ServiceError(f"{self._address}: {self._fatal[0]}")

    def layout(self) -> tuple[str, list[int]] | None:
        """The cluster's id and the topic's partitions, or None if they cannot be had now."""
        layout = self._ask_for_layout()
        self.is_away = layout is None
        return layout

    def _ask_for_layout(self) -> tuple[str, list[int]] | None:
        try:
            cluster = self.raw.list_topics(self._address.path, timeout=_METADATA_SECONDS)
        except KafkaException as error:
            self._warn(None, f"waiting for {self._address}: {_words(error)}")
            return None
        self._met, topic = True, cluster.topics.get(self._address.path)
        if topic is None or topic.error or not topic.partitions:
            why = topic.error.str() if topic and topic.error else "the topic has no partitions"
            self._warn("topic", f"waiting for {self._address}: {why}")
            return None
        self._cluster = cluster.cluster_id or self._cluster
        return self._cluster, sorted(topic.partitions)

    def ends(self, partition: int) -> tuple[int, int]:
        """A partition's first offset, and the one after its last. It waits for the broker."""
        place = TopicPartition(self._address.path, partition)
        while True:
            try:
                if ends := self.raw.get_watermark_offsets(place, _METADATA_SECONDS):
                    return ends
            except KafkaException as error:
                self._warn(None, f"waiting for {self._address}: {_words(error)}")
                time.sleep(0.5)


def _access(address: Address, settings: Bridging) -> dict[str, Any]:
    protocol = "sasl_" * bool(address.user) + ("ssl" if address.tls else "plaintext")
    access: dict[str, Any] = {"bootstrap.servers": address.hosts, "security.protocol": protocol}
    if address.user:
        if not (password := settings.password(address)):
            raise SettingsError(f"{address} needs --password-file or {PASSWORD_VARIABLE}")
        access |= {
            "sasl.mechanism": "PLAIN",
            "sasl.username": address.user,
            "sasl.password": password,
        }
    if address.tls:
        settings.tls_context()  # for its errors
        access["ssl.ca.location"] = settings.tls_ca or "probe"
        if settings.tls_cert:
            access["ssl.certificate.location"] = settings.tls_cert
            access["ssl.key.location"] = settings.tls_key or settings.tls_cert
    return access


def _words(error: Exception) -> str:
    return str(error.args[0].str() if isinstance(error, KafkaException) else error)
