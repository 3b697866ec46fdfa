"""`streamcat serve`: score live events."""

import argparse
import dataclasses
import gc
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamcat.cli import options
from streamcat.cli.compiling import compile_for
from streamcat.cli.engine_options import add_change_argument, add_engine_arguments, engine_options
from streamcat.cli.json_log import log_as_json
from streamcat.engine.warm_up import warm_up
from streamcat.errors import SettingsError
from streamcat.store.opening import open_state
from streamcat.values.checks import check_choice, from_table
from streamcat.wire.server import Listening, Server, open_server

log = logging.getLogger("streamcat.serve")


@dataclass(frozen=True, kw_only=True)
class Serving(Listening):
    """The `[serve]` table of the settings file."""

    state: str = "streamcat-state"
    http: str | None = None
    http_token_file: str | None = None
    http_acknowledge: bool = False
    http_events: bool = False
    workers: int | None = None
    ray: str | None = None
    max_entities: int | None = None
    memory: str | None = None

    def __post_init__(self) -> None:
        for name in (
            "bind",
            "push",
            "publish",
            "key",
            "allow",
            "state",
            "http",
            "http_token_file",
            "ray",
        ):
            if not isinstance(getattr(self, name), str | None):
                raise SettingsError(f"serve.{name} must be text in quotes")
        check_choice("serve.http_acknowledge", self.http_acknowledge, (True, False))
        check_choice("serve.http_events", self.http_events, (True, False))
        if self.http_events and not self.http:
            raise SettingsError("--http-events needs --http, which says where to listen")
        super().__post_init__()


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("service").add_argument
    add("--state", metavar="DIR", help=f"where the state is kept (default {Serving.state})")
    add_change_argument(add)
    add("--bind", metavar="ENDPOINT", help=f"for requests (default {Serving.bind})")
    add("--publish", metavar="ENDPOINT", help="for subscribers to results, alerts and graphs")
    add("--push", metavar="ENDPOINT", help="for devices that send events and wait for no reply")
    add("--http", metavar="HOST:PORT", help="for the live page, /healthz and /metrics")
    add(
        "--http-acknowledge",
        action="store_true",
        default=None,
        help="let the page acknowledge alerts",
    )
    add("--http-events", action="store_true", default=None, help="take JSON at POST /events")
    add(
        "--checkpoint-seconds",
        type=float,
        metavar="S",
        help=f"at most this long between checkpoints (default {Serving.checkpoint_seconds:g})",
    )
    add = parser.add_argument_group("beyond this machine").add_argument
    add("--key", metavar="FILE.key_secret", help="the service's CURVE key")
    add("--allow", metavar="DIR", help="the public keys of the clients that may connect")
    add("--insecure", action="store_true", default=None, help="listen there without CURVE")
    add("--http-token-file", metavar="FILE", help="holds the token that --http then requires")
    options.add_settings_arguments(parser)
    add_engine_arguments(parser)


def run(args: argparse.Namespace) -> None:
    log_as_json()
    for number in (signal.SIGTERM, signal.SIGINT):  # until there is anything to drain
        signal.signal(number, lambda *_: sys.exit(0))
    with start(args) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: server.stop())
        server.run()
    log.info("stopped")


@contextmanager
def start(args: argparse.Namespace) -> Iterator[Server]:
    """A server that is recovered, compiled and bound, and needs only to be run."""
    flags = {item.name: getattr(args, item.name) for item in dataclasses.fields(Serving)}
    table = options.config_table(args, "serve") | {k: v for k, v in flags.items() if v is not None}
    serving = from_table(Serving, table, "serve.")
    if serving.http:
        from streamcat.web.live import Access, open_live

        access = Access.of(serving.http, serving.http_token_file)

    with ExitStack() as stack:
        resources = engine_options(
            serving.workers, serving.ray, serving.max_entities, serving.memory
        )
        given = options.given_settings(args)
        if args.change_settings:
            resources["change_settings"] = lambda note: log.warning("%s", note)
        state = stack.enter_context(open_state(Path(serving.state), given, **resources))
        compile_for([state.settings], memory=serving.memory)
        warm_up(state.settings)
        server = stack.enter_context(open_server(state, serving))
        endpoints = server.service.endpoints
        page_file = Path(serving.state, "page.bin")
        if serving.http:
            kept: Any = {"file": page_file, "epoch": state.epoch.id}
            if serving.http_events:
                from streamcat.wire.posted import Posted

                kept["scorer"] = Posted(server)
            live = stack.enter_context(
                open_live(
                    access,
                    state.settings,
                    server.call,
                    state.budget.page,
                    engine=lambda: state.engine,
                    may_acknowledge=serving.http_acknowledge,
                    **kept,
                )
            )
            server.service.observers.append(live)
            endpoints["http"] = live.url
        else:  # nothing would erase a forgotten entity from it
            for path in (page_file, page_file.with_suffix(".tmp")):
                path.unlink(missing_ok=True)

        # Both shorten the pauses that other work causes in scoring.
        gc.freeze()
        sys.setswitchinterval(0.0005)
        counts = {"position": state.engine.position, "entities": state.engine.entities.total}
        about = {"epoch": state.epoch.id, "memory": state.budget.total}
        log.info("listening", extra={"fields": endpoints | counts | about})
        yield server
