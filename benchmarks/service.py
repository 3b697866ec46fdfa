"""The live service: throughput, round trips, memory and restarts, over loopback."""

import multiprocessing
import os
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from benchmarks.common import Table, best_seconds
from benchmarks.release import ROOT, release_tree
from benchmarks.workload import FLAGS, one_core, replay_rate, stream, write_csv
from streamcat import Client
from streamcat.values.batch import Batch, Text
from streamcat.wire.columns import write_columns
from tests.support.processes import ServeProcess, free_port, streamcat

_BATCH = 8192
_TURN = 200


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory(dir=".") as name:  # on a real disk, which /tmp may not be
        folders = [Path(name, part).absolute() for part in "abcd"]
        for folder in folders:
            folder.mkdir()
        return [
            _throughput(folders[0], 100_000 if quick else 4_000_000),
            _round_trips(folders[1], 200 if quick else 5000),
            _checkpoints(folders[3], 2000 if quick else 100_000),
            _memory(folders[2], 2000 if quick else 100_000),
        ]


def _throughput(folder: Path, events: int) -> Table:
    log = write_csv(stream(events), folder / "log.csv")
    trees = (ROOT, release_tree())
    rounds = [[_serve(folder, log, events, tree) for tree in trees] for _ in range(3)]
    now, then = np.mean(rounds, axis=0)

    def cells(own: np.ndarray) -> list[str]:
        rates = [f"{rate:,.0f} events/s ({rate / own[0]:.0%})" for rate in own[:4]]
        return [*rates, *(f"{seconds:.1f} s" for seconds in own[4:])]

    cases = ["`replay`", "`send` to `serve`", "The same, sharing both cores"]
    cases += ["One event a message, 1,000 in flight"]
    cases += ["Restart after SIGKILL at the end", "Restart after SIGTERM"]
    ratios = (f"{ratio:.2f}×" for ratio in now / then)
    return Table(
        "Durable throughput and restarts",
        f"{events:,} simulated events of 10,000 entities and 3 labels, with each release's default"
        " settings, so checkpoints and graph refits are included. The service has one core and its"
        " client the other; the time of `send` includes its start. Replay has one core, and the"
        " brackets are against it. Means of three rounds in which the releases take turns.",
        ["Case", "This release", "First release", "Ratio"],
        list(zip(cases, cells(now), cells(then), ratios, strict=True)),
    )


