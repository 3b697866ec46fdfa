"""Stores simulated state the way that a user of a release would, for later releases to open.

Run it from a checkout of the release: `python -m tests.store.pin_release FILE.zip`. It uses only
the public interface, so it can be copied into the checkout of a release that lacks it.
"""

import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

from streamcat import Client, Engine, Settings
from tests.support.everything import EVERYTHING, everything
from tests.support.processes import ServeProcess
from tests.support.streams import as_events

STORED, FOLLOWING = 900, 30  # events before the state is stored, and after it is opened again
ENTITIES = [f"e{i}" for i in range(6)]
SETTINGS_FILE = """
categorical = ["brand"]
count = ["calls"]
measure = ["weight"]
basket = ["item"]
covariates = ["tier"]
timing = true
particles = 16
window = 32
bins = {pulse = [60, 100]}
valid = {weight = [20, 300]}
offers = {brand = ["price"]}
risk = {outcome = "leaves", horizon = "1h"}
alerts = {risk_per_1000 = 50, silence = "1h", limit = [{channel = "pulse", above = 115}]}
"""


def events_with_a_horizon() -> list[dict]:
    return as_events(everything(STORED + FOLLOWING))


def events_with_verdicts() -> list[dict]:
    """Stays of three events each, whose last one says whether the patient died."""
    events = []
    for i in range(STORED + FOLLOWING):
        stay, lactate = i // 3, 1.0 + (i // 3 * 7 % 10) / 2 + i % 3 / 10
        verdict = {"died": lactate + stay % 3 > 5} if i % 3 == 2 else {}
        events.append({"entity": f"s{stay}", "channels": {"lactate": lactate, **verdict}})
    return events


def pin_engines(folder: Path) -> dict:
    events, verdicts = events_with_a_horizon(), events_with_verdicts()
    engine, by_verdict = Engine(EVERYTHING), Engine(Settings(measure=["lactate"], risk="died"))
    engine.score_many(events[:STORED])
    by_verdict.score_many(verdicts[:STORED])
    engine.save(folder / "saved.streamcat")
    pickled = {"settings": EVERYTHING, "engine": engine, "by_verdict": by_verdict}
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickled))
    return {
        "entities": {name: engine.state(name) for name in ENTITIES},
        "risk": engine.risk(),
        "following": engine.score_many(events[STORED:]),
        "following_by_verdict": by_verdict.score_many(verdicts[STORED:]),
    }


def pin_service(folder: Path, killed: bool) -> dict:
    """The killed service leaves every kind of entry in its journal."""
    events = events_with_a_horizon()
    with tempfile.TemporaryDirectory() as scratch:
        config = Path(scratch, "settings.toml")
        config.write_text(SETTINGS_FILE)
        with ServeProcess(Path(scratch), "--config", config) as service:
            with Client(service.endpoint) as client:
                client.score_many(events[: STORED - 20])
            service.stop()
            service.start()
            with Client(service.endpoint) as client:
                client.score_many(events[STORED - 20 : STORED - 5])
                for event in events[STORED - 5 : STORED]:
                    client.score(event["entity"], event["channels"], event["time"])
                client.acknowledge(1, by="desk")
                client.close("e0")
                expected = {
                    "entities": {name: client.state(name) for name in ENTITIES},
                    "alerts": client.alerts(0, 20),
                    "graph": client.refit(),
                }
            service.kill() if killed else service.stop()
            shutil.copytree(service.state, folder)
    return expected


if __name__ == "__main__":
    archive = Path(sys.argv[1])
    assert not archive.exists(), "a release's fixture is never rewritten"
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        expected = pin_engines(root)
        expected |= {end: pin_service(root / end, end == "killed") for end in ("stopped", "killed")}
        (root / "expected.json").write_text(json.dumps(expected) + "\n")
        shutil.make_archive(str(archive.with_suffix("")), "zip", root)
