"""Starts one of these services, with its example consumer and its feeder, until Ctrl-C."""

import argparse
import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

HERE = Path(__file__).resolve().parent
SERVE_FLAGS = ("bind", "publish", "http")


def main() -> int:
    args = arguments()
    folder = HERE / args.service
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as running:
        flags = [f"--{name}={value}" for name in SERVE_FLAGS if (value := getattr(args, name))]
        flags += [
            f"--config={folder / 'settings.toml'}",
            f"--state={args.state or folder / 'state'}",
        ]
        service = start(running, "-m", "streamcat", "serve", *flags, stderr=subprocess.PIPE)
        endpoints = await_listening(service)
        if endpoints is None:
            return service.wait()
        print(f"The live page is at {endpoints['http']}", flush=True)

        connect = f"--connect={endpoints['bind']}"
        consumer = start(
            running, folder / "consumer.py", connect, f"--subscribe={endpoints['publish']}"
        )
        rate = [f"--rate={args.rate}"] if args.rate is not None else []
        feeder = start(running, folder / "feeder.py", connect, *rate)
        # The service outlives its feeder, so that the page can still be read.
        while service.poll() is None and consumer.poll() is None and not feeder.poll():
            time.sleep(0.1)
        return 1
    return 0


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("service", choices=sorted(path.parent.name for path in HERE.glob("*/consumer.py")))
    add("--state", metavar="DIR", help="default: state/ in the service's folder")
    add("--rate", type=float, metavar="EVENTS_PER_S", help="the feeder's pace")
    for name in SERVE_FLAGS:
        add(f"--{name}", help="as for `streamcat serve`; default: from settings.toml")
    return parser.parse_args()


def start(running: ExitStack, *words: object, stderr: int | None = None) -> subprocess.Popen[str]:
    """In a session of its own, so that Ctrl-C comes here and the service is the last to stop."""
    command = [sys.executable, *map(str, words)]
    process = subprocess.Popen(command, stderr=stderr, text=True, start_new_session=True)
    running.callback(process.wait)
    running.callback(process.terminate)
    return process


def await_listening(service: subprocess.Popen[str]) -> dict[str, str] | None:
    """Pass the service's log on, and return the line that names its endpoints."""
    for line in service.stderr:
        sys.stderr.write(line)
        if line.startswith("{") and (entry := json.loads(line))["message"] == "listening":
            threading.Thread(
                target=sys.stderr.writelines, args=[service.stderr], daemon=True
            ).start()
            return entry
    return None


if __name__ == "__main__":
    sys.exit(main())