def _serve(folder: Path, log: Path, events: int, tree: Path) -> list[float]:
    def new_service() -> ServeProcess:
        return ServeProcess(Path(tempfile.mkdtemp(dir=folder)), *FLAGS[2:], cwd=tree)

    def send(to: ServeProcess) -> float:
        start = time.perf_counter()
        streamcat("send", log, *FLAGS, "--connect", to.endpoint, cwd=tree)
        return events / (time.perf_counter() - start)

    with new_service() as service:
        shared = send(service)
    service = new_service()
    with one_core():
        replayed = replay_rate(log, tree=tree)
        service.start()
    try:
        with one_core(0):
            sent = send(service)
        with one_core():
            service.kill()
            after_kill = best_seconds(service.start, 1)
        with one_core(0):
            singles = _pipelined_singles(service.endpoint, events // 50)
        service.stop()
        return [replayed, sent, shared, singles, after_kill, best_seconds(service.start, 1)]
    finally:
        service.kill()


def _checkpoints(folder: Path, entities: int) -> Table:
    rows = []
    for labels, count, each in ((3, entities, 3), (30, entities // 5, 3), (30, entities // 5, 40)):
        log = write_csv(stream(each * count, count, labels), folder / "log.csv")
        trees = (ROOT, release_tree())
        rounds = [[_checkpoint(folder, log, tree) for tree in trees] for _ in range(3)]
        now, then = np.median(rounds, axis=0) / count * [1e6, 1e-3]
        ratios = then / now
        rows.append(
            [
                *(
                    str(labels),
                    f"{count:,}",
                    str(each),
                    f"{now[0]:.1f} µs",
                    f"{then[0]:.0f} µs ({ratios[0]:.1f}×)",
                ),
                *(f"{now[1]:.1f} KB", f"{then[1]:.1f} KB ({ratios[1]:.1f}×)"),
            ]
        )
    return Table(
        "What a checkpoint costs",
        "For each changed entity, with each release's default settings and simulated events:"
        " the time that a service on one core takes to stop, less that of an idle one, and the size"
        " of its checkpoint file. Zeros are not stored, so a young entity is smaller. Medians of"
        " three rounds.",
        ["Labels", "Entities", "Events each", "Time", "First release", "On disk", "First release"],
        rows,
    )


def _checkpoint(folder: Path, log: Path, tree: Path) -> list[float]:
    (folder / "still.toml").write_text("[graph]\nevery_events = 0\nevery_seconds = 0\n")
    flags = (*FLAGS[2:], "--checkpoint-seconds", 86_400, "--config", folder / "still.toml")
    with tempfile.TemporaryDirectory(dir=folder) as name, one_core():
        with ServeProcess(Path(name), *flags, cwd=tree) as service:
            idle = _seconds_to_stop(service)
        with service:
            streamcat("send", log, *FLAGS, "--connect", service.endpoint, cwd=tree)
            busy = _seconds_to_stop(service)
        return [busy - idle, (service.state / "state.db").stat().st_size]


def _seconds_to_stop(service: ServeProcess) -> float:
    service.process.terminate()
    return best_seconds(service.process.wait, 1)  # without a timeout, which would poll


def _dealer(endpoint: str):
    socket = zmq.Context.instance().socket(zmq.DEALER)
    socket.linger = 0
    socket.connect(endpoint)
    return closing(socket)


def _event(number: int, channels: int = 1) -> dict:
    values = {f"x{j}": f"label {number * number // 7 % 3}" for j in range(channels)}
    return {"entity": f"entity {number % 1000}", "channels": values}


def _pipelined_singles(endpoint: str, events: int) -> float:
    messages = [msgpack.packb(_event(number)) for number in range(events)]
    with _dealer(endpoint) as socket:
        start = time.perf_counter()
        for number in range(events + 1000):
            if number < events:
                socket.send(messages[number])
            if number >= 1000:
                socket.recv()
    return events / (time.perf_counter() - start)


def _echo(endpoint: str, path: Path) -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(endpoint)
    with path.open("ab", buffering=0) as file:
        while True:
            frames = socket.recv_multipart()
            file.write(frames[-1])
            os.fsync(file.fileno())
            socket.send_multipart(frames)


def _timed(exchange, going) -> np.ndarray:
    times = []
    while not times or going():
        start = time.perf_counter()
        exchange(len(times))
        times.append(time.perf_counter() - start)
    return np.percentile(times, [50, 99]) * 1e3


def _in_turns(exchanges: dict, count: int) -> dict[str, np.ndarray]:
    """`_timed` for several, which take turns so that they meet the disk in the same moods."""
    times = {name: [] for name in exchanges}
    for first in range(-_TURN, count, _TURN):  # the first turn only connects
        for name, exchange in exchanges.items():
            for number in range(first, first + _TURN):
                start = time.perf_counter()
                exchange(number)
                times[name].append(time.perf_counter() - start)
    return {name: np.percentile(own[_TURN:], [50, 99]) * 1e3 for name, own in times.items()}


def _plain(socket, channels: int = 1):
    def exchange(number: int) -> None:
        socket.send(msgpack.packb(_event(number, channels)))
        msgpack.unpackb(socket.recv())

    return exchange


def _round_trips(folder: Path, count: int) -> Table:
    (folder / "still.toml").write_text("[graph]\nevery_events = 0\n")
    with ExitStack() as stack:
        endpoints = {}
        for channels in (1, 8):
            own = folder / str(channels)
            own.mkdir()
            log = write_csv(stream(40 * count, 1000, channels=channels), own / "log.csv")
            names = ",".join(f"x{j}" for j in range(channels))
            streamcat("replay", log, *FLAGS[:3], names, "--no-graph", "--state", own / "state")
            service = ServeProcess(own, "--config", folder / "still.toml")
            endpoints[channels] = stack.enter_context(service).endpoint
        bare = f"tcp://127.0.0.1:{free_port()}"
        spawn = multiprocessing.get_context("spawn")
        echo = spawn.Process(target=_echo, args=(bare, folder / "echo"))
        echo.start()
        stack.callback(echo.kill)

        client, wide = (stack.enter_context(Client(endpoints[n], timeout=600)) for n in (1, 8))
        sockets = [stack.enter_context(_dealer(e)) for e in (bare, *endpoints.values())]
        exchanges = {
            "Bare ZeroMQ echo with one fsync": _plain(sockets[0]),
            "A plain socket": _plain(sockets[1]),
            "`Client.score`": lambda number: client.score(**_event(number)),
            "A plain socket, 8 channels": _plain(sockets[2], 8),
        }
        found = _in_turns(exchanges, count)
        refit = threading.Thread(target=wide.refit)
        refit.start()
        found["The same during a graph refit"] = _timed(_plain(sockets[2], 8), refit.is_alive)
        refit.join()
    floor = next(iter(found.values()))
    return Table(
        "The round trip of one event",
        f"{count:,} events, one at a time, to a service that has {40 * count:,} simulated events of"
        " history. Each reply follows an fsync, and the cases take turns."
        " The refit is of all that history.",
        ["Case", "p50", "p99"],
        [
            [
                name,
                *(f"{ms:.2f} ms ({ms / base:.2f}×)" for ms, base in zip(times, floor, strict=True)),
            ]
            for name, times in found.items()
        ],
    )


def _memory(folder: Path, cache: int) -> Table:
    rows, rng, size = [], np.random.default_rng(0), min(_BATCH, cache // 4)
    service = ServeProcess(folder, *FLAGS[2:], "--max-entities", cache)
    with service, _dealer(service.endpoint) as socket:
        process, passed = psutil.Process(service.process.pid), 0
        for fifth in range(1, 6):
            peak, start, before = 0, time.perf_counter(), passed
            while passed < 2 * fifth * cache:
                names = [f"entity {passed + i}" for i in range(size // 4)]
                who = np.arange(size, dtype=np.int32) % len(names)
                labels = Text(["a", "b", "c"], rng.integers(3, size=size, dtype=np.int32))
                batch = Batch(Text(names, who), np.full(size, np.nan), {"x0": labels})
                socket.send(msgpack.packb({"batch": write_columns(batch)}))
                assert msgpack.unpackb(socket.recv())["ok"]
                passed, peak = passed + len(names), max(peak, process.memory_info().rss)
            rate = (passed - before) / (time.perf_counter() - start)
            disk = sum(path.stat().st_size for path in service.state.iterdir())
            rows.append(
                [f"{passed:,}", *(f"{n / 2**20:,.0f} MB" for n in (peak, disk)), f"{rate:,.0f}"]
            )
        service.kill()
        start = time.perf_counter()
        service.start()
        restart = time.perf_counter() - start
    return Table(
        "Memory while entities pass through",
        f"New entities of four simulated events each, through a service that keeps {cache:,} in"
        f" memory. A restart after SIGKILL at the end took {restart:.1f} s.",
        ["Entities so far", "Peak resident memory", "On disk", "New entities a second"],
        rows,
    )
