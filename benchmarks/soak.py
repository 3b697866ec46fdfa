"""Ten minutes of mixed channels, refits, evictions and an open live page."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

from benchmarks.common import Table
from benchmarks.workload import WARD_FLAGS, ward
from streamcat import Client
from streamcat.values.batch import Batch, Items
from streamcat.wire.columns import write_columns
from streamcat.wire.connection import Connection
from streamcat.wire.security import ClientKeys
from tests.support.chromium import FLAGS, chromium_path
from tests.support.processes import ServeProcess

_ENTITIES, _RESIDENT, _ACTIVE = 20_000, 5000, 2000
_BATCH, _BATCHES_PER_SECOND = 200, 25
_SHOP = ("--bins", "rate=60,100", "--basket", "cart", "--offers", "rhythm=price", "--timing")
_ALERTS = "[alerts]\nrisk_per_1000 = 30\nsilence = '12h'\n"


def run(quick: bool) -> list[Table]:
    periods, seconds = (2, 3) if quick else (10, 60)
    with (
        tempfile.TemporaryDirectory(dir=".") as name,
        _service(Path(name)) as service,
        closing(Connection(service.endpoint, ClientKeys(None, None), 60)) as feed,
        Client(service.endpoint) as client,
        sync_playwright() as driver,
    ):
        page = driver.chromium.launch(executable_path=chromium_path(), args=FLAGS).new_page()
        page.goto(service.listening()["http"])
        process, rows, count = (
            psutil.Process(service.process.pid),
            [],
            seconds * _BATCHES_PER_SECOND,
        )
        for period in range(periods):
            delays, memory, disk = _feed(feed, period * count, count, process, service.state)
            stats = client.stats()
            assert page.inner_text("#status") == "Live"
            rows.append(
                [
                    *(str(period + 1), f"{stats['position']:,}", str(stats["last_graph"])),
                    f"{stats['last_alert']:,}",
                    *(f"{size / 2**20:.0f} MB" for size in (memory, disk)),
                    *(f"{ms:.1f} ms" for ms in np.percentile(delays, [50, 99]) * 1e3),
                ]
            )
    return [
        Table(
            "A ten-minute soak",
            f"{_BATCH * _BATCHES_PER_SECOND:,} simulated events a second in batches of {_BATCH},"
            " each with four measurements, a label with offers and timing, a binned value, a count,"
            " a basket, a covariate and a risk. Alerts are set to come often, so that they reach"
            " the 100,000 that are stored."
            f" {_ACTIVE:,} of {_ENTITIES:,} entities"
            f" are active at a time and {_RESIDENT:,} fit in memory, so evictions never stop."
            " Checkpoints and refits run by default, and headless Chromium shows the live page, on"
            " the same two cores. Latency runs from when a batch was due to its reply.",
            ["Minute", "Events", "Graphs", "Alerts", "Peak memory", "Peak disk", "p50", "p99"],
            rows,
        )
    ]


def _feed(feed: Connection, first: int, count: int, process, state: Path):
    """Sends on schedule, whether or not the replies keep up."""
    start, replies, memory, disk = time.perf_counter(), [], 0, 0
    for number in range(count):
        body, due = {"batch": write_columns(_batch(first + number))}, number / _BATCHES_PER_SECOND
        time.sleep(max(start + due - time.perf_counter(), 0))
        replies.append(feed.submit("score", body, lambda _, d=due: time.perf_counter() - start - d))
        if number % _BATCHES_PER_SECOND == 0:
            memory = max(memory, process.memory_info().rss)
            disk = max(disk, sum(path.stat().st_size for path in state.iterdir()))
    return [reply.result() for reply in replies], memory, disk


def _service(folder: Path) -> ServeProcess:
    (folder / "alerts.toml").write_text(_ALERTS)
    flags = ("--config", folder / "alerts.toml", "--http", 0, "--max-entities", _RESIDENT)
    return ServeProcess(folder, *WARD_FLAGS, *_SHOP, *flags)


def _batch(number: int) -> Batch:
    rng = np.random.default_rng(number)
    who = (4 * number + rng.choice(_ACTIVE, _BATCH, replace=False)) % _ENTITIES
    events = ward(who, np.full(_BATCH, 60.0 * number), rng)
    rhythms = events.channels["rhythm"].values
    items = (who[:, None] % 100 + rng.geometric(0.02, (_BATCH, 3)).cumsum(axis=1)).tolist()
    more = {
        "rate": events.channels["pulse"],
        "cart": Items.of([[f"item {k}" for k in own] for own in items]),
        "price": Items.from_grid(rhythms, rng.uniform(1, 2, (_BATCH, len(rhythms)))),
    }
    return Batch(events.entity, events.time, events.channels | more)
