import time

import pytest

from streamcat.errors import SettingsError
from streamcat.store.durable import open_state
from streamcat.wire import refits
from streamcat.wire.server import Listening, open_server
from tests.support.streams import label_batch


@pytest.mark.parametrize(
    "endpoint", ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://[::]:1"]
)
@pytest.mark.parametrize("role", ["bind", "push", "publish"])
def test_listening_beyond_loopback_takes_keys_or_a_flag(endpoint, role):
    with pytest.raises(SettingsError, match="--insecure"):
        Listening(**{role: endpoint})
    assert Listening(**{role: endpoint}, insecure=True)
    assert Listening(**{role: endpoint}, key="k", allow="clients")


def test_curve_needs_an_allow_list():
    with pytest.raises(SettingsError, match="go together"):
        Listening(key="k")


def test_an_ipc_endpoint_never_replaces_a_file(tmp_path):
    (tmp_path / "notes").write_text("keep")
    listening = Listening(bind=f"ipc://{tmp_path}/notes")
    with (
        open_state(None, {"count": ["n"]}) as state,
        pytest.raises(SettingsError, match="exists"),
        open_server(state, listening),
    ):
        pass
    assert (tmp_path / "notes").read_text() == "keep"


def test_refits_follow_the_schedule_and_a_failed_one_keeps_the_last_graph(monkeypatch):
    outcomes = []

    def wait_for(count):
        deadline = time.monotonic() + 200
        while len(outcomes) < count and time.monotonic() < deadline:
            scheduler.tend()
            time.sleep(0.01)
        return outcomes[count - 1]

    with open_state(None, {"categorical": ["x"], "graph": {"every_events": 200}}) as state:
        scheduler = refits.Refits(state, outcomes.append)
        state.load(label_batch("ab" * 99))
        scheduler.tend()
        assert not scheduler.busy
        state.load(label_batch("ab"))
        first = wait_for(1)["graph"]
        assert (first["added"], first["removed"]) == (
            [{"source": "x", "target": "x", "lag": 1}],
            [],
        )

        monkeypatch.setattr(refits, "refit", lambda *arguments: 1 / 0)
        scheduler.request(None, lambda reply: None)
        assert wait_for(2)["error"]["code"] == "refit_failed"
        assert "last graph stands" in scheduler.failure
        assert state.outputs.graph() == first
