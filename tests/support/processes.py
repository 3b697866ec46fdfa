"""The `streamcat` command in processes of its own."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "streamcat"]


def streamcat(*arguments, check=True, **options) -> subprocess.CompletedProcess:
    """Run a command to its end."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def free_port() -> int:
    """A loopback port that nothing is listening on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Process:
    """A command that logs `listening` and runs until it is stopped. `arguments` may be changed."""

    def __init__(self, log: Path, command: list, *arguments, **options):
        self._log, self._command = log, [*COMMAND, *command]
        self.arguments, self._options = list(map(str, arguments)), options
        self.process = None

    def start(self, wait=True):
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*self._command, *self.arguments], stderr=log, **self._options
            )
        deadline = time.monotonic() + 400
        while wait and not self.listening():
            assert self.process.poll() is None, self.log()
            assert time.monotonic() < deadline, self.log()
            time.sleep(0.02)
        return self

    def listening(self) -> dict | None:
        """The log line that names the endpoints, once it is there."""
        lines = [line for line in self.log().splitlines(True) if line.endswith("}\n")]
        return next((json.loads(line) for line in lines if '"listening"' in line), None)

    def log(self) -> str:
        return self._log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self) -> int:
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()


class ServeProcess(Process):
    """`streamcat serve` on a loopback port, with its state and log in `folder`."""

    def __init__(self, folder: Path, *arguments, **options):
        self.state, self.endpoint = folder / "state", f"tcp://127.0.0.1:{free_port()}"
        command = ["serve", "--state", self.state, "--bind", self.endpoint]
        super().__init__(folder / "serve.log", command, *arguments, **options)
