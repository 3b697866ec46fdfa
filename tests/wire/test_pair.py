"""A primary and a standby as an operator runs them: real processes, sockets, signals and etcd."""

import json
import shlex
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path
from string import Template

import pytest

from streamcat import Client, Engine, ServiceError, SettingsError, Subscriber
from streamcat.cli.main import _parser
from streamcat.cli.serving import Serving, serving_from
from streamcat.wire.security import make_keys
from tests.support.failover_storm import fail_over_under_load
from tests.support.pairs import WHY_NO_ETCD, EtcdProcess, PairNode, http_status, running_pair
from tests.support.processes import streamcat
from tests.support.serving import eventually

needs_etcd = pytest.mark.skipif(bool(WHY_NO_ETCD), reason=str(WHY_NO_ETCD))

QUICK = ("--failover-seconds", 2)
WARD = """
measure = ["spo2"]
[alerts]
limit = [{channel = "spo2", below = 90}]
"""


@pytest.fixture
def ward(tmp_path):
    (tmp_path / "ward.toml").write_text(WARD)
    return "--config", tmp_path / "ward.toml", *QUICK


def reading(number, entity="bed"):
    return {"entity": entity, "time": 1.7e9 + 60 * number, "channels": {"spo2": 95 + number % 4}}


def health(node):
    return http_status(node.listening()["http"] + "healthz")


def bytes_in(*folders):
    files = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return b"".join(path.read_bytes() for path in files)


def promote(node, *flags):
    return streamcat("promote", "--connect", node.endpoint, *flags, check=False)


@needs_etcd
def test_results_through_real_failovers_equal_a_replays(tmp_path):
    assert len(fail_over_under_load(tmp_path, failovers=2, failover_seconds=2)) == 2


def test_a_planned_switch_carries_everything_over_and_forget_reaches_both(tmp_path, ward):
    with (
        running_pair(tmp_path, *ward, "--http", "0") as (first, second),
        Client(f"{first.endpoint},{second.endpoint}") as client,
        Subscriber([first.publish, second.publish], "alerts") as feed,
    ):
        assert (health(first), health(second)) == (200, 503)
        client.score_many([reading(0, "patient-90210"), reading(0)])
        client.score("bed", {"spo2": 80})
        assert client.acknowledge(1, by="nurse") == [1]
        epoch = client.epoch
        with Client(second.endpoint, timeout=0.5) as lone, pytest.raises(ServiceError) as refusal:
            lone.score("bed", {"spo2": 97})
        assert "standby" in str(refusal.value)

        (tmp_path / "ward.toml").write_text(WARD.replace("90}", '90}, {channel="spo2", above=99}'))
        first.process.send_signal(signal.SIGHUP)
        assert eventually(lambda: '"reloaded"' in first.log())

        assert "now the primary" in promote(second).stdout
        assert first.is_now("standby")
        assert eventually(lambda: (health(first), health(second)) == (503, 200))
        assert "seeded" not in first.log()
        assert client.score("bed", {"spo2": 80})["alerts"] == []  # its episode is still open
        assert client.alerts()[0]["acknowledged"]["by"] == "nurse"
        assert next(message for message in feed if message["upto"] >= 1)
        assert client.score("other", {"spo2": 100})["alerts"][0]["kind"] == "limit"
        heard = next(message for message in feed if message["upto"] >= 2)
        assert (heard["replaced"], client.epoch) == (False, epoch)
        assert second.audit()[-1]["action"] == "promote"

        assert b"patient-90210" in bytes_in(first.state)
        told = streamcat("forget", "patient-90210", "--connect", second.endpoint).stdout
        assert "standby" not in told
        assert b"patient-90210" not in bytes_in(first.state, second.state)
        first.kill()
        assert "standby" in streamcat("forget", "bed", "--connect", second.endpoint).stdout


def test_a_silence_runs_on_through_a_switch_and_a_switch_can_change_the_channels(tmp_path):
    config = tmp_path / "ward.toml"
    config.write_text('measure = ["spo2"]\n[alerts]\nsilence = "1h"\n')
    with (
        running_pair(tmp_path, "--config", config, "--http", 0, *QUICK) as (first, second),
        Client([first.endpoint, second.endpoint]) as client,
    ):
        client.score_many([reading(0, "quiet"), *map(reading, range(40))])
        assert promote(second).returncode == 0
        client.score_many(map(reading, range(40, 65)))
        assert [a["entity"] for a in client.alerts() if a["kind"] == "silence"] == ["quiet"]

        assert first.stop() == 0
        first.arguments += ["--change-settings", "--count", "alarms", "--measure", "spo2"]
        first.start()
        assert promote(first).returncode == 0
        assert "alarms" in client.score("bed", {"alarms": 1}, reading(65)["time"])["channels"]
        assert first.is_now("primary")
        with Client(second.endpoint) as standby:
            assert eventually(lambda: standby.state("bed") == client.state("bed"))


