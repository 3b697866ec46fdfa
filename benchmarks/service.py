"""The live service: throughput, round trips and restarts, over loopback."""

import multiprocessing
import os
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import msgpack
import numpy as np
import zmq

from benchmarks.common import Table, best_seconds
from benchmarks.workload import FLAGS, one_core, replay_rate, stream, write_csv
from streamcat import Client
from tests.support.processes import ServeProcess, free_port, streamcat

_TURN = 200


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory(dir=".") as name:  # on a real disk, which /tmp may not be
        folder = Path(name).absolute()
        throughput = _throughput(folder, 100_000 if quick else 4_000_000)
        return [throughput, _round_trips(folder, 200 if quick else 5000)]


def _throughput(folder: Path, events: int) -> Table:
    log = write_csv(stream(events), folder / "log.csv")
    found = np.mean([_serve(folder, log, events) for _ in range(2)], axis=0)
    cells = [f"{rate:,.0f} events/s ({rate / found[0]:.0%})" for rate in found[:3]]
    cells += [f"{seconds:.1f} s" for seconds in found[3:]]
    cases = ["`replay`", "`send` to `serve`", "One event a message, 1,000 in flight"]
    cases += ["Restart after SIGKILL at the end", "Restart after SIGTERM"]
    return Table(
        "Durable throughput and restarts",
        f"{events:,} simulated events of 10,000 entities and 3 labels, with checkpoints and graph"
        " refits. Replay, the service and its client each have one core. Means of two rounds.",
        ["Case", "Result"],
        list(zip(cases, cells, strict=True)),
    )


def _serve(folder: Path, log: Path, events: int) -> list[float]:
    service = ServeProcess(Path(tempfile.mkdtemp(dir=folder)), *FLAGS[2:])
    with one_core():
        replayed = replay_rate(log)
        service.start()
    try:
        with one_core(0):
            sending = best_seconds(
                lambda: streamcat("send", log, *FLAGS, "--connect", service.endpoint), 1
            )
        with one_core():
            service.kill()
            after_kill = best_seconds(service.start, 1)
        with one_core(0):
            singles = _pipelined_singles(service.endpoint, events // 50)
        service.stop()
        return [replayed, events / sending, singles, after_kill, best_seconds(service.start, 1)]
    finally:
        service.kill()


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
