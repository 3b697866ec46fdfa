"""What `streamcat bridge` refuses, how it stops, and its file of rejects."""

import json
import logging
import sys
from unittest import mock

import pytest

from streamcat.cli import bridge
from streamcat.cli.main import main
from streamcat.feeds import rejects
from streamcat.feeds.rejects import Reject, RejectsFile
from tests.support.brokers import Webhook
from tests.support.processes import Process, free_port
from tests.support.serving import eventually


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    """The message with which a command ends. `HERE` is a port that nothing listens on."""
    monkeypatch.chdir(tmp_path)
    place = f"127.0.0.1:{free_port()}"

    def refusal(words, config=""):
        (tmp_path / "a.toml").write_text(config)
        flags = [
            f"--connect=tcp://{place}",
            "--config=a.toml",
            *words.replace("HERE", place).split(),
        ]
        with (
            mock.patch.object(bridge, "log_as_json"),
            mock.patch("signal.signal"),
            mock.patch("gc.freeze"),
        ):
            assert main(["bridge", *flags]) == 2
        return capsys.readouterr().err

    return refusal


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("", "name a SOURCE"),
        ("kafak://HERE/in", "did you mean 'kafka'"),
        ("kafka://HERE", "needs a topic"),
        ("kafka://127.0.0.1:99999/in", "needs HOST:PORT"),
        ("kafka://me@HERE/in", "needs --password-file"),
        ("kafka://me@HERE/in --password-file absent", "cannot read the secret in absent"),
        ("kafkas://HERE/in --tls-ca a.toml", "cannot load --tls-ca"),
        ("kafka://HERE/in --results kafka://HERE/in", "would come back in"),
        ("mqtt://me:s3cret@HERE/in", "holds credentials"),
        ("mqtt://me:s3cret/x@HERE/in", "needs HOST:PORT"),
        ("mqtt://HERE/a/#/b", "# can only be the last"),
        ("mqtt://HERE/bed{entity}", "each as a whole level"),
        ("mqtt://HERE/+/a --alerts mqtt://HERE/out/{entity}", "would come back in"),
        ("mqtt://HERE/in --results mqtt://HERE/out/#", "cannot have the level '#'"),
        ("mqtt://HERE/in --group g", "--group goes with a kafka://"),
        ("mqtt://HERE/in --tls-ca ca.pem", "--tls-ca goes with"),
        ("mllp://:0 --http 9464", "--http needs HOST:PORT"),
        ("mllps://:0", "give --tls-cert"),
        ("mllp://:0 --results http://HERE/s3cret", "--results must begin with kafka://"),
        ("mllp://:0 --rejects absent/file", "cannot write to absent/file"),
        ("--alerts http://me:s3cret@HERE/", "holds credentials"),
    ],
)
def test_bad_usage_is_named_and_no_secret_is(refusal, words, told):
    message = refusal(words)
    assert told in message
    assert "s3cret" not in message


@pytest.mark.parametrize(
    ("config", "told"),
    [
        ("[bridge]\nresult = 'x'", "did you mean 'results'"),
        ("[bridge]\nalerts = [3]", "bridge.alerts must be text"),
        ("[bridge.kafka]\nenable.auto.commit = true", "cannot set enable.auto.commit"),
        ("[bridge.kafka]\nnonsense = 1", 'No such configuration property: "nonsense"'),
    ],
)
def test_bad_settings_are_named(refusal, config, told):
    assert told in refusal("kafka://HERE/in", config)


@pytest.mark.parametrize(("kind", "library"), [("kafka", "confluent_kafka"), ("mqtt", "paho")])
def test_a_missing_library_names_the_extra(refusal, kind, library):
    with mock.patch.dict(sys.modules):
        for name in list(sys.modules):
            if name.startswith((f"streamcat.feeds.{kind}", library)):
                del sys.modules[name]
        sys.modules[library] = None
        assert "pip install 'streamcat[feeds]'" in refusal(f"{kind}://HERE/in")


def test_sigterm_ends_a_bridge_whose_webhook_hangs_and_loses_no_alert(site):
    with Webhook(None) as hook:
        command = ["bridge", "--connect", site.endpoint, "--alerts", hook.url]
        with Process(site.folder / "bridge.log", command, cwd=site.folder) as process:
            site.client.score("a", {"rhythm": "VT"})
            assert eventually(lambda: hook.requests)
            assert process.stop() == 0
        with site.bridge("--alerts", hook.url):
            pass
    assert [alert["entity"] for alert in hook.taken] == ["a"]


def test_the_rejects_file_is_bounded_and_survives_a_torn_line_and_a_bad_disk(tmp_path, caplog):
    path = tmp_path / "rejects.jsonl"
    path.write_text('{"torn')
    file, reject = RejectsFile(str(path)), Reject("here", "why", b"\x1b[2J\n")
    with mock.patch.object(rejects, "_MAX_BYTES", 50):
        file.add([reject])
        assert json.loads(path.read_text().splitlines()[1])["message"] == "\x1b[2J\n"
        for _ in range(3):
            file.add([reject])
    assert sorted(own.name for own in tmp_path.iterdir()) == ["rejects.jsonl", "rejects.jsonl.1"]
    with caplog.at_level(logging.WARNING):
        RejectsFile("/dev/full").add([reject])
    assert "is being lost" in caplog.text


def test_forget_blanks_out_the_rejects_that_mention_an_entity(tmp_path, capsys):
    path = tmp_path / "rejects.jsonl"
    file, hl7 = RejectsFile(str(path)), b"PID|||p17^^^SOUTH\rOBX|1|NM|hr||secret"
    file.add([Reject("here", "'secret' is no number", hl7, "hr"), Reject("here", "secret", hl7)])
    path.rename(f"{path}.1")
    others = [Reject("there", "why", b'{"entity": "p170"}'), Reject("there", "why", b"xp17")]
    file.add([Reject("ward/p17/hr", "why", b"secret"), *others, Reject("a", "b", b"\xff p17")])
    assert not main(["bridge", "--forget", "p17@SOUTH", "--rejects", str(path)])
    assert capsys.readouterr().out.count("Blanked out 2 lines") == 2
    file.add([Reject("later", "why", b"new")])
    lines = [json.loads(line) for own in sorted(tmp_path.iterdir()) for line in own.open()]
    assert [line.get("message") for line in lines if line] == ['{"entity": "p170"}', "xp17", "new"]
