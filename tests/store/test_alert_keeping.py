"""What becomes of stored alerts: through a flood, unanswered, acknowledged, and in a backup."""

import pytest

from streamcat import Client
from streamcat.store import checkpoints, outputs
from streamcat.store.copies import backup
from streamcat.store.opening import open_state
from streamcat.store.producers import Submission
from tests.support.serving import eventually, serving

LIMITS = [{"channel": "x", "label": name, "severity": name} for name in ("medium", "critical")]
GIVEN = {"categorical": ["x"], "alerts": {"limit": LIMITS}}
NOTE = {"time": 1.0, "by": "Ann"}


def send(state, label, *names):
    batch = state.engine.reader.batch(list(names), [0.0] * len(names), [[label]] * len(names))
    state.commit([Submission(batch, [], [])])


@pytest.mark.parametrize("saved_first", [False, True])
def test_a_flood_cannot_evict_an_open_critical_alert(tmp_path, monkeypatch, saved_first):
    for module in (checkpoints, outputs):
        monkeypatch.setattr(module, "MAX_ALERTS", 50)
    with open_state(tmp_path, GIVEN) as state:
        send(state, "critical", "open", "seen", "undone")
        state.acknowledge([2, 3], NOTE)
        assert state.acknowledge([1, 3], None) == [3]
        if saved_first:
            state.checkpoint()
        send(state, "medium", *map(str, range(400)))
        state.checkpoint()
    with open_state(tmp_path, {}) as state:
        assert [a["id"] for a in state.outputs.alerts(0, 999)] == [1, 3, *range(354, 404)]
        assert state.acknowledge([1, 2], NOTE) == [1]
        state.checkpoint()
        assert state.outputs.alerts(0, 1)[0]["entity"] == "undone"


def test_an_alert_that_nobody_acknowledges_goes_out_again(tmp_path):
    def repeats(state, minutes):
        for _ in range(minutes):
            state.tick(60.0)
        return [(a["entity"], a["escalated"]) for a in state.outputs.alerts(4, 99)]

    given = GIVEN | {"alerts": {"limit": LIMITS, "escalate": {"critical": "5m"}}}
    with open_state(tmp_path, given) as state:
        state.tick(None)
        send(state, "critical", "ignored", "seen", "seen late")
        send(state, "medium", "mild")
        state.acknowledge([2], NOTE)
        assert repeats(state, 5) == []
        state.checkpoint()
        assert repeats(state, 1) == [("ignored", 1), ("seen late", 1)]
        assert state.acknowledge([6], NOTE) == [6]  # the copy stands for its original
        before = state.outputs.alerts(0, 99)
        assert [a["id"] for a in before if "acknowledged" in a] == [2, 3, 6]
        assert [a["original"] for a in before[4:]] == [1, 3]
    with open_state(tmp_path, {}) as state:
        assert state.outputs.alerts(0, 99) == before
        assert repeats(state, 60)[2:] == [("ignored", 2), ("ignored", 3)]
        assert not state.outputs.escalation.has_work(state.outputs.last_alert)
        state.acknowledge([2], None)
        assert repeats(state, 5)[4:] == [("seen", 1)]


def test_a_service_escalates_by_its_own_clock():
    given = GIVEN | {"alerts": {"limit": LIMITS, "escalate": {"critical": "0.2s"}}}
    with serving(None, given) as server, Client(server.service.endpoints["bind"]) as client:
        client.score("a", {"x": "critical"}, 1.9e9)
        assert eventually(lambda: client.alerts(after=1))
        assert client.alerts(after=1)[0].keys() >= {"escalated", "original", "raised"}


def test_an_episode_in_a_restored_backup_alerts_again_and_a_restart_repeats_nothing(tmp_path):
    def alerts_of(folder):
        with serving(folder, GIVEN) as server, Client(server.service.endpoints["bind"]) as client:
            return [len(client.score("bed", {"x": "critical"})["alerts"]) for _ in range(2)]

    assert alerts_of(tmp_path / "state") == [1, 0]
    backup(tmp_path / "state", tmp_path / "copy")
    assert alerts_of(tmp_path / "state") == [0, 0]
    assert alerts_of(tmp_path / "copy") == [1, 0]
    assert alerts_of(tmp_path / "copy") == [0, 0]
