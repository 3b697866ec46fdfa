"""Writes the fixture of a new format version: `python -m tests.store.make_fixture`."""

import dataclasses
import json
import shutil
import tempfile
from pathlib import Path

from streamcat import Engine
from streamcat.engine.core import EngineCore
from streamcat.engine.graph import refit
from streamcat.engine.snapshot import FORMAT_VERSION
from streamcat.store.opening import open_state
from streamcat.store.producers import Stamp, Submission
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


if __name__ == "__main__":
    fixture = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    fixture.mkdir()  # fails if this format already has its fixture
    write_mixed(fixture)
    write_everything(fixture)
    write_payments(fixture)
