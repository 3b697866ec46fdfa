"""A service and its bridges in threads of the test's process, and the brokers that all share."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from streamcat import Client
from streamcat.cli.bridge import build
from streamcat.cli.main import _parser
from tests.support.brokers import MOSQUITTO, MockKafka, Mosquitto
from tests.support.processes import free_port
from tests.support.serving import eventually, serving

SETTINGS = {
    "categorical": ["rhythm"],
    "covariates": ["hr"],
    "alerts": {"limit": [{"channel": "rhythm", "label": "VT"}]},
    "graph": {"every_events": 0},
}


class Site:
    """A service that keeps its endpoint through restarts."""

    def __init__(self, folder):
        self.folder, self.state = folder, folder / "state"
        self.endpoint, self._running = f"tcp://127.0.0.1:{free_port()}", ExitStack()
        self.rejects_file = folder / "rejects.jsonl"

    def start(self, settings=SETTINGS, **options):
        self.stop()
        listening = {"bind": self.endpoint}
        self.server = self._running.enter_context(
            serving(self.state, settings, listening, **options)
        )
        self.client = self._running.enter_context(Client(self.endpoint, timeout=400))

    def stop(self):
        self._running.close()

    def build(self, *flags, config=""):
        (self.folder / "bridge.toml").write_text(config)
        own = ["--connect", self.endpoint, "--rejects", self.rejects_file]
        own += ["--config", self.folder / "bridge.toml"]
        return build(_parser("bridge").parse_args(["bridge", *map(str, [*own, *flags])]))

    @contextmanager
    def bridge(self, *flags, config=""):
        bridge = self.build(*flags, config=config)
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(bridge.run)
            try:
                assert eventually(lambda: bridge.started.is_set() or running.done())
                if running.done():
                    running.result()
                yield bridge
            finally:
                bridge.stop()
                running.result()

    def position(self):
        return self.client.stats()["position"]

    def reaches(self, position):
        """Whether exactly so many events have counted, once there are as many."""
        eventually(lambda: self.position() >= position, 200)  # the first may compile
        return self.position() == position

    def rejects(self):
        lines = self.rejects_file.read_text().splitlines() if self.rejects_file.exists() else []
        return list(map(json.loads, lines))


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    site.start()
    yield site
    site.stop()


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """A folder with `NAME.pem` and `NAME.key`, each signed by itself and for 127.0.0.1."""
    folder = tmp_path_factory.mktemp("certificates")
    for name in ("server", "client"):
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
        about = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -days 2"
        files = ["-out", f"{name}.pem", "-keyout", f"{name}.key"]
        subprocess.run(
            [*request.split(), *about.split(), *files], cwd=folder, check=True, capture_output=True
        )
    return folder


@pytest.fixture
def mosquitto(tmp_path):
    """Starts one, with more lines of configuration."""
    if not MOSQUITTO:
        pytest.skip("mosquitto is not installed")
    with ExitStack() as stack:
        yield lambda *lines: stack.enter_context(Mosquitto(tmp_path, *lines))


@pytest.fixture
def kafka():
    with MockKafka() as broker:
        for topic in ("in", "out", "alerts"):
            broker.create(topic)
        yield broker
