"""A bridge's `/healthz` and `/metrics`. No label holds an entity or a value."""

import json
import os
import socket
import threading
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from streamcat.errors import SettingsError
from streamcat.feeds.address import Address
from streamcat.feeds.tally import Tally


class Status(NamedTuple):
    """How to ask a bridge about itself, from any thread."""

    troubles: Callable[[], list[str]]  # what keeps it from working now
    lag: Callable[[], int | None]  # the messages that wait at the source, if that is known
    rejects: Callable[[], int]
    tally: Tally


class HealthServer(ThreadingTCPServer):
    """Answers on threads of its own, so also while the bridge is waiting for a peer."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, address: Address, status: Status) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.servers[0][0] else socket.AF_INET
        try:
            super().__init__(address.servers[0], _Handler)
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise SettingsError(f"--http cannot listen on {address.hosts}: {why}") from None
        self.status, self.registry = status, CollectorRegistry()
        self.registry.register(_Metrics(status))
        ProcessCollector(registry=self.registry)
        self.url = f"http://{address.hosts.rpartition(':')[0]}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Stay quiet about a probe that hangs up."""

    def close(self) -> None:
        """Stop listening."""
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: HealthServer
    timeout = 10.0

    def do_GET(self) -> None:
        path, kind = self.path.partition("?")[0], "application/json"
        if path == "/healthz":
            troubles = self.server.status.troubles()
            report = {"status": "failing" if troubles else "ok", "troubles": troubles}
            code, body = 503 if troubles else 200, json.dumps(report).encode()
        elif path == "/metrics":
            code, body, kind = 200, generate_latest(self.server.registry), CONTENT_TYPE_LATEST
        else:
            code, body = 404, b'{"error": "a bridge has /healthz and /metrics"}'
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    do_HEAD = do_GET

    def log_message(self, format: str, *arguments: Any) -> None:
        """Keep probes out of the log."""


class _Metrics(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, tally = self._status, self._status.tally
        gauges = (
            ("healthy", "1 if /healthz would say ok.", int(not status.troubles())),
            ("lag_messages", "Messages that wait at the source, or in the bridge.", status.lag()),
            (
                "last_message_timestamp_seconds",
                "When a message last counted.",
                tally.last_message_at,
            ),
        )
        for name, about, value in gauges:
            if value is not None:
                yield GaugeMetricFamily(f"streamcat_bridge_{name}", about, value)
        counters = (
            ("messages", "Messages that the service has made durable.", tally.messages),
            ("rejects", "Messages, values, results and alerts set aside.", status.rejects()),
        )
        for name, about, value in counters:
            yield CounterMetricFamily(f"streamcat_bridge_{name}", about, value)
        codes = CounterMetricFamily(
            "streamcat_bridge_unmapped", "Observations that no channel takes.", labels=["code"]
        )
        for code, count in dict(tally.codes).items():
            codes.add_metric([code.encode(errors="replace").decode()], count)
        yield codes
