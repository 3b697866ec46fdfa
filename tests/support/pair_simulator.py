"""A seeded storm over a pair: kills of either node, also in mid-write, full disks, cut, one-way and
lossy links, pauses, planned switches, and an etcd that is lost, is slow, or answers nobody.

The real services, nodes and stores run on real files. The clock, the link and etcd are simulated.
Producers send to either node, whatever its role. At the end all faults are healed, and the pair
must come back in sync by itself. Every reply that either node ever gave must then be what an
undisturbed engine gives for the final primary's journal, in which each request stands once.

One seed in five has no etcd. It has an operator who promotes, and only one fault at a time, with a
sound link, since no more is promised there.
`python -m tests.support.pair_simulator 1000` runs that many seeds; `... 500 1000`, the last half.
"""

import logging
import math
import random
import sys
import tempfile
from collections import Counter, deque
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import msgpack

from streamcat.engine.core import EngineCore
from streamcat.engine.schedule import Schedule
from streamcat.results.columnar import decode_results
from streamcat.store import seed
from streamcat.store.failures import WriteError
from streamcat.store.journal import Journal
from streamcat.store.opening import open_state
from streamcat.wire.pair.etcd import View
from streamcat.wire.pair.identity import Identity, identity_for
from streamcat.wire.pair.messages import decode, encode
from streamcat.wire.pair.node import Node
from streamcat.wire.pair.seat import Seat
from streamcat.wire.refusal import RETRYABLE
from streamcat.wire.service import Service
from streamcat.wire.ticks import Ticks
from tests.support.simulator import LEAN, Crash, Producer, _begin_long_period, risky_batch

_PATIENCE = 1.0  # simulated seconds
_STORM_STEPS = 80
_HEALING_STEPS = 1500


class Wire:
    """One node's end of the link. What it sends arrives in order, late, or not at all."""

    def __init__(self, rng: random.Random):
        self._random, self.inbox, self.other = rng, deque(), None
        self.loss = 0.0  # of what it sends
        self.is_slow = False  # whether what it is sent is held up

    def announce(self, status):
        self.send(status.node, None, status)

    def send(self, sender, node, message):
        if self._random.random() >= self.loss:
            self.other.inbox.append((sender, encode(message)))

    def receive(self):
        count = len(self.inbox) * (not self.is_slow or self._random.random() < 0.1)
        arrived = [self.inbox.popleft() for _ in range(count)]
        return [(sender, decode(payload)) for sender, payload in arrived]


class EtcdClient:
    """One process's way to the key. A swap that times out may still take effect, much later."""

    def __init__(self, storm: "PairStorm"):
        self._storm, self._swap, self.view = storm, None, View()

    def swap(self, old, new):
        self._swap, self.view = (old, new), self.view._replace(is_swapping=True)

    def step(self, is_reachable: bool):
        storm, (swap, self._swap) = self._storm, (self._swap, None)
        if is_reachable and not (swap and storm.is_stormy and storm.random.random() < 0.2):
            if swap:
                storm.compare_and_swap(*swap)
            self.view = View(storm.record, is_current=True)
        else:
            storm.stray_swaps += [swap] if swap else []
            self.view = View(self.view.record, error="etcd does not answer")


