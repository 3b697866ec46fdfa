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
from streamcat.feeds.health import HealthServer, Status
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
_FAILING_RUN = 100  # unreadable messages in a row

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
        self._http = Address.to_listen_on(settings.http, "--http") if settings.http else None
        self.source_name: str | None = None
        self.http_url: str | None = None
        # These are set as the bridge starts, and are what its health is read from.
        self._remote: Remote | None = None
        self._open_source: Source | None = None
        self._sinks: list[Sink] = []

    def run(self) -> None:
        """Wait for the service and the source, and then carry messages."""
        with ExitStack() as stack:
            if self._http:
                status = Status(self._troubles, self._lag, lambda: self._rejects.count, self._tally)
                self.http_url = stack.enter_context(closing(HealthServer(self._http, status))).url
            remote = self._remote = stack.enter_context(closing(Remote(*self._service)))
            results = (
                stack.enter_context(closing(self._sink(self._results))) if self._results else None
            )
            sinks = [stack.enter_context(closing(self._sink(own))) for own in self._alerts]
            self._sinks = list(filter(None, [results, *sinks]))
            for sink in self._sinks:
                sink.probe()
            source = self._open(self._source, remote) if self._source else None
            if source:
                stack.callback(source.close)
            self.source_name, self._open_source = source.name if source else None, source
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

    def _troubles(self) -> list[str]:
        """What keeps the bridge from working now."""
        source, run = self._open_source, self._tally.unreadable_run
        troubles = {
            "it is starting": not self.started.is_set(),
            "the service does not answer": self._remote and self._remote.overdue,
            "the source is not connected": source and not source.is_connected(),
            f"the last {run:,} messages could not be read": run >= _FAILING_RUN,
            **{
                f"{sink.address} does not take messages": True
                for sink in self._sinks
                if sink.is_stuck
            },
        }
        return [trouble for trouble, holds in troubles.items() if holds]

    def _lag(self) -> int | None:
        return self._open_source.lag() if self._open_source and self.started.is_set() else None

    def _announce(self) -> None:
        self.started.set()
        places = {"source": self.source_name, "connect": self._service[0], "http": self.http_url}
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
