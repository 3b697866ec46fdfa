"""`streamcat serve`: score live events."""

import argparse
import dataclasses
import gc
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from streamcat.cli import options
from streamcat.cli.compiling import compile_for
from streamcat.cli.engine_options import add_engine_arguments, engine_options
from streamcat.cli.first_model import start_from_model
from streamcat.cli.json_log import log_as_json
from streamcat.cli.pairing import Pairing, leave_pair
from streamcat.cli.reloading import Reloading
from streamcat.cli.serving import Serving, add_serving_arguments, serving_from
from streamcat.engine.warm_up import warm_up
from streamcat.store import archive
from streamcat.store.expiry import Expiry
from streamcat.store.opening import open_state
from streamcat.values.durations import read_duration
from streamcat.web.access import Access
from streamcat.wire.server import Server, open_server

log = logging.getLogger("streamcat.serve")


def configure(parser: argparse.ArgumentParser) -> None:
    add_serving_arguments(parser)
    options.add_settings_arguments(parser)
    add_engine_arguments(parser)


def run(args: argparse.Namespace) -> None:
    log_as_json()
    _exit_on_signals()
    serving: Serving | None = serving_from(args)
    while serving:
        serving = _serve_once(args, serving)
        gc.unfreeze()
        gc.collect()
    log.info("stopped")


def _exit_on_signals() -> None:
    """For as long as there is nothing to drain or to reload."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


def _serve_once(args: argparse.Namespace, serving: Serving) -> Serving | None:
    """Serve until stopped. If the state must be opened anew instead, returns how to go on."""
    with start(args, serving) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: server.stop())
        signal.signal(signal.SIGHUP, lambda *_: server.defer(server.reload))
        server.run()
    _exit_on_signals()
    if not server.must_reopen or server.is_stopping:
        return None
    bound: dict[str, Any] = dict(server.service.endpoints)  # so that a wildcard keeps its port
    if "http" in bound:
        bound["http"] = urlsplit(bound["http"]).netloc
    return dataclasses.replace(serving, **bound)


@contextmanager
def start(args: argparse.Namespace, serving: Serving | None = None) -> Iterator[Server]:
    """A server that is recovered, compiled and bound, and needs only to be run.

    It keeps nothing outside itself and its `serving.state`, so several can run side by side.
    """
    serving = serving or serving_from(args)
    access = None
    if serving.http:
        access = Access.of(
            serving.http, serving.http_token_file, serving.http_cert, serving.http_key
        )
    with ExitStack() as stack:
        folder, given = Path(serving.state), options.given_settings(args)
        resources = engine_options(
            serving.workers, serving.ray, serving.max_entities, serving.memory
        )
        resources["readers"] = [archive.READER] if serving.archive else []
        if serving.is_paired:
            pairing = Pairing(args, serving, given, stack)
            state = pairing.open_state(resources)
        else:
            if args.change_settings:
                resources["change_settings"] = lambda note: log.warning("%s", note)
            state = stack.enter_context(open_state(folder, given, **resources))
            leave_pair(folder)
            start_from_model(args, state)
        compile_for([state.settings], memory=serving.memory)
        warm_up(state.settings)

        server = stack.enter_context(open_server(state, serving))
        server.reload = Reloading(args, server, access)
        upkeep = server.service.upkeep
        if serving.archive:
            age = read_duration("serve.archive_age", serving.archive_age)
            upkeep.archive = stack.enter_context(
                archive.open_archive(Path(serving.archive), age, state)
            )
        if serving.expire is not None:
            upkeep.expiry = Expiry(state, read_duration("serve.expire", serving.expire))
        _open_page(server, serving, access, stack)

        # Both shorten the pauses that other work causes in scoring.
        gc.freeze()
        sys.setswitchinterval(0.0005)
        if serving.is_paired:
            pairing.join(server)
        if not server.must_reopen:
            _log_listening(server)
        yield server


def _open_page(server: Server, serving: Serving, access: Access | None, stack: ExitStack) -> None:
    state, file = server.service.state, Path(serving.state, "page.bin")
    if access is None:  # nothing would erase a forgotten entity from the page's file
        for path in (file, file.with_suffix(".tmp")):
            path.unlink(missing_ok=True)
        return

    from streamcat.web.decisions import decision_route
    from streamcat.web.live import open_live
    from streamcat.web.posting import posts_for
    from streamcat.wire.posted import Posted

    live = stack.enter_context(
        open_live(
            access,
            state.settings,
            server.call,
            state.budget.page,
            file=file,
            epoch=state.epoch.id,
            engine=lambda: state.engine,
            may_acknowledge=serving.http_acknowledge,
            routes={"/decision": decision_route(server.call)},
            posts=posts_for(Posted(server)) if serving.http_events else None,
        )
    )
    server.service.observers.append(live)
    server.service.endpoints["http"] = live.url


def _log_listening(server: Server) -> None:
    service, state = server.service, server.service.state
    fields = {
        **service.endpoints,
        "position": state.engine.position,
        "entities": state.engine.entities.total,
        "epoch": state.epoch.id,
        "memory": state.budget.total,
        "role": "standby" if service.gate.is_standby else "primary",
    }
    log.info("listening", extra={"fields": fields})
