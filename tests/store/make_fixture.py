"""Writes the fixture of a new format version: `python -m tests.store.make_fixture`."""

import dataclasses
import json
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import msgpack

from streamcat import Engine
from streamcat.engine.codec import pack
from streamcat.engine.core import EngineCore
from streamcat.engine.graph import refit
from streamcat.engine.snapshot import FORMAT_VERSION
from streamcat.shards.layout import folder_of, write_layout
from streamcat.store.cursors import Progress
from streamcat.store.entries import Exchange, Learn, Parcel, ShardAlerts
from streamcat.store.member import Place
from streamcat.store.opening import open_state
from streamcat.store.producers import Stamp, Submission
from streamcat.values.events import batch_from_events
from streamcat.wire.routes import shard_of
from tests.support.everything import EVERYTHING, everything
from tests.support.shop import PAYMENTS, payments
from tests.support.streams import MIXED, mixed_batch

STORED_PAYMENTS = 6500


def write_mixed(folder: Path) -> None:
    """The kinds of channel that every format has."""
    settings = dataclasses.replace(MIXED, particles=16, window=32)
    events = mixed_batch(420, entities=4)
    with open_state(folder / "state", settings.to_dict()) as state:
        (reply,) = state.commit([Submission(events[:8], [], [], Stamp("p", 1, 0, 7))])
        state.load(events[8:400])
        graph = state.add_graph(refit(state.engine.queries.retained(), settings.graph).to_dict())
        state.checkpoint()
        alerts = state.outputs.alerts(0, 1000)
        entities = {
            name: state.engine.queries.describe(name) for name in sorted(events.entity.values)
        }
        later = events[400:]
        later = later[later.entity.codes == later.entity.codes[0]]
        state.commit([Submission(later, [], [], Stamp("p", 2, 0, 8))])  # only in the journal

    engine = EngineCore(settings)
    engine.step(events[:400])
    (folder / "saved.streamcat").write_bytes(engine.snapshot())
    expected = {
        "settings": settings.to_dict(),
        "entities": entities,
        "journal": later.entity.tolist(),
        "reply": reply.results.to_dicts(),
        "alerts": alerts,
        "graph": graph,
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def write_everything(folder: Path) -> None:
    """All the rest, as an archive, since the tables of context are mostly zeros."""
    events = everything(710)
    with tempfile.TemporaryDirectory() as scratch:
        with open_state(Path(scratch, "state"), EVERYTHING.to_dict()) as state:
            state.load(events[:690])
            (reply,) = state.commit([Submission(events[690:700], [], [], Stamp("p", 1, 0, 7))])
            state.acknowledge([1], {"by": "desk", "time": 1e9})
            state.checkpoint()
            state.commit([Submission(events[700:], [], [], Stamp("p", 2, 0, 8))])
            state.acknowledge([2], {"by": "desk", "time": 1e9})
            state.close_episode("e0")
            expected = {
                "entities": {f"e{i}": state.engine.queries.describe(f"e{i}") for i in range(6)},
                "reply": reply.results.to_dicts(),
                "alerts": state.outputs.alerts(0, 2),
                "outcomes": state.engine.queries.risk_summary()["outcomes"],
            }
        Path(scratch, "expected.json").write_text(json.dumps(expected) + "\n")
        shutil.make_archive(str(folder / "everything"), "zip", scratch)


def write_payments(folder: Path) -> None:
    """A risk of single events, with trees and waiting events: as an engine, and as a model file."""
    engine, events = Engine(**PAYMENTS), payments(STORED_PAYMENTS + 200, per_day=300)
    engine.score_many(events[:STORED_PAYMENTS])
    engine.save(folder / "payments.streamcat")
    engine.save_model(folder / "payments.model")
    frozen = Engine.from_model(folder / "payments.model", frozen=True)
    expected = {
        "decision": engine.decision(f"t{STORED_PAYMENTS - 1}"),
        "following": [r["risk"]["p"] for r in engine.score_many(events[STORED_PAYMENTS:])],
        "frozen": [result["risk"]["p"] for result in frozen.score_many(events[:200])],
        "model": frozen.risk()["model"],
    }
    assert frozen.risk()["trees"]
    (folder / "payments.json").write_text(json.dumps(expected) + "\n")


def write_shards(folder: Path) -> None:
    """Two shards of payments in the middle of an exchange, and a gateway that owes a parcel."""
    events, expected = payments(3000, per_day=300), {}
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        *shards, gateway = (
            stack.enter_context(
                open_state(folder_of(Path(scratch), k), PAYMENTS, place=Place(k, 2))
            )
            for k in (0, 1, None)
        )
        for start in range(0, len(events), 500):
            for k, shard in enumerate(shards):
                own = [e for e in events[start : start + 500] if shard_of(e["entity"], 2) == k]
                shard.commit([Submission(batch_from_events(own, shard.settings.inputs)[0], [], [])])
                shard.write(Exchange(None))
                if start < 2500:
                    member = shard.member
                    shards[0].write(Learn(k, "epoch", pack(member.sealed)))
                    known = member.sealed.number, member.heard, member.model_ids
                    shard.write(Exchange(pack(shards[0].member.bulletin(k, *known))))
            for shard in shards if start == 1500 else ():
                shard.checkpoint()
        gateway.write(Parcel(msgpack.packb({"events": events[:1]}), None, Progress({"a": 1}, [])))
        gateway.checkpoint()
        gateway.write(ShardAlerts(1, "epoch", 3, shards[1].outputs.alerts(0, 3)))
        write_layout(Path(scratch), 2)
        expected["shards"] = [[s.position, s.member.model_ids, s.member.heard] for s in shards]
        expected["alerts"] = gateway.outputs.alerts(0, 3)
        stack.close()
        Path(scratch, "expected.json").write_text(json.dumps(expected) + "\n")
        shutil.make_archive(str(folder / "shards"), "zip", scratch)


if __name__ == "__main__":
    fixture = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    fixture.mkdir()  # fails if this format already has its fixture
    write_mixed(fixture)
    write_everything(fixture)
    write_payments(fixture)
    write_shards(fixture)