class Machine:
    """A node's disk and link, and its process while that runs."""

    def __init__(self, storm: "PairStorm", folder: Path, follow: str | None):
        self.storm, self.folder, self._follow = storm, folder, follow
        self.wire, self._stack = Wire(storm.random), ExitStack()
        self.service = self.node = self.etcd = None
        self.down_until = self.paused_until = self.full_until = self.no_etcd_until = 0.0

    @property
    def is_running(self) -> bool:
        return self.node is not None and self.storm.now >= self.paused_until

    def start(self):
        storm, given = self.storm, {} if self.folder.exists() else self.storm.settings.to_dict()
        opening = open_state(self.folder, given, max_entities=storm.random.randint(3, 14))
        state = self._stack.enter_context(opening)
        state.is_standby = True
        self.wire.inbox.clear()
        self.service = Service(state, self._hear, storm.random.choice([0.0, 100.0, 100.0]))
        self.etcd = EtcdClient(storm) if storm.has_etcd else None
        identity = identity_for(self.folder, state.epoch.id)
        seat = Seat(self.folder, identity, self.wire, self.etcd, _PATIENCE)
        node = Node(seat, self.service, self._follow, lambda: storm.now)
        self.node = self._stack.enter_context(closing(node))
        self.node.on_lead = lambda is_takeover: storm.happened.update(takeovers=is_takeover)

    def kill(self):
        self._stack.close()
        self.service = self.node = None

    def run(self, work=None):
        """Let the process do something, by default one turn of the server's loop."""
        storm = self.storm
        storm.running = self
        try:
            if self.node is None and storm.now >= self.down_until:
                self.start()
            if self.is_running:
                (work or self._turn)()
        except Crash:
            storm.happened["crashes in a write"] += 1
            self.kill()
        except WriteError:
            assert storm.now < self.full_until
        finally:
            storm.running = None

    def _turn(self):
        if self.etcd and self.storm.random.random() < 0.8:
            self.etcd.step(self.storm.now >= self.no_etcd_until)
        self.service.flush()
        self.node.poll()
        if self.node.is_seeded:
            self.storm.happened["seeds"] += 1
            self.kill()
            return
        self.service.poll()
        if written := self.service.state._saver.written:  # so that a seed always repeats itself
            written.exception()

    def _hear(self, address, reply):
        self.storm.hear(
            address, msgpack.unpackb(reply if type(reply) is bytes else msgpack.packb(reply))
        )


