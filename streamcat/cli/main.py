"""Picks the subcommand, and turns errors into a message and an exit code."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from streamcat.errors import StreamcatError
from streamcat.text import printable_lines

# Each is a module of this package with `configure(parser)` and `run(args)`.
COMMANDS = {
    "demo": "see streamcat at work on the bundled logs",
    "init": "look at a log and write a settings file for it",
    "replay": "score a log event by event and summarise the forecasts",
    "evaluate": "replay a log, and say how good the risks and forecasts were, with intervals",
    "serve": "score live events over ZeroMQ",
    "send": "feed a log to a running service",
    "bridge": "feed a service from Kafka, MQTT or MLLP, and pass its alerts on",
    "fit": "fit the latent VAR model to each entity of a log",
    "regimes": "find the regimes of a count channel",
    "graph": "find which channels help to predict which",
    "simulate": "write a simulated log and its known truth",
    "model": "save a model, describe one, or have a service change to one",
    "export": "write each entity's last time, concern, risk and forecasts",
    "backup": "copy the state of a service, running or not",
    "restore": "rebuild a state from a backup and the archive, up to a time",
    "promote": "have a standby take over as the primary",
    "forget": "erase an entity from a running service",
    "compile": "compile for this machine now, so that the first start is quick",
    "keys": "make a CURVE key pair",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    # Importing numba makes a great many objects and no garbage; collecting would slow the start.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    argv = list(sys.argv[1:] if argv is None else argv)
    args = _parser(argv[0] if argv else "").parse_args(argv)
    if "streamcat.kernels.numba_internals" in sys.modules:
        sys.modules["streamcat.kernels.numba_internals"].on_first_compile(_say_compiling)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has all it wants. Python would flush again at exit, so point stdout away.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (StreamcatError, OSError) as error:
        print(f"streamcat: {printable_lines(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _say_compiling() -> None:
    message = "compiling for this machine, which can take a minute; later starts are quick"
    print(f"streamcat: {message}", file=sys.stderr, flush=True)


def _parser(chosen: str) -> argparse.ArgumentParser:
    import streamcat

    parser = argparse.ArgumentParser(
        prog="streamcat",
        description="Surprise, forecasts, regimes and risks for events, as they arrive.",
    )
    parser.add_argument("--version", action="version", version=streamcat.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:  # importing only this one keeps every start quick
            module = importlib.import_module(f"streamcat.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser
