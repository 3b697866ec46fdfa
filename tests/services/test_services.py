import configparser
import csv
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import psutil
import pytest

from streamcat import Client, Engine
from streamcat.cli import bridge, serve
from streamcat.cli.main import _parser
from tests.support.brokers import MOSQUITTO
from tests.support.processes import free_port, streamcat

ROOT = Path(__file__).parents[2]
FREE_PORTS = ("--bind", "tcp://127.0.0.1:*", "--publish", "tcp://127.0.0.1:*", "--http", 0)


def run(start, name, tmp_path, *more, rate=0):
    flags = (*more, "--state", tmp_path / "state", "--rate", rate, *FREE_PORTS)
    service = start(sys.executable, ROOT / "services/run.py", name, *flags)
    line = service.wait_until(lambda text: re.search(r'.*"listening".*\n', text))
    return service, json.loads(line[0])


def test_the_patient_monitor_resumes_after_mllp_and_prints_the_alerts_of_a_replay(start, tmp_path):
    settings = ROOT / "services/patient_monitor/settings.toml"
    replayed = streamcat(
        "replay", ROOT / "replay_data/ward.csv", "--config", settings, "--out", "-"
    )
    results = map(json.loads, replayed.stdout.splitlines())
    reasons = [alert["reason"] for result in results for alert in result["alerts"]]

    service, _ = run(start, "patient_monitor", tmp_path, "--feed", "mllp://:0", rate=2000)
    service.wait_until(lambda text: "alert 3 " in text)
    children = psutil.Process(service.process.pid).children()
    assert service.stop() == 0
    assert len(children) == 4
    assert not any(child.is_running() for child in children)

    service, endpoints = run(start, "patient_monitor", tmp_path)
    assert 0 < endpoints["position"] < 13_824
    service.wait_until(lambda text: "All 13,824 " in text and f"alert {len(reasons)} " in text)
    assert re.findall(r"^alert \d+  .*?  .*?  (.*)$", service.text(), re.MULTILINE) == reasons


@pytest.mark.parametrize("feed", [None, "mqtt"])
def test_the_purchase_scorer_suggests_the_coupons_that_an_engine_would(start, tmp_path, feed):
    if feed and not MOSQUITTO:
        pytest.skip("mosquitto is not installed")
    folder = ROOT / "services/purchase_scorer"
    feeder, consumer = (runpy.run_path(str(folder / f"{n}.py")) for n in ("feeder", "consumer"))
    events = [{"entity": h, "channels": values} for h, values in feeder["purchases"]()]
    assert len(events) == 3292
    results = Engine(
        categorical=["choice"], offers={"choice": ["price", "display", "feature"]}
    ).score_many(events)
    expected = "\n".join(filter(None, map(consumer["coupon"], results)))

    flags = ["--feed", f"mqtt://127.0.0.1:{free_port()}/shop"] if feed else []
    service, _ = run(start, "purchase_scorer", tmp_path, *flags)
    service.wait_until(lambda text: text.count("coupon for") >= 5)
    assert service.stop() == 0
    # It may have subscribed a moment after the first purchases.
    assert "\n".join(re.findall(r"coupon for.*", service.text())) in expected


def test_the_payment_scorer_goes_on_from_history_and_takes_chargebacks(start, tmp_path):
    log = ROOT / "replay_data/payments.csv"
    with log.open() as file:
        frauds = {row["payment"] for row in csv.DictReader(file) if row["fraud"]}
    history = tmp_path / "history.csv"
    history.write_text("".join(log.read_text().splitlines(keepends=True)[:10_001]))
    settings = ("--config", ROOT / "services/payment_scorer/settings.toml")
    streamcat(
        "replay", history, *settings, "--verdict-time=reported", "--state", tmp_path / "state"
    )

    service, endpoints = run(start, "payment_scorer", tmp_path)
    service.wait_until(lambda text: text.count("review p") >= 20)
    reviewed = re.findall(r"^review (p\d+) of card c\d+: ", service.text(), re.MULTILINE)
    assert len(set(reviewed)) == len(reviewed)
    assert len(frauds.intersection(reviewed[:20])) >= 3  # six times what chance would find
    assert min(int(payment[1:]) for payment in reviewed) > 10_000
    with Client(endpoints["bind"]) as client:
        assert client.stats()["rejected"] == 0
        later = (client.decision(payment) for payment in frauds if int(payment[1:]) > 10_000)
        assert any(decision and decision["verdict"] == "yes" for decision in later)


def test_a_service_that_cannot_start_ends_the_launcher(start, tmp_path):
    flags = ("--state", tmp_path / "state", "--http", "nonsense")
    service = start(sys.executable, ROOT / "services/run.py", "purchase_scorer", *flags)
    assert service.process.wait(60) == 2
    assert "HOST:PORT" in service.text()


@pytest.mark.parametrize("path", sorted(ROOT.glob("services/p*/*.service")), ids=lambda p: p.name)
def test_a_unit_runs_its_own_settings(path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(path)
    program, *words = shlex.split(unit["Service"]["ExecStart"])
    args, is_bridge = _parser(words[0]).parse_args(words), path.stem.endswith("bridge")
    assert (Path(program).name, args.run) == ("streamcat", (bridge if is_bridge else serve).run)
    folder = str(Path(args.rejects).parent) if is_bridge else args.state
    assert folder == f"%S/{unit['Service']['StateDirectory']}"
    assert (ROOT / Path(args.config).relative_to("/opt/streamcat")).samefile(
        path.with_name("settings.toml")
    )
