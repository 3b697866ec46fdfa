"""Starting a service and running it: a lone one, a shard, or the gateway of shards."""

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
from streamcat.cli.engine_options import engine_options
from streamcat.cli.first_model import start_from_model
from streamcat.cli.pairing import Pairing, leave_pair
from streamcat.cli.reloading import Reloading
from streamcat.cli.serving import Serving, serving_from
from streamcat.engine.warm_up import warm_up
from streamcat.store import archive
from streamcat.store.durable import Durable
from streamcat.store.expiry import Expiry
from streamcat.store.member import Place
from streamcat.store.opening import open_state, refuse_part
from streamcat.values.durations import read_duration
from streamcat.web.access import Access
from streamcat.wire.server import Server, open_server
from streamcat.wire.service import Service

log = logging.getLogger("streamcat.serve")


class Part:
    """What differs between the kinds of service. This is the lone one, without shards."""

    place: Place | None = None
    service: type[Service] = Service
    processes = 1  # that share this machine's memory

    def given(self, args: argparse.Namespace) -> dict[str, Any]:
        """The settings that the state is to have."""
        return options.given_settings(args)

    def prepare(self, state: Durable, serving: Serving) -> None:
        """Get ready to score."""
        compile_for([state.settings], memory=serving.memory)
        warm_up(state.settings)

    def attach(
        self, server: Server, serving: Serving, access: Access | None, stack: ExitStack
    ) -> None:
        """Add whatever else the server needs."""
        open_page(server, serving, access, stack)

    def reload(self) -> None:
        """Do anything else that SIGHUP asks for."""

    def announce(self, server: Server) -> None:
        """Say that the service listens."""
        log.info("listening", extra={"fields": listening_fields(server)})


def exit_on_signals() -> None:
    """For as long as there is nothing to drain or to reload."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


def serve(args: argparse.Namespace, serving: Serving, part: Part) -> None:
    """Serve until a signal says to stop."""
    going_on: Serving | None = serving
    while going_on:
        going_on = _serve_once(args, going_on, part)
        gc.unfreeze()
        gc.collect()


def _serve_once(args: argparse.Namespace, serving: Serving, part: Part) -> Serving | None:
    """Serve until stopped. If the state must be opened anew instead, returns how to go on."""

    def reload() -> None:
        server.reload()
        part.reload()

    with start(args, serving, part) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: server.stop())
        signal.signal(signal.SIGHUP, lambda *_: server.defer(reload))
        if not server.must_reopen:
            part.announce(server)
        server.run()
    exit_on_signals()
    if not server.must_reopen or server.is_stopping:
        return None
    bound: dict[str, Any] = dict(server.service.endpoints)  # so that a wildcard keeps its port
    if "http" in bound:
        bound["http"] = urlsplit(bound["http"]).netloc
    return dataclasses.replace(serving, **bound)


@contextmanager
def start(
    args: argparse.Namespace, serving: Serving | None = None, part: Part | None = None
) -> Iterator[Server]:
    """A server that is recovered, compiled and bound, and needs only to be run.

    It keeps nothing outside itself and its `serving.state`, so several can run side by side.
    """
    serving, part, access = serving or serving_from(args), part or Part(), None
    if serving.http:
        access = access_of(serving)
    with ExitStack() as stack:
        folder, given = Path(serving.state), part.given(args)
        resources = engine_options(
            serving.workers, serving.ray, serving.max_entities, serving.memory
        )
        resources["budget"] = resources["budget"].for_each(part.processes)
        resources |= {"readers": [archive.READER] if serving.archive else [], "place": part.place}
        if serving.is_paired:
            pairing = Pairing(args, serving, given, stack)
            state = pairing.open_state(resources)
        else:
            if args.change_settings:
                resources["change_settings"] = lambda note: log.warning("%s", note)
            state = stack.enter_context(open_state(folder, given, **resources))
        if not part.place:
            refuse_part(state)
        if not serving.is_paired:
            leave_pair(folder)
            start_from_model(args, state)
        part.prepare(state, serving)

        server = stack.enter_context(open_server(state, serving, part.service))
        server.reload = Reloading(args, server, access)
        upkeep = server.service.upkeep
        if serving.archive:
            age = read_duration("serve.archive_age", serving.archive_age)
            upkeep.archive = stack.enter_context(
                archive.open_archive(Path(serving.archive), age, state)
            )
        if serving.expire is not None:
            upkeep.expiry = Expiry(state, read_duration("serve.expire", serving.expire))
        part.attach(server, serving, access, stack)

        # Both shorten the pauses that other work causes in scoring.
        gc.freeze()
        sys.setswitchinterval(0.0005)
        if serving.is_paired:
            pairing.join(server)
        yield server


def access_of(serving: Serving) -> Access:
    """Who may use `--http`, which must be given."""
    assert serving.http
    return Access.of(serving.http, serving.http_token_file, serving.http_cert, serving.http_key)


def open_page(
    server: Server, serving: Serving, access: Access | None, stack: ExitStack, **how: Any
) -> Any:
    """Keep the live page, and return its `Live`. `how` goes to `open_live`.

    With `how`, the page is kept even without `access`, as a shard's is for its gateway.
    """
    state, file = server.service.state, Path(serving.state, "page.bin")
    if not (access or how):  # nothing would erase a forgotten entity from the page's file
        for path in (file, file.with_suffix(".tmp")):
            path.unlink(missing_ok=True)
        return None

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
            **how,
        )
    )
    server.service.observers.append(live)
    if access:
        server.service.endpoints["http"] = live.url
    return live


def listening_fields(server: Server) -> dict[str, Any]:
    """What the log says of a service that has begun to listen."""
    service, state = server.service, server.service.state
    return {
        **service.endpoints,
        "position": state.engine.position,
        "entities": state.engine.entities.total,
        "epoch": state.epoch.id,
        "memory": state.budget.total,
        "role": "standby" if service.gate.is_standby else "primary",
    }
