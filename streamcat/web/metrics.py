"""The Prometheus metrics. No label holds an entity or a value."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, Protocol

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from streamcat.errors import ServiceError
from streamcat.web.health import why_unhealthy
from streamcat.web.memory import Memory
from streamcat.web.throughput import LATENCY_EDGES

__all__ = ["new_registry"]

# The key in the service's stats, the metric, and its help.
_COUNTERS = (
    ("rejected", "rejected", "Values and events that could not be used."),
    ("refused", "refused", "Events turned away because the store could not be written."),
    ("duplicates", "duplicates", "Messages that were sent again, and counted only once."),
    ("bad_messages", "bad_messages", "Messages that could not be read."),
    ("failovers", "failovers", "Recoveries from a lost worker."),
)
_GAUGES = (
    ("position", "position", "Events in the state, over every run."),
    ("entities", "entities", "Entities in memory or in the store."),
    ("resident_entities", "resident_entities", "Entities in memory."),
    ("producers", "producers", "Producers whose sequence numbers are kept."),
    ("journal_entries", "journal_entries", "Commits since the last checkpoint."),
    ("last_graph", "graph_version", "The version of the latest Granger graph."),
    (
        "risk_warnings",
        "risk_warnings",
        "What is wrong with outcomes, such as that they have stopped.",
    ),
    ("workers", "workers", "Workers that score events."),
)


class Views(Protocol):
    """What the metrics need of `views.Views`."""

    def stats(self) -> dict[str, Any]: ...

    def quality(self) -> list[dict[str, Any]]: ...


def new_registry(memory: Memory, views: Views) -> CollectorRegistry:
    """A registry of its own, so that two services can share a process."""
    registry = CollectorRegistry()
    registry.register(_Service(memory, views))
    ProcessCollector(registry=registry)
    return registry


class _Service(Collector):
    """Reads at each scrape, so that scoring updates no metric."""

    def __init__(self, memory: Memory, views: Views) -> None:
        self._memory, self._views = memory, views

    def collect(self) -> Iterator[Metric]:
        try:
            stats, quality = self._views.stats(), self._views.quality()
        except ServiceError:  # what is known without the scoring loop matters most just then
            stats, quality = {}, []
        yield from self._observed()
        healthy = bool(stats) and not why_unhealthy(stats)
        yield GaugeMetricFamily("streamcat_healthy", "1 if /healthz would say ok.", int(healthy))
        if stats:
            for key, name, text in _COUNTERS:
                yield CounterMetricFamily(f"streamcat_{name}", text, stats[key])
            for key, name, text in _GAUGES:
                yield GaugeMetricFamily(f"streamcat_{name}", text, stats[key])
            yield from _standing(stats)
            yield _log_loss(quality)

    def _observed(self) -> list[Metric]:
        memory, throughput = self._memory, self._memory.throughput
        text = "Alerts since the service started."
        alerts = CounterMetricFamily("streamcat_alerts", text, labels=["kind"])
        with memory.lock:
            memory.digest()
            for kind, count in throughput.alerts.items():
                alerts.add_metric([kind], count)
            events, seconds = memory.recent.position, throughput.latency_sum
            counts = accumulate(throughput.latency_counts.tolist())
        latency = HistogramMetricFamily(
            "streamcat_commit_seconds",
            "From reading a commit's first event until all of it is durable.",
            list(zip([*map(str, LATENCY_EDGES), "+Inf"], counts, strict=True)),
            seconds,
        )
        text = "Events scored since the service started."
        return [CounterMetricFamily("streamcat_events", text, events), alerts, latency]


def _standing(stats: dict[str, Any]) -> Iterator[Metric]:
    gauges = (
        ("primary", "1 unless this node is a standby.", stats["role"] == "primary"),
        ("standby_in_sync", "1 if a standby could take over.", stats["standby"] == "in_sync"),
        ("notices", "The sentences in the `notices` of `stats`.", len(stats["notices"])),
    )
    return (GaugeMetricFamily(f"streamcat_{name}", text, int(n)) for name, text, n in gauges)


def _log_loss(quality: list[dict[str, Any]]) -> Metric:
    text = "Mean surprise in nats since the service started."
    family = GaugeMetricFamily("streamcat_log_loss", text, labels=["channel", "model"])
    for entry in quality:
        family.add_metric([entry["channel"], "served"], entry["log_loss"])
        family.add_metric([entry["channel"], "best_baseline"], entry["baseline_log_loss"])
    return family
