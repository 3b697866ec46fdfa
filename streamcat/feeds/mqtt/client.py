"""A connection to an MQTT broker, in version 5 if the broker speaks it and else in 3.1.1."""

import logging
import socket
import ssl
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamcat.errors import ServiceError
from streamcat.feeds.address import Address
from streamcat.feeds.settings import Bridging
from streamcat.feeds.warner import Warner

IN_FLIGHT = 256  # messages that may be unacknowledged
_KEEPALIVE_SECONDS = 30
_SESSION_SECONDS = 7 * 86_400
_ANSWER_SECONDS = 10.0
_MOST_PACKET_BYTES = 2**28
_PASSING = ("Server unavailable", "Server busy", "Connection rate exceeded", "Quota exceeded")
_NO_ANSWER = "it answers in neither MQTT 5 nor 3.1.1; is that its port? Does it want --tls-cert?"

log = logging.getLogger(__name__)


def new_client_id() -> str:
    """Of 23 letters and digits, which every broker must take."""
    return f"streamcat{uuid.uuid4().hex[:14]}"


class MqttClient:
    """paho's client, as `raw`, whose thread reconnects by itself once `connect` has returned."""

    raw: Any = None

    def __init__(self, address: Address, settings: Bridging) -> None:
        self._address, self._password = address, settings.password(address)
        self._context = settings.tls_context() if address.tls else None
        self._warn, self._answered = Warner(), threading.Event()
        self._answer: Any = None
        self.modern = True
        self.connections = 0  # that have ended
        self.last_reason = ""  # for which one did
        # What a broker allows is in its answer, in version 5.
        self.receive_maximum, self.most_packet_bytes = 65_535, _MOST_PACKET_BYTES

    def connect(
        self,
        client_id: str,
        prepare: Callable[[Any], None],
        connected: Callable[[bool], None] | None = None,
        patient: bool = True,
    ) -> bool:
        """Returns whether it did. `prepare` is given paho's client before it connects.

        With `connected`, the session lasts, and each connection tells it whether that was there.
        """
        self._connected = connected
        while why := self._attempt(client_id, prepare):
            self.close()
            if why == _NO_ANSWER:  # as from a broker of 3.1.1 that just closes on version 5
                self.modern = not self.modern
                if not self.modern:
                    continue
            self._warn("start", f"waiting for {self._address}: {why}")
            if not patient:
                return False
            time.sleep(0.5)
        return True

    def close(self) -> None:
        """Disconnect, after sending what is queued."""
        if self.raw:
            self.raw.on_disconnect = None
            self.raw.disconnect()
            self.raw.loop_stop()

    def _attempt(self, client_id: str, prepare: Callable[[Any], None]) -> str | None:
        lasting, options = self._connected is not None, dict[str, Any]()
        if self.modern:
            options = {"clean_start": not lasting, "properties": _properties(lasting)}
        self.raw = raw = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self.modern else not lasting,
            protocol=MQTTv5 if self.modern else MQTTv311,
            manual_ack=True,
        )
        raw.on_connect, raw.on_disconnect = self._on_connect, self._on_disconnect
        raw.on_socket_open = _send_at_once
        raw.reconnect_delay_set(1, 8)
        raw.username_pw_set(self._address.user, self._password)
        if self._context:
            raw.tls_set_context(self._context)
        prepare(raw)
        self._answered.clear()
        self._answer = None
        try:
            raw.connect(*self._address.servers[0], _KEEPALIVE_SECONDS, **options)
        except ssl.SSLCertVerificationError as error:
            raise ServiceError(f"{self._address} is not trusted: {error.verify_message}") from None
        except OSError as error:
            return str(error)
        raw.loop_start()
        self._answered.wait(_ANSWER_SECONDS)
        return self._verdict()

    def _verdict(self) -> str | None:
        if (answer := self._answer) is None:
            return _NO_ANSWER
        if answer == "Unsupported protocol version" and self.modern:
            self.modern = False
        elif answer.is_failure and str(answer) not in _PASSING:
            raise ServiceError(f"{self._address} refused the connection: {answer}")
        return str(answer) if answer.is_failure else None

    def _on_connect(self, raw: Any, _: Any, flags: Any, answer: Any, properties: Any) -> None:
        if self._answer is not None and answer.is_failure:
            self._warn("refused", f"{self._address} refused the connection: {answer}")
        elif self._answer is not None:
            log.info("connected to %s again", self._address)
        self._answer = answer if self._answer is None else self._answer
        self.receive_maximum = getattr(properties, "ReceiveMaximum", 65_535)
        self.most_packet_bytes = getattr(properties, "MaximumPacketSize", _MOST_PACKET_BYTES)
        if self._connected and not answer.is_failure:
            self._connected(flags.session_present)
        self._answered.set()

    def _on_disconnect(self, raw: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.last_reason, self.connections = str(reason), self.connections + 1
        if self._answer is not None and not self._answer.is_failure:
            self._warn("lost", f"lost the connection to {self._address}: {reason}")
        self._answered.set()


def _send_at_once(raw: Any, _: Any, connection: Any) -> None:
    """Acknowledgements are tiny, and the feed waits for them."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _properties(lasting: bool) -> Properties:
    properties = Properties(PacketTypes.CONNECT)
    properties.ReceiveMaximum = IN_FLIGHT
    properties.SessionExpiryInterval = _SESSION_SECONDS if lasting else 0
    return properties
