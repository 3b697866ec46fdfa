"""A seeded storm of crashes, lost replies, resends, evictions and failing disks, during which
episodes are closed, time passes in silence, alerts are acknowledged, the settings are changed,
and the state is restored from a backup.

The real service and store run on real files, without sockets. Whatever happens, every reply must
be what an undisturbed engine gives for the order in which the requests were applied, and a
producer must be told if a restore has lost what it had acknowledged. Each producer's cursor
must be where its last applied request left it.
`python -m tests.support.simulator 1000` runs that many seeds, and `... 500 1000` the second half.
"""

import dataclasses
import logging
import random
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import msgpack

from streamcat.engine.core import EngineCore
from streamcat.engine.pool import ThreadPool
from streamcat.engine.schedule import Schedule
from streamcat.engine.settings import Settings
from streamcat.results.columnar import decode_results
from streamcat.store import durable
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import Checkpoints
from streamcat.store.copies import backup
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.store.opening import open_state
from streamcat.values.batch import Batch, Items, Text
from streamcat.wire.columns import write_columns
from streamcat.wire.refusal import RETRYABLE
from streamcat.wire.service import Service
from streamcat.wire.ticks import Ticks
from tests.support.streams import MIXED, as_events, mixed_batch, pieces

SETTINGS = dataclasses.replace(MIXED, graph={"every_events": 0, "retain_events": 100})
RISKY = dataclasses.replace(SETTINGS, risk={"outcome": "onset", "horizon": 40})
RICH = (
    SETTINGS,
    RISKY,
    dataclasses.replace(RISKY, categorical=["rhythm"], covariates=["item"], risk="onset"),
    dataclasses.replace(RISKY, bins={}, measure=["rate"], max_labels=9, timing=True),
    dataclasses.replace(SETTINGS, bins={"rate": [80]}, count=[], particles=16),
)
# Most seeds take these, with fewer events and rarer merges, and are far quicker.
_SMALL = {"max_labels": 5, "particles": 16, "graph": SETTINGS.graph, "alerts": {"warm_up": 1}}
LEAN = (
    Settings(categorical=["rhythm"], **_SMALL),
    Settings(count=["alarms"], **_SMALL),
    Settings(count=["alarms"], bins={"rate": [80]}, **_SMALL),
    Settings(measure=["rate"], risk=RISKY.risk, **_SMALL),
    Settings(measure=["rate"], covariates=["item"], risk="onset", **_SMALL),
    Settings(measure=["rate"], **_SMALL | {"alerts": {"silence": 10}}),
    Settings(basket=["cart"], **_SMALL | {"alerts": {"silence": 30}}),
    Settings(categorical=["rhythm"], offers={"rhythm": ["price"]}, **_SMALL),
)
_LEAN_PERIOD_EVENTS = 16


def risky_batch(events: int, entities: int = 20, seed: int = 0) -> Batch:
    """`mixed_batch`, with baskets, offers, and an outcome that tends to come with many alarms."""
    batch = mixed_batch(events, entities, seed)
    onset = Text.of("yes" if alarms > 9 else "no" for alarms in batch.channels["alarms"])
    rng, labels = random.Random(seed), batch.channels["rhythm"].values
    cart = Items.of([rng.sample("abcdefgh", rng.randint(1, 3)) for _ in range(events)])
    price = Items.of([{label: rng.random() for label in labels} for _ in range(events)], True)
    added = {"onset": onset, "cart": cart, "price": price}
    return Batch(batch.entity, batch.time, batch.channels | added)


def _begin_long_period(schedule, position, *rest, begin=Schedule.begin):
    begin(schedule, position, *rest)
    schedule.merge_at = position + _LEAN_PERIOD_EVENTS


class Crash(BaseException):
    """The process dies here."""


class Producer:
    """Its requests are batches, and the names of entities to close."""

    def __init__(self, name: str, events: int, seed: int):
        self.name, self.requests, rng = name, [], random.Random(seed)
        for batch in pieces(risky_batch(events, entities=12, seed=seed), 12, seed):
            self.requests += [batch[:1], batch[1:]] if 1 < len(batch) < 6 else [batch]
            self.requests += [f"e{rng.randrange(12)}"] * (rng.random() < 0.3)
        self.ack, self.heard, self.epoch = 0, set(), None

    @property
    def done(self) -> bool:
        return self.ack == len(self.requests)

    def message(self, seq: int) -> bytes:
        request = self.requests[seq - 1]
        if isinstance(request, str):
            body = {"op": "close", "entity": request}
        else:
            body = {"batch": write_columns(request)} if len(request) > 1 else as_events(request)[0]
        stamp = {"producer": self.name, "seq": seq, "ack": self.ack, "ack_epoch": self.epoch}
        if "channels" not in body:  # a lone event cannot move a cursor
            body["cursors"] = {self.name: [self.cursor_after(seq - 1), seq]}
        return msgpack.packb(body | stamp | {"id": seq})

    def cursor_after(self, seq: int) -> int | None:
        moving = (n for n, r in enumerate(self.requests[:seq], 1) if type(r) is str or len(r) > 1)
        return max(moving, default=None)

    def hear(self, seq: int, epoch: str) -> None:
        if epoch != self.epoch:  # what it has heard but not yet acknowledged, it asks again
            self.heard, self.epoch = set(), epoch
        self.heard.add(seq)
        while self.ack + 1 in self.heard:
            self.ack += 1


