import subprocess
import time

import pytest


class Started:
    """A command that runs until it is stopped, with all its output in a file."""

    def __init__(self, command, output, **options):
        self._output = output
        with output.open("w") as file:
            words = list(map(str, command))
            self.process = subprocess.Popen(words, stdout=file, stderr=file, **options)

    def text(self):
        return self._output.read_text()

    def wait_until(self, condition):
        deadline = time.monotonic() + 400  # a first start compiles
        while not (found := condition(self.text())):
            assert self.process.poll() is None, self.text()
            assert time.monotonic() < deadline, self.text()
            time.sleep(0.05)
        return found

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*command, **options):
        started.append(Started(command, tmp_path / f"output-{len(started)}.txt", **options))
        return started[-1]

    yield start
    for command in started:
        command.stop()
