"""A primary and a standby as real processes, and an etcd for them, all on loopback."""

import json
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from streamcat import Client, ServiceError
from tests.support.processes import ServeProcess, free_port
from tests.support.serving import eventually

WHY_NO_ETCD = None if shutil.which("etcd") else "etcd is not installed: `make test` tries to"


def http_status(url: str) -> int | None:
    """The status of a GET, or None if nothing answers."""
    try:
        with build_opener(ProxyHandler({})).open(url, timeout=10) as response:
            return response.status
    except HTTPError as error:
        return error.code
    except OSError:
        return None


class EtcdProcess:
    """One member. Every address is named, since etcd's defaults follow the host's interfaces."""

    def __init__(self, folder: Path):
        self.data, self._log = folder / "etcd", folder / "etcd.log"
        self.url, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._command = [
            *("etcd", "--name", "only", "--data-dir", str(self.data)),
            *("--listen-client-urls", self.url, "--advertise-client-urls", self.url),
            *("--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers),
            *("--initial-cluster", f"only={peers}"),
        ]

    def start(self):
        with self._log.open("w") as log:
            variables = {"PATH": str(Path(shutil.which("etcd")).parent)}  # no proxy, no ETCD_*
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, env=variables)
        assert eventually(lambda: http_status(f"{self.url}/health") == 200), self._log.read_text()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()


class PairNode(ServeProcess):
    """`streamcat serve` with its own folder, and with fixed ports for the pair and subscribers."""

    def __init__(self, folder: Path, *arguments):
        folder.mkdir()
        self.replicate, self.publish = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
        super().__init__(folder, "--publish", self.publish, *arguments)

    def stats(self, **keys) -> dict:
        """Its `stats`, which are empty while it does not answer."""
        try:
            with Client(self.endpoint, timeout=2, **keys) as client:
                return client.stats()
        except ServiceError:
            return {}

    def is_now(self, role: str, standby: str | None = "in_sync", **keys) -> bool:
        """Whether it comes to have this role, and this word for the standby."""

        def has_it():
            stats = self.stats(**keys)
            return (stats.get("role"), stats.get("standby")) == (role, standby)

        return eventually(has_it, 120)

    def audit(self) -> list[dict]:
        return list(map(json.loads, (self.state / "audit.jsonl").read_text().splitlines()))

    def __exit__(self, *exception):
        if self.process:
            self.kill()


@contextmanager
def running_pair(folder: Path, *flags, etcd: str | None = None, **keys):
    """Yields a primary and a standby that is in sync. `flags` go to both; `keys` to `Client`."""
    flags = (*flags, *(("--etcd", etcd) if etcd else ()))
    first, second = PairNode(folder / "first", *flags), PairNode(folder / "second", *flags)
    first.arguments += ["--replicate", first.replicate]
    second.arguments += ["--follow", first.replicate]
    with ExitStack() as stack:
        for node in (first, second):
            stack.push(node)
            node.start(wait=False)
        assert second.is_now("standby", **keys), first.log() + second.log()
        yield first, second