class Simulation:
    def __init__(self, seed: int, folder: Path):
        self.random, self.folder, self.copy = random.Random(seed), folder / "state", folder / "copy"
        self.variants, names, events = (LEAN, "ab", 16) if seed % 200 else (RICH, "abc", 60)
        self.producers = {n: Producer(n, events, 3 * seed + i) for i, n in enumerate(names)}
        self.wanted = self.random.choice(self.variants)
        self.order = []  # what reached the disk: each request's producer and seq, and settings
        self.replies = {}  # every one that was made for those, heard or not
        self.backed_up = None  # the order and the replies, at the time
        self.epochs = []  # of this state and of those before it; None until it has started
        self.happened = Counter()
        self.stack, self.service = ExitStack(), None

    def run(self):
        rich = self.variants is RICH
        with (
            mock.patch.object(durable, "_COPY_BYTES", 20_000),
            mock.patch.object(Budget, "unsaved", self.random.choice([50_000, 10**7])),
            mock.patch.object(Journal, "append", self.faulty(Journal.append, self.note_entry)),
            mock.patch.object(Journal, "trim", self.faulty(Journal.trim)),
            mock.patch.object(Checkpoints, "write", self.faulty(Checkpoints.write)),
            mock.patch.object(Ticks, "poll", return_value=False),  # `act` tells the time
            mock.patch.object(Schedule, "begin", Schedule.begin if rich else _begin_long_period),
            self.stack,
        ):
            while self.service is None or not self.is_settled():
                try:
                    self.act()
                except (Crash, WriteError):
                    self.stop()
            self.stop()
            self.check()

    def is_settled(self) -> bool:
        """Every producer has all its replies, and knows of any restore."""
        if not all(producer.done for producer in self.producers.values()):
            return False
        for name, producer in self.producers.items():
            producer.ack = self.service.state.producers.last(name)  # as `hello` would tell it
        return all(producer.done for producer in self.producers.values())

    def start(self):
        options = {
            "pool": ThreadPool(self.random.randint(1, 3)),
            "max_entities": self.random.randint(2, 14),
            "change_settings": lambda note: None,
        }
        if not self.order:
            self.order.append(self.wanted)
        opening = open_state(self.folder, self.wanted.to_dict(), **options)
        state = self.stack.enter_context(opening)
        assert state.settings == self.wanted
        if self.epochs and self.epochs[-1] is not None and state.engine.position:
            assert state.epoch.id == self.epochs[-1], "a restart began an epoch"
        assert state.epoch.id not in self.epochs[:-1], "a restore did not begin an epoch"
        self.epochs[-1:] = [state.epoch.id]
        self.service = Service(state, self.hear, self.random.choice([0.0, 0.0, 100.0]))

    def stop(self):
        self.stack.close()
        self.service = None

    def act(self):
        if self.service is None:
            self.start()
        roll = self.random.random()
        if roll < 0.45:
            self.send(self.random.choice(list(self.producers.values())))
        elif roll < 0.55:
            self.overlap()
        elif roll < 0.7:
            self.service.flush()
        elif roll < 0.85:
            self.service.poll()
        elif roll < 0.93:
            self.tick_or_acknowledge()
        elif roll < 0.97:
            self.back_up_or_restore()
        else:
            if roll > 0.98:
                self.wanted = self.random.choice(self.variants)
            self.happened["faults"] += 1
            raise Crash

    def send(self, producer: Producer):
        seq = producer.ack + self.random.choice([1, 1, 1, 2])
        for _ in range(self.random.randint(1, 3)):
            if producer.ack < seq <= len(producer.requests):
                self.service.receive(producer, producer.message(seq))
            seq += 1

    def overlap(self):
        """As the server does, while batches keep coming."""
        for _ in range(self.random.randint(1, 4)):
            self.send(self.random.choice(list(self.producers.values())))
            if self.service.waiting_events and self.service.state.may_overlap:
                self.happened["overlaps"] += 1
                self.service.flush_ahead()
        self.service.flush()

    def tick_or_acknowledge(self):
        self.service.flush()
        state = self.service.state
        if state.settings.alerts.silence and self.random.random() < 0.6:
            state.tick(self.random.uniform(0, 20))
        elif state.outputs.last_alert:
            state.acknowledge([self.random.randint(1, state.outputs.last_alert)], {"by": "someone"})

    def back_up_or_restore(self):
        if self.backed_up is None:
            if self.service.state._saver.written:  # so that `order` has all that the copy may
                self.service.state._saver.written.exception()
            backup(self.folder, self.copy)
            self.backed_up = self.order[:], dict(self.replies)
        elif self.happened["restores"] < 2:
            self.stop()
            self.check()
            shutil.rmtree(self.folder)
            shutil.copytree(self.copy, self.folder)
            self.order, self.replies = self.backed_up[0][:], dict(self.backed_up[1])
            self.epochs.append(None)
            self.happened["restores"] += 1

    def hear(self, producer: Producer, reply):
        reply = msgpack.unpackb(msgpack.packb(reply))
        seq, code = reply["id"], reply["ok"] or reply["error"]["code"]
        if code == "replaced":
            known = self.service.state.producers.last(producer.name)
            assert self.happened["restores"], "a producer was told of a restore that never was"
            producer.ack, producer.heard = min(known, producer.ack), set()
        elif reply["ok"]:
            answer = reply["known"] if "known" in reply else [reply.get("result")]
            answer = decode_results(reply["batch"]).to_dicts() if "batch" in reply else answer
            assert self.replies.setdefault((producer.name, seq), answer) == answer
            if self.random.random() < 0.7:
                producer.hear(seq, reply["epoch"])
        else:
            assert code in RETRYABLE, reply

    def faulty(self, write, done=None):
        def attempt(owner, *arguments, **options):
            roll = self.random.random() if self.service or self.random.random() < 0.7 else 1.0
            self.happened["faults"] += roll < 0.12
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

    def note_entry(self, entry):
        kind, content, _ = entry
        if kind == "settings":
            self.order.append(Settings.from_dict(content[1]))
            self.happened["changes of settings"] += 1
            return
        if kind in ("tick", "acknowledge", "rearm"):
            self.order.append(entry[:2])
            self.happened["ticks" if kind == "tick" else "acknowledgements"] += 1
            return
        if kind in ("padding", "check"):
            return
        plains = content if kind == "events" else [content]
        stamps = [plain[-1 if kind == "event" else -2] for plain in plains]
        self.order += [(stamp.producer, stamp.seq) for stamp in stamps]
        self.happened["closes"] += kind == "close"

    def check(self):
        engine, alerts, applied, acknowledged = EngineCore(self.order[0]), [], Counter(), set()
        for step in self.order[1:]:
            if isinstance(step, Settings):
                engine.retune(step)
                continue
            if step == ["tick", None]:
                engine.guards.resume()
            elif step == ["rearm", None]:
                engine.guards.rearm()
            elif isinstance(step, list) and step[0] == "tick":
                alerts += [alert.reason for alert in engine.guards.tick(step[1])]
            elif isinstance(step, list):
                acknowledged.update(step[1][0])
            if isinstance(step, list):
                continue
            name, seq = step
            applied[name] += 1
            assert seq == applied[name], "a request was lost, or applied twice"
            if isinstance(request := self.producers[name].requests[seq - 1], str):
                answer = engine.close(request)
            else:
                answer = engine.step(request).to_dicts()
                alerts += [alert["reason"] for result in answer for alert in result["alerts"]]
            assert self.replies.get(step, answer) == answer
        assert self.replies.keys() <= set(filter(lambda step: type(step) is tuple, self.order))
        with open_state(self.folder, {}) as state:
            stored = state.outputs.alerts(0, 10_000)
            assert [alert["reason"] for alert in stored] == alerts
            assert {alert["id"] for alert in stored if alert.get("acknowledged")} == acknowledged
            for name, producer in self.producers.items():
                assert state.cursors.positions.get(name) == producer.cursor_after(applied[name])
            assert state.engine.entities.total == engine.entities.total
            more = risky_batch(12, entities=12, seed=0)
            assert state.engine.step(more).to_dicts() == engine.step(more).to_dicts()


def simulate(seed: int) -> Counter:
    """Returns what happened, and how often."""
    with tempfile.TemporaryDirectory() as folder:
        simulation = Simulation(seed, Path(folder))
        try:
            simulation.run()
        except Exception as error:
            error.add_note(f"in seed {seed}")
            raise
    return simulation.happened


if __name__ == "__main__":
    logging.disable()
    seeds = range(*map(int, sys.argv[1:]))
    happened = sum(map(simulate, seeds), Counter())
    print(f"{len(seeds)} seeds passed, with", ", ".join(f"{n} {k}" for k, n in happened.items()))