class PairStorm:
    def __init__(self, number: int, folder: Path):
        self.random, self.now = random.Random(number), 0.0
        self.has_etcd, self.is_stormy = number % 5 != 0, False
        self.settings = self.random.choice(LEAN)
        self.producers = {n: Producer(n, 28, 3 * number + i) for i, n in enumerate("ab")}
        self.machines = [Machine(self, folder / "a", None), Machine(self, folder / "b", "a")]
        first, second = (machine.wire for machine in self.machines)
        first.other, second.other = second, first
        self.record, self.stray_swaps = None, []
        self.running: Machine | None = None
        self.links_heal_at, self.model = 0.0, b""
        self.written = {}  # each entry, by its run's token and its number
        self.replies, self.acknowledged = {}, set()  # that any node has ever given
        self.happened = Counter()

    def run(self):
        inline = SimpleNamespace(Thread=lambda target, **_: SimpleNamespace(start=target))
        with (
            mock.patch.object(Journal, "append", self.faulty(Journal.append, self.note_entry)),
            mock.patch.object(Journal, "extend", self.faulty(Journal.extend)),
            mock.patch.object(Identity, "save", self.faulty(Identity.save)),
            mock.patch.object(seed, "threading", inline),
            mock.patch.object(seed, "_PART_BYTES", 40_000),
            mock.patch.object(Ticks, "poll", return_value=False),  # `offer_work` tells the time
            mock.patch.object(Schedule, "begin", _begin_long_period),
            ExitStack() as stack,
        ):
            for machine in self.machines:
                stack.callback(machine.kill)
            self.settle(lambda: True)
            self.is_stormy = True
            for _ in range(_STORM_STEPS):
                if self.random.random() < 0.08:
                    self.strike()
                self.step(work=0.25)
            self.is_stormy = False
            self.settle(lambda: all(producer.done for producer in self.producers.values()))
            if self.has_etcd and self.random.random() < 0.2:
                self.record, self.stray_swaps = None, []
                self.happened["losses of etcd's data"] += 1
                self.settle(lambda: self.record is not None and self.record.in_sync is not None)
            self.check()

    def settle(self, condition):
        for _ in range(_HEALING_STEPS):
            self.step(work=0.0 if not self.replies and not self.happened["faults"] else 0.9)
            if self.is_healthy() and condition():
                return
        raise AssertionError(f"no recovery: {[m.node and m.node.notices() for m in self.machines]}")

    def is_healthy(self) -> bool:
        if not all(machine.is_running for machine in self.machines):
            return False
        nodes = [machine.node for machine in self.machines]
        ends = {machine.service.state.journal.last for machine in self.machines}
        in_sync = all(node.stats()["standby"] == "in_sync" for node in nodes)
        return in_sync and len(ends) == 1 and sum(node.is_primary for node in nodes) == 1

    def step(self, work: float):
        self.now += self.random.uniform(0.02, 0.25)
        if self.now >= self.links_heal_at:
            for machine in self.machines:
                machine.wire.loss, machine.wire.is_slow = 0.0, False
        if self.stray_swaps and self.random.random() < 0.15:
            self.compare_and_swap(
                *self.stray_swaps.pop(self.random.randrange(len(self.stray_swaps)))
            )
        for machine in self.random.sample(self.machines, 2):
            if self.random.random() < work:
                machine.run(lambda machine=machine: self.offer_work(machine.service))
            machine.run()
        if not self.has_etcd and not any(m.is_running and m.node.is_primary for m in self.machines):
            self.promote(self.random.choice(self.machines))
        unguarded = [m for m in self.machines if m.node and m.node.is_primary]
        unguarded = [m for m in unguarded if m.service.gate.confirmed == math.inf]
        assert len(unguarded) < 2, "two nodes would both acknowledge events"

    def offer_work(self, service: Service):
        roll, state = self.random.random(), service.state
        producer = self.random.choice(list(self.producers.values()))
        if roll < 0.85 or not self.is_stormy:
            for seq in range(producer.ack + 1, len(producer.requests) + 1)[
                : self.random.randint(1, 2)
            ]:
                if seq > producer.ack:
                    service.receive(producer, producer.message(seq))
                if service.waiting_events and state.may_overlap and self.random.random() < 0.2:
                    service.flush_ahead()
            service.flush()
        elif state.settings.alerts.silence and not state.is_standby and roll < 0.93:
            state.tick(self.random.uniform(0, 20))
        elif roll > 0.98:  # go back to a model from earlier in the storm
            self.model = self.model or state.engine.model_file()
            change = {"op": "use_model", "token": str(self.now), "part": self.model}
            service.receive("operator", msgpack.packb(change))
        elif state.outputs.last_alert:
            ids = [self.random.randint(1, state.outputs.last_alert)]
            service.receive("nurse", msgpack.packb({"op": "acknowledge", "alerts": ids}))

    def strike(self):
        if not self.has_etcd and not self.is_healthy():
            return
        machine, until = self.random.choice(self.machines), self.now + self.random.uniform(0.1, 4)
        kinds = ["kills", "pauses", "planned switches"]
        if self.has_etcd:
            kinds += ["kills", "cut links", "one-way links", "lossy links", "slow links"]
            kinds += ["full disks", "nodes without etcd", "losses of etcd"]
        kind = self.random.choice(kinds)
        self.happened.update([kind, "faults"])
        if kind == "kills":
            machine.kill()
            machine.down_until = until
        elif kind == "pauses":
            machine.paused_until = until
        elif kind == "planned switches":
            self.promote(machine)
        elif kind == "full disks":
            machine.full_until = until
        elif "etcd" in kind:
            for cut_off in self.machines if kind == "losses of etcd" else [machine]:
                cut_off.no_etcd_until = until + 2
        else:
            self.links_heal_at, machine.wire.is_slow = until, kind == "slow links"
            for end in self.machines if kind in ("cut links", "lossy links") else [machine]:
                end.wire.loss = {"lossy links": 0.4, "slow links": 0.0}.get(kind, 1.0)

    def promote(self, machine: Machine):
        machine.run(lambda: machine.service.receive("operator", msgpack.packb({"op": "promote"})))

    def compare_and_swap(self, old, new):
        if self.record == old:
            self.record = new

    def faulty(self, write, done=None):
        def attempt(owner, *arguments):
            may_crash = self.is_stormy and self.has_etcd
            roll = self.random.random() if may_crash else 1.0
            if self.running and self.now < self.running.full_until:
                raise WriteError("the disk is full")
            if roll < 0.01:
                raise Crash
            write(owner, *arguments)
            if done:
                done(owner, *arguments)
            if roll < 0.02:
                raise Crash

        return attempt

    def note_entry(self, journal: Journal, entry):
        token = self.running.service.state.lineage.token_at(journal.last)
        self.written[token, journal.last] = entry

    def hear(self, address, reply):
        code = reply["ok"] or reply["error"]["code"]
        if address == "operator":
            assert code in (True, "unsafe", "unavailable"), reply
        elif address == "nurse":
            self.acknowledged.update(reply.get("acknowledged", ()))
        elif reply["ok"]:
            answer = reply["known"] if "known" in reply else [reply.get("result")]
            answer = decode_results(reply["batch"]).to_dicts() if "batch" in reply else answer
            assert self.replies.setdefault((address.name, reply["id"]), answer) == answer
            if self.random.random() < 0.8:
                address.hear(reply["id"], reply["epoch"])
        else:
            assert code in RETRYABLE, reply  # above all, it is never `replaced`

    def check(self):
        (primary,) = (m.service.state for m in self.machines if m.node.is_primary)
        engine, alerts, applied = EngineCore(self.settings), [], Counter()
        for number in range(1, primary.journal.last + 1):
            kind, content, _ = self.written.get((primary.lineage.token_at(number), number), "   ")
            if kind == "tick":
                alerts += [alert.reason for alert in engine.guards.tick(content)]
            elif kind == "model":
                engine.use_model(content[0])
                self.happened["changes of model"] += 1
            elif kind == "rearm":
                engine.guards.rearm()
            for plain in content if kind == "events" else [content] * (kind in ("event", "close")):
                name, seq, *_ = plain[-1 if kind == "event" else -2]
                applied[name] += 1
                assert seq == applied[name], "a request was lost, or applied twice"
                if isinstance(request := self.producers[name].requests[seq - 1], str):
                    answer = engine.close(request)
                else:
                    answer = engine.step(request).to_dicts()
                    alerts += [alert["reason"] for result in answer for alert in result["alerts"]]
                assert self.replies[name, seq] == answer
        assert applied == {name: len(own.requests) for name, own in self.producers.items()}
        more = risky_batch(12, entities=12, seed=0)
        expected = engine.step(more).to_dicts()
        for state in (machine.service.state for machine in self.machines):
            stored = state.outputs.alerts(0, 10_000)
            assert stored == primary.outputs.alerts(0, 10_000)
            assert [alert["reason"] for alert in stored] == alerts
            assert {alert["id"] for alert in stored if "acknowledged" in alert} >= self.acknowledged
            for name, producer in self.producers.items():
                assert state.cursors.positions.get(name) == producer.cursor_after(applied[name])
            assert state.models.changes == primary.models.changes
            assert (state.epoch, state.differs) == (primary.epoch, False)
            assert state.engine.step(more).to_dicts() == expected
            assert not (self.has_etcd and list(state.files.folder.glob(f"{seed.SET_ASIDE}*")))


def simulate_pair(number: int) -> Counter:
    """Returns what happened, and how often."""
    with tempfile.TemporaryDirectory() as folder:
        storm = PairStorm(number, Path(folder))
        try:
            storm.run()
        except Exception as error:
            error.add_note(f"in seed {number}")
            raise
    return storm.happened


if __name__ == "__main__":
    logging.disable()
    seeds = range(*map(int, sys.argv[1:]))
    happened = sum(map(simulate_pair, seeds), Counter())
    print(f"{len(seeds)} seeds passed, with", ", ".join(f"{n} {k}" for k, n in happened.items()))
