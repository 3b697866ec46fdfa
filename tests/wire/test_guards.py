import os
import sys
import time
import uuid

import pytest
import zmq

from streamcat import Client
from streamcat.errors import ServiceError, SettingsError
from streamcat.store.opening import open_state
from streamcat.wire import refits, security
from streamcat.wire.server import Listening, open_server
from tests.support.serving import ANY_PORT, serving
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


def test_an_ipc_path_is_taken_over_only_when_nothing_listens_there(tmp_path):
    given, where = {"count": ["n"]}, {"bind": f"ipc://{tmp_path}/s"}
    for _ in range(2):
        with serving(None, given, where), Client(where["bind"]) as client:
            first = client.stats()["epoch"]
            with pytest.raises(SettingsError, match="is listening"), serving(None, given, where):
                pass
            with Client(where["bind"]) as later:
                assert later.stats()["epoch"] == first
            assert (tmp_path / "s").stat().st_mode & 0o077 == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has abstract sockets")
def test_an_abstract_ipc_name_admits_only_its_owner(monkeypatch):
    def hello(timeout):
        where = {"bind": f"ipc://@streamcat-test-{uuid.uuid4().hex}"}
        with (
            serving(None, {"count": ["n"]}, where),
            Client(where["bind"], timeout=timeout) as client,
        ):
            return client.stats()["position"]

    assert hello(60) == 0
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(ServiceError, match="no result"):
        hello(1)


def test_the_folder_of_allowed_keys_is_no_pattern(tmp_path):
    for name in ("server", "keys[prod]/ward", "keysp/stranger"):
        security.make_keys(tmp_path / name)
    curve = {"key": str(tmp_path / "server.key_secret"), "allow": str(tmp_path / "keys[prod]")}
    with serving(None, {"count": ["n"]}, curve) as server:

        def position(name):
            keys = {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "server.key"}
            with Client(server.service.endpoints["bind"], **keys) as client:
                return client.stats()["position"]

        assert position("keys[prod]/ward") == 0
        with pytest.raises(ServiceError, match="does not allow"):
            position("keysp/stranger")


def test_curve_admits_nobody_while_no_allow_list_answers(tmp_path):
    public, secret = security.make_keys(tmp_path / "server")
    with zmq.Context() as context, context.socket(zmq.PULL) as server:
        security.secure_server(server, secret)
        with context.socket(zmq.PUSH) as client:
            security.ClientKeys(secret, public).connect(client, security.bind(server, ANY_PORT))
            client.send(b"let me in")
            assert not server.poll(500)


def test_refits_follow_the_schedule_and_a_failed_one_keeps_the_last_graph(monkeypatch):
    outcomes = []

    def wait_for(count):
        deadline = time.monotonic() + 200
        while len(outcomes) < count and time.monotonic() < deadline:
            scheduler.poll()
            time.sleep(0.01)
        return outcomes[count - 1]

    with open_state(None, {"categorical": ["x"], "graph": {"every_events": 200}}) as state:
        scheduler = refits.Refits(state, outcomes.append)
        state.load(label_batch("ab" * 99))
        scheduler.poll()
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
