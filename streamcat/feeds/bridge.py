"""One bridge: a source, and the destinations of results and alerts."""

import importlib
import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.errors import SettingsError
from streamcat.feeds.address import Address
from streamcat.feeds.alerts import AlertRelay
from streamcat.feeds.mllp import MllpSource
from streamcat.feeds.pump import Pump
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.remote import Remote
from streamcat.feeds.settings import Bridging
from streamcat.feeds.sink import Sink
from streamcat.feeds.source import Source
from streamcat.feeds.tally import Tally
from streamcat.feeds.topics import Subscription
from streamcat.feeds.webhook import Webhook
from streamcat.wire.security import ClientKeys

_LIBRARIES = {"kafka": "confluent-kafka", "mqtt": "paho-mqtt"}

log = logging.getLogger(__name__)


class Bridge:
    """`run` works until `stop`. Ending its process at any moment loses nothing."""

    def __init__(self, settings: Bridging, how: LogFormat, endpoint: str, keys: ClientKeys) -> None:
        self._settings, self._how, self._service = settings, how, (endpoint, keys)
        brokers = list(_LIBRARIES)
        source, results = settings.source, settings.results
        self._source = Address.of(source, "SOURCE", [*brokers, "mllp"]) if source else None
        self._results = Address.of(results, "--results", brokers) if results else None
        urls = dict.fromkeys(settings.alerts)
        self._alerts = [Address.of(url, "--alerts", [*brokers, "http"]) for url in urls]
        _check(settings, self._source, [*filter(None, [self._results]), *self._alerts])
        self._rejects, self._tally = RejectsFile(settings.rejects), Tally()
        self._stopping, self._failures = threading.Event(), list[BaseException]()
        self.started = threading.Event()
        self.source_name: str | None = None

    def run(self) -> None:
        """Wait for the service and the source, and then carry messages."""
        with ExitStack() as stack:
            remote = stack.enter_context(closing(Remote(*self._service)))
            results = (
                stack.enter_context(closing(self._sink(self._results))) if self._results else None
            )
            sinks = [stack.enter_context(closing(self._sink(own))) for own in self._alerts]
            for sink in filter(None, [results, *sinks]):
                sink.probe()
            source = self._source and stack.enter_context(closing(self._open(self._source, remote)))
            self.source_name = source.name if source else None
            drained = threading.Event()
            stack.callback(drained.set)
            # These take their places first, so that they miss no alert of this source's events.
            relays = [self._beside(AlertRelay(remote, sink).run, drained) for sink in sinks]
            if source:
                pump = Pump(remote, source, self._how, self._rejects, results, self._tally)
                pump.run(self._stopping, self._announce)
            else:
                self._announce()
                self._stopping.wait()
            drained.set()
            if self._failures:
                raise self._failures[0]
            for relay in relays:
                relay.join()
        counts = {"messages": self._tally.messages, "rejects": self._rejects.count}
        log.info("stopped", extra={"fields": counts})

    def stop(self) -> None:
        """Have `run` finish what it has read, which takes for ever if a peer is away."""
        self._stopping.set()

    def _announce(self) -> None:
        self.started.set()
        places = {"source": self.source_name, "connect": self._service[0]}
        outputs = {
            "results": self._results and str(self._results),
            "alerts": list(map(str, self._alerts)),
        }
        log.info("listening", extra={"fields": places | outputs})

    def _beside(
        self, work: Callable[[threading.Event], None], until: threading.Event
    ) -> threading.Thread:
        def run() -> None:
            try:
                work(until)
            except Exception as error:
                self._failures.append(error)
                self.stop()

        thread = threading.Thread(target=run, name="streamcat-alerts", daemon=True)
        thread.start()
        return thread

    def _open(self, address: Address, remote: Remote) -> Source:
        if address.kind == "mllp":
            return MllpSource(address, self._settings)
        return _class(address, "Source")(address, self._settings, remote)

    def _sink(self, address: Address) -> Sink:
        kind = Webhook if address.kind == "http" else _class(address, "Sink")
        return kind(address, self._settings, self._rejects)


def _class(address: Address, role: str) -> Any:
    """Such as `KafkaSource`, whose library may not be installed."""
    try:
        package = importlib.import_module(f"streamcat.feeds.{address.kind}")
    except ImportError as error:
        raise SettingsError(
            f"{address.kind}:// needs {_LIBRARIES[address.kind]}, which comes with"
            f" `pip install 'streamcat[feeds]'`: {error}"
        ) from None
    return getattr(package, address.kind.title() + role)


def _check(settings: Bridging, source: Address | None, outputs: list[Address]) -> None:
    """Refuse what would be passed over in silence, and a bridge that would feed on itself."""
    every, kind = [source, *outputs] if source else outputs, source and source.kind
    tls = any(address.tls for address in every)
    for name, used, needs in (
        ("group", kind == "kafka", "a kafka:// SOURCE"),
        ("client_id", kind == "mqtt", "an mqtt:// SOURCE"),
        ("password_file", any(a.user for a in every), "a user, as in mqtts://USER@HOST/TOPIC"),
        ("webhook_token_file", any(a.kind == "http" for a in every), "a webhook in --alerts"),
        *(
            (name, tls, "kafkas://, mqtts://, mllps:// or https://")
            for name in ("tls_ca", "tls_cert")
        ),
    ):
        if getattr(settings, name) and not used:
            raise SettingsError(f"--{name.replace('_', '-')} goes with {needs}")
    for output in outputs:
        same = source and (source.kind, source.servers) == (output.kind, output.servers)
        if source and same and Subscription(source.path).match(output.path):
            raise SettingsError(f"what goes to {output} would come back in from {source}")