def test_without_etcd_an_operator_decides_and_is_told_what_is_unsafe(tmp_path, ward):
    with running_pair(tmp_path, *ward) as (first, second), Client(first.endpoint) as client:
        client.score_many([reading(0)])
        second.kill()
        client.score_many([reading(1)])  # after a wait, and only on the first node
        assert eventually(lambda: "going on without the standby" in first.log())
        assert "No standby could take over" in client.stats()["notices"][0]
        first.kill()
        second.start()
        refused = promote(second)
        assert (refused.returncode, "--force" in refused.stderr) == (2, True)
        assert promote(second, "--force").returncode == 0

        first.start()
        assert first.is_now("standby")
        assert first.stats()["position"] == 1
        (aside,) = first.state.glob("set-aside-*")
        assert str(aside) in first.stats()["notices"][0]
        assert json.loads(streamcat("export", "--state", aside).stdout)["n"] == 2

        second.kill()
        assert promote(first).returncode == 0


def test_a_standby_is_not_overwritten_by_a_primary_that_lost_its_disk(tmp_path, ward):
    with running_pair(tmp_path, *ward) as (first, second):
        with Client(first.endpoint) as client:
            client.score_many(map(reading, range(5)))
        first.kill()
        shutil.rmtree(first.state)
        first.start()
        assert eventually(lambda: first.stats().get("role") == "standby")
        assert promote(second).returncode == 0
        assert first.is_now("standby")
        assert first.stats()["position"] == second.stats()["position"] == 5


@needs_etcd
def test_nodes_with_like_flags_elect_one_and_outlast_etcd_under_curve(tmp_path, ward):
    public, secret = make_keys(tmp_path / "service")
    keys = {"key": make_keys(tmp_path / "allowed" / "client")[1], "server_key": public}
    with ExitStack() as stack:
        etcd = stack.enter_context(EtcdProcess(tmp_path))
        flags = (
            *ward,
            "--etcd",
            f"{etcd.url}/ward",
            "--key",
            secret,
            "--allow",
            tmp_path / "allowed",
        )
        nodes = [stack.push(PairNode(tmp_path / name, *flags)) for name in "ab"]
        for node, other in (nodes, nodes[::-1]):
            node.arguments += ["--replicate", node.replicate, "--follow", other.replicate]
            node.start(wait=False)
        assert eventually(
            lambda: all(n.stats(**keys).get("standby") == "in_sync" for n in nodes), 120
        )
        primary, standby = sorted(nodes, key=lambda node: node.stats(**keys)["role"])
        client = stack.enter_context(Client([node.endpoint for node in nodes], **keys))

        etcd.kill()
        assert client.score_many([reading(0)])[0]["n"] == 1
        assert eventually(lambda: "No role can change" in str(client.stats()["notices"]))
        standby.kill()
        with pytest.raises(TimeoutError):  # nobody may say that it alone has the event
            client.score("bed", {"spo2": 96}, reading(1)["time"], deadline_ms=3000)
        assert eventually(lambda: primary.stats(**keys)["stalled"])
        etcd.start()
        results = client.score_many([reading(2)])
        expected = Engine(measure=["spo2"]).score_many(map(reading, range(3)))
        assert results == expected[2:]


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        ({"replicate": "tcp://192.0.2.1:7473"}, "--key and --allow"),
        ({"follow": "tcp://192.0.2.1:7473"}, "--key and --allow"),
        ({"etcd": "http://127.0.0.1:2379"}, "needs --replicate or --follow"),
        ({"etcd": "127.0.0.1:2379", "follow": "ipc://a"}, "such as http://"),
        ({"etcd": "http://192.0.2.1:2379", "follow": "ipc://a"}, "use https"),
    ],
)
def test_unsafe_flags_are_refused(flags, why):
    """Nothing is bound or connected here."""
    with pytest.raises(SettingsError, match=why):
        Serving(**flags)


def test_the_unit_of_the_deployment_has_sound_flags():
    folder = Path(__file__).parents[2] / "services/standby"
    lines = (folder / "pair.env").read_text().splitlines()
    variables = dict(line.split("=") for line in lines if "=" in line)
    unit = (folder / "streamcat-pair.service").read_text().replace("\\\n", " ")
    command = Template(unit.partition("ExecStart=")[2].partition("\n")[0]).substitute(variables)
    words = shlex.split(command.replace("/opt/streamcat", str(folder.parents[1])))[1:]
    serving = serving_from(_parser("serve").parse_args(words))
    assert None not in (serving.replicate, serving.follow, serving.etcd, serving.key)
