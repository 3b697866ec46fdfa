"""A seeded storm of crashes, lost replies, resends, evictions and failing disks.

The real service and store run on real files, without sockets. Whatever happens, every producer
must end up with the results that an undisturbed engine gives for the order in which the batches
were applied. `python -m tests.support.simulator 1000` runs that many seeds, and
`... 500 1000` the second half of them.
"""

import dataclasses
import logging
import random
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import msgpack

from streamcat.engine.columnar import decode_results
from streamcat.engine.engine import Engine
from streamcat.engine.pool import ThreadPool
from streamcat.store import durable
from streamcat.store.checkpoints import Checkpoints
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.values.batch import Batch, Text
from streamcat.wire.columns import write_columns
from streamcat.wire.refusal import RETRYABLE
from streamcat.wire.service import Service
from tests.support.streams import MIXED, mixed_batch, pieces

SETTINGS = dataclasses.replace(MIXED, graph={"every_events": 0, "retain_events": 100})
RISKY = dataclasses.replace(SETTINGS, risk={"outcome": "onset", "horizon": 40})


def risky_batch(events: int, entities: int = 20, seed: int = 0) -> Batch:
    """`mixed_batch`, with an outcome that tends to come with many alarms."""
    batch = mixed_batch(events, entities, seed)
    onset = Text.of("yes" if alarms > 11 else "no" for alarms in batch.channels["alarms"])
    return Batch(batch.entity, batch.time, batch.channels | {"onset": onset})


class Crash(BaseException):
    """The process dies here."""


class Simulation:
    def __init__(self, seed: int, folder: Path):
        self.random, self.folder = random.Random(seed), folder
        self.batches = {
            name: pieces(mixed_batch(70, entities=12, seed=3 * seed + i), 12, seed)
            for i, name in enumerate("abc")
        }
        self.answers = {name: {} for name in self.batches}  # what each producer has heard
        self.seen = {}  # every reply ever made, heard or not
        self.order = []  # of the batches in the journal
        self.faults = 0
        self.stack = ExitStack()
        self.service = None

    def run(self):
        with (
            mock.patch.object(durable, "_COPY_BYTES", 20_000),
            mock.patch.object(Journal, "append", self.faulty(Journal.append, self.note_order)),
            mock.patch.object(Journal, "trim", self.faulty(Journal.trim)),
            mock.patch.object(Checkpoints, "write", self.faulty(Checkpoints.write)),
            self.stack,
        ):
            while any(len(self.answers[name]) < len(sent) for name, sent in self.batches.items()):
                try:
                    self.act()
                except (Crash, WriteError):
                    self.stack.close()
                    self.service = None
        self.check()

    def act(self):
        if self.service is None:
            limits = {
                "pool": ThreadPool(self.random.randint(1, 3)),
                "max_entities": self.random.randint(2, 14),
            }
            state = self.stack.enter_context(
                durable.open_state(self.folder, SETTINGS.to_dict(), **limits)
            )
            self.service = Service(state, self.hear, self.random.choice([0.0, 0.0, 100.0]))
        roll = self.random.random()
        if roll < 0.55:
            self.send(self.random.choice("abc"))
        elif roll < 0.7:
            self.service.flush()
        elif roll < 0.97:
            self.service.tend()
        else:
            self.faults += 1
            raise Crash

    def send(self, name):
        ack = 0
        while ack + 1 in self.answers[name]:
            ack += 1
        first = ack + self.random.choice([1, 1, 1, 2])
        for seq in range(
            first, min(first + self.random.randint(1, 3), len(self.batches[name]) + 1)
        ):
            batch = write_columns(self.batches[name][seq - 1])
            message = {"id": seq, "producer": name, "seq": seq, "ack": ack, "batch": batch}
            self.service.receive(name, msgpack.packb(message))

    def hear(self, name, reply):
        if not reply["ok"]:
            assert reply["error"]["code"] in RETRYABLE, reply
            return
        results = decode_results(msgpack.unpackb(msgpack.packb(reply["batch"]))).to_dicts()
        assert self.seen.setdefault((name, reply["id"]), results) == results
        if self.random.random() < 0.7:
            self.answers[name][reply["id"]] = results

    def faulty(self, write, done=None):
        def attempt(owner, *arguments, **options):
            roll = self.random.random()
            self.faults += roll < 0.12
            if roll < 0.04:
                raise Crash
            if roll < 0.08:
                raise WriteError("the disk is full")
            write(owner, *arguments, **options)
            if done:
                done(*arguments)
            if roll < 0.12:
                raise Crash

        return attempt

    def note_order(self, entry):
        self.order += [(stamp.producer, stamp.seq) for *_, stamp in entry[1]]

    def check(self):
        assert len(self.order) == len(set(self.order)), "a batch was applied twice"
        engine, alerts = Engine(SETTINGS), []
        for name, seq in self.order:
            results = engine.step(self.batches[name][seq - 1]).to_dicts()
            assert self.answers[name][seq] == results
            alerts += [alert["reason"] for result in results for alert in result["alerts"]]
        with durable.open_state(self.folder, {}) as state:
            assert [alert["reason"] for alert in state.outputs.alerts(0, 10_000)] == alerts
            assert state.engine.entities.total == engine.entities.total
            more = mixed_batch(60, entities=12, seed=0)
            assert state.engine.step(more).to_dicts() == engine.step(more).to_dicts()


def simulate(seed: int) -> int:
    """Returns the number of faults that were injected."""
    with tempfile.TemporaryDirectory() as folder:
        simulation = Simulation(seed, Path(folder))
        simulation.run()
    return simulation.faults


if __name__ == "__main__":
    logging.disable()
    seeds = range(*map(int, sys.argv[1:]))
    print(f"{len(seeds)} seeds passed, with {sum(map(simulate, seeds))} faults")
