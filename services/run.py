"""Starts one of these services, with its example consumer and its feeder, until Ctrl-C.

With --feed, the events come through `streamcat bridge`, from the service's gateway.
"""

import argparse
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

HERE = Path(__file__).resolve().parent
SERVE_FLAGS = ("bind", "publish", "http")


def main() -> int:
    args = arguments()
    folder = HERE / args.service
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as running:
        flags = [f"--{name}={value}" for name in SERVE_FLAGS if (value := getattr(args, name))]
        config, state = folder / "settings.toml", args.state or folder / "state"
        if args.feed == "":
            args.feed = tomllib.loads(config.read_text())["bridge"]["source"]
        helpers = start_broker(running, args.feed or "")
        service = start_streamcat(
            running, "serve", f"--config={config}", f"--state={state}", *flags
        )
        endpoints = await_listening(service)
        if endpoints is None:
            return service.wait()
        print(f"The live page is at {endpoints['http']}", flush=True)

        connect = f"--connect={endpoints['bind']}"
        subscribe = f"--subscribe={endpoints['publish']}"
        helpers.append(start(running, sys.executable, folder / "consumer.py", connect, subscribe))
        sender = [folder / "feeder.py"]
        if args.feed:
            rejects = f"--rejects={Path(state, 'rejects.jsonl')}"
            bridge = start_streamcat(
                running, "bridge", args.feed, f"--config={config}", connect, rejects
            )
            if (listening := await_listening(bridge)) is None:
                return bridge.wait()
            helpers.append(bridge)
            sender = [folder / "gateway.py", listening["source"]]
        rate = [f"--rate={args.rate}"] if args.rate is not None else []
        feeder = start(running, sys.executable, *sender, connect, *rate)
        # The service outlives its feeder, so that the page can still be read.
        while all(own.poll() is None for own in (service, *helpers)) and not feeder.poll():
            time.sleep(0.1)
        return 1
    return 0


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("service", choices=sorted(path.parent.name for path in HERE.glob("*/consumer.py")))
    add("--state", metavar="DIR", help="default: state/ in the service's folder")
    add("--rate", type=float, metavar="EVENTS_PER_S", help="the feeder's pace")
    add("--feed", nargs="?", const="", metavar="SOURCE", help="default: from settings.toml")
    for name in SERVE_FLAGS:
        add(f"--{name}", help="as for `streamcat serve`; default: from settings.toml")
    args = parser.parse_args()
    if args.feed is not None and not (HERE / args.service / "gateway.py").exists():
        parser.error(f"{args.service} has no gateway to feed a bridge; leave out --feed")
    return args


def start(running: ExitStack, *words: object, stderr: int | None = None) -> subprocess.Popen[str]:
    """In a session of its own, so that Ctrl-C comes here and the service is the last to stop."""
    command = list(map(str, words))
    process = subprocess.Popen(command, stderr=stderr, text=True, start_new_session=True)
    running.callback(process.wait)
    running.callback(process.terminate)
    return process


def start_streamcat(running: ExitStack, *words: object) -> subprocess.Popen[str]:
    """A command whose log is for `await_listening`."""
    return start(running, sys.executable, "-m", "streamcat", *words, stderr=subprocess.PIPE)


def start_broker(running: ExitStack, feed: str) -> list[subprocess.Popen[str]]:
    """A mosquitto of its own, if the feed names a port of 127.0.0.1 where no broker is."""
    place = urlsplit(feed)
    if (place.scheme, place.hostname) != ("mqtt", "127.0.0.1"):
        return []
    port = place.port or 1883
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) == 0:
            return []
    program = shutil.which("mosquitto", path=f"{os.environ.get('PATH')}:/usr/sbin:/usr/local/sbin")
    if program is None:
        sys.exit(f"No broker is at 127.0.0.1:{port}: install mosquitto, or name yours with --feed.")
    config = Path(running.enter_context(tempfile.TemporaryDirectory()), "mosquitto.conf")
    config.write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
        "max_queued_messages 100000\nlog_type error\n"
    )
    return [start(running, program, "-c", config)]


def await_listening(service: subprocess.Popen[str]) -> dict[str, str] | None:
    """Pass a command's log on, and return the line that names its endpoints."""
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
