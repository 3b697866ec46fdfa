"""Keys and tokens with roles, the audit trail, TLS, and reloading all of them without a restart."""

import hashlib
import json
import shutil
import signal
import ssl
import subprocess
from contextlib import ExitStack, closing, suppress
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import msgpack
import pytest
import zmq

from streamcat import Client, ServiceError, SettingsError, Subscriber
from streamcat.values.roles import Caller
from streamcat.web.access import Access
from streamcat.wire.protocol import OPERATIONS
from streamcat.wire.refusal import Refusal
from streamcat.wire.rights import check_right
from streamcat.wire.security import ClientKeys, make_keys
from tests.support.processes import ServeProcess
from tests.support.serving import ANY_PORT, eventually, serving

SENDER, READER, OWNER = (letter * 16 for letter in "sro")


@pytest.fixture
def keys(tmp_path):
    """The keywords of a client, for each holder."""
    server_key, _ = make_keys(tmp_path / "service")
    places = {"owner": "", "till": "send", "board": "read"}
    secrets = {name: make_keys(tmp_path / "allow" / at / name)[1] for name, at in places.items()}
    return {name: {"key": secret, "server_key": server_key} for name, secret in secrets.items()}


def audited(state):
    lines = map(json.loads, (state / "audit.jsonl").read_text().splitlines())
    return [(line["who"], line["action"]) for line in lines]


def allowed(*roles):
    found = set()
    for operation in OPERATIONS:
        try:
            check_right(Caller("someone", frozenset(roles)), operation)
            found.add(operation)
        except Refusal:
            pass
    return found


def test_each_role_has_only_its_own_operations():
    assert allowed("send") == {"hello", "cursors", "peek", "forecast", "score", "close"}
    assert not allowed("read") & {"score", "close", "acknowledge", "unacknowledge"}
    assert not allowed("send", "read") & {"forget", "promote", "refit", "use_model", "model"}
    assert (allowed("admin"), allowed()) == (set(OPERATIONS), set())


def test_keys_do_what_their_folder_allows_until_they_are_taken_out(tmp_path, keys):
    listening = {"key": str(tmp_path / "service.key_secret"), "allow": str(tmp_path / "allow")}
    with serving(tmp_path / "state", {"count": ["n"]}, listening | {"push": ANY_PORT}) as server:
        ports = server.service.endpoints
        owner, till, board = (Client(ports["bind"], **own) for own in keys.values())
        with owner, till, board, Subscriber(ports["publish"], "results", **keys["board"]) as feed:
            assert till.score("patient-90210", {"n": 1})["n"] == 1
            assert [row["entity"] for row in board.entities()] == ["patient-90210"]
            for call in (till.stats, lambda: board.score("a", {}), lambda: board.forget("a")):
                with pytest.raises(ServiceError, match="may only"):
                    call()
            assert server.call({"op": "entities"})["entities"]  # the page's, which is no export
            assert owner.forget("patient-90210")

            assert feed.receive(30)
            with Subscriber(ports["publish"], "results", **keys["till"]) as unheard:
                assert unheard.receive(1.5) is None
            with ExitStack() as stack:
                for name in ("board", "till"):
                    push = stack.enter_context(zmq.Context.instance().socket(zmq.PUSH))
                    ClientKeys(**keys[name]).connect(push, ports["push"])
                    with suppress(zmq.Again):  # its handshake may have failed already
                        push.send(msgpack.packb({"entity": name, "n": 1}), zmq.DONTWAIT)
                assert eventually(lambda: owner.state("till"))
            assert owner.state("board") is None

            (tmp_path / "allow/read/board.key").unlink()
            server.defer(server.reload_keys)
            assert eventually(lambda: feed.receive(1.5) is None)
            with pytest.raises(ServiceError, match="no longer allowed"):
                board.stats()

    assert audited(tmp_path / "state") == [("key board", "export"), ("key owner", "forget")]
    trail = (tmp_path / "state/audit.jsonl").read_text()
    assert "90210" not in trail
    assert hashlib.sha256(b"patient-90210").hexdigest()[:16] in trail


def make_certificate(path):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1"
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-out", path, "-keyout", path.with_suffix(".key")]
    subprocess.run([*command.split(), *names, *files], check=True, capture_output=True)


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_tokens_over_tls_and_a_reload_of_rules_tokens_and_certificate(tmp_path):
    certificate, tokens, config = (tmp_path / name for name in ("tls.pem", "tokens", "ward.toml"))
    make_certificate(certificate)
    tokens.write_text(f"{SENDER} send checkout\n\n{READER} read\n{OWNER}\n")
    config.write_text('measure = ["spo2"]\n')
    flags = ["--config", config, "--http", 0, "--http-events", "--http-token-file", tokens]
    flags += ["--http-cert", certificate, "--http-key", certificate.with_suffix(".key")]

    def ask(path, token, body=None):
        trust = ssl.create_default_context(cafile=certificate)
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        with closing(HTTPSConnection(url.netloc, timeout=30, context=trust)) as connection:
            connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read()

    def reload(times):
        service.process.send_signal(signal.SIGHUP)
        assert eventually(lambda: service.log().count('"reloaded"') == times)

    with ServeProcess(tmp_path, *flags) as service, Client(service.endpoint) as client:
        url, event = urlsplit(service.listening()["http"]), {"entity": "bed", "spo2": 80}
        assert url.scheme == "https"
        assert [ask("/events", token, event)[0] for token in (SENDER, READER, OWNER)] == [
            200,
            403,
            200,
        ]
        assert [ask("/metrics", token)[0] for token in (SENDER, READER, "x")] == [403, 200, 401]
        assert len(json.loads(ask("/events", SENDER, [event] * 5000)[1])["results"]) == 5000
        assert ask("/close", SENDER, {"entity": "bed", "op": "forget"})[0] == 400
        assert json.loads(ask("/close", SENDER, {"entity": "bed"})[1])["known"] is True

        config.write_text('measure = ["spo2"]\n[[alerts.limit]]\nchannel = "spo2"\nbelow = 90\n')
        tokens.write_text(f"{READER} send\n")
        make_certificate(certificate)
        reload(1)
        assert ask("/events", SENDER, event)[0] == 401
        result = json.loads(ask("/events", READER, event)[1])["result"]
        assert (result["n"], result["alerts"][0]["kind"]) == (1, "limit")

        config.write_text("[alerts")
        tokens.write_text("short")
        reload(2)
        assert len(client.stats()["notices"]) == 2
        assert json.loads(ask("/events", READER, event | {"entity": 2})[1])["result"]["alerts"]
    assert [action for _, action in audited(service.state)] == ["change settings", *["reload"] * 2]


@pytest.mark.parametrize(
    ("text", "why"),
    [(f"{OWNER} root", "must be among"), (f"{OWNER}\n{OWNER} read", "line 2 .* earlier line")],
)
def test_a_bad_token_file_is_refused_without_quoting_it(tmp_path, text, why):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(SettingsError, match=why) as refusal:
        Access.of("0", str(tmp_path / "tokens"))
    assert OWNER not in str(refusal.value)


def test_a_file_that_is_no_certificate_is_refused(tmp_path):
    (tmp_path / "tls.pem").write_text("nonsense")
    with pytest.raises(SettingsError, match="no PEM certificate"):
        Access.of("0", None, str(tmp_path / "tls.pem"))
