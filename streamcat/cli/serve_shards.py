"""`streamcat serve --shards N`: this process is the gateway, and keeps the shards running."""

import argparse
import dataclasses
import logging
import os
import signal
import socket
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from streamcat.cli import options
from streamcat.cli.compiling import compile_for
from streamcat.cli.serve_shard import Order, own_keys
from streamcat.cli.serving import Serving
from streamcat.cli.starting import Part, access_of, listening_fields, open_page, serve
from streamcat.cluster.extra import importing_ray
from streamcat.engine.settings import Settings
from streamcat.gateway.service import Gateway
from streamcat.shards.child import Child, Report
from streamcat.shards.layout import check_shards, folder_of, write_layout
from streamcat.shards.supervisor import Running, Supervisor
from streamcat.sharing.parties import PARTIES_NOTICE
from streamcat.store.directory import holds_state
from streamcat.store.durable import Durable
from streamcat.store.member import Place
from streamcat.web.access import Access
from streamcat.wire.routes import endpoint_of_shard, with_host
from streamcat.wire.server import Server

_MODULE = "streamcat.cli.serve_shard"
_GATEWAYS_ALONE = ("push", "http", "http_token_file", "http_cert", "http_key")

log = logging.getLogger("streamcat.serve")


def serve_in_shards(args: argparse.Namespace, serving: Serving) -> None:
    """Serve until a signal says to stop."""
    assert serving.shards
    state, shards = Path(serving.state), serving.shards
    is_stored, settings = (
        check_shards(state, shards),
        Settings.from_dict(options.given_settings(args)),
    )
    if serving.http:
        access_of(serving)  # so that a mistake in it shows before any shard is started
    if not (settings.is_empty or serving.ray):  # once here, and not in every shard at the same time
        compile_for([settings], memory=serving.memory)
    with ExitStack() as stack:
        if serving.follow or not settings.is_empty:
            state.mkdir(mode=0o700, parents=True, exist_ok=True)
        supervisor = stack.enter_context(closing(_supervisor(args, serving, is_stored, stack)))
        first = supervisor.wait(needs_all=not is_stored)
        if first.settings.get("parties") and shards > 1:
            log.warning("%s", PARTIES_NOTICE)
        if not is_stored:
            write_layout(state, shards)
        own_args = argparse.Namespace(**vars(args) | {"change_settings": True, "from_model": None})
        alone: dict[str, Any] = dict.fromkeys(("shards", "workers", "ray", "expire"))
        own = dataclasses.replace(serving, **alone, **_places(serving, None))
        serve(own_args, own, _GatewayPart(supervisor, own))


class _GatewayPart(Part):
    service = Gateway

    def __init__(self, supervisor: Supervisor, serving: Serving) -> None:
        self._supervisor, self._serving = supervisor, serving
        self.place, self.processes = Place(None, len(supervisor.reports)), len(supervisor.reports)

    def given(self, args: argparse.Namespace) -> dict[str, Any]:
        """The shards', which have judged the user's. Once it serves, it follows the learner's."""
        serving, is_bare = self._serving, Settings.from_dict(options.given_settings(args)).is_empty
        if serving.is_paired and (holds_state(Path(serving.state)) or (serving.follow and is_bare)):
            return {}
        return next(filter(None, self._supervisor.reports)).settings

    def prepare(self, state: Durable, serving: Serving) -> None:
        """It scores nothing."""

    def attach(
        self, server: Server, serving: Serving, access: Access | None, stack: ExitStack
    ) -> None:
        assert isinstance(server.service, Gateway)
        server.service.attach(server, self._supervisor, own_keys(serving))
        stack.callback(server.service.close)
        if access:
            from streamcat.web.sharded import ShardedViews

            open_page(server, serving, access, stack, views_type=ShardedViews)

    def reload(self) -> None:
        self._supervisor.signal(signal.SIGHUP)

    def announce(self, server: Server) -> None:
        reports = list(filter(None, self._supervisor.reports))
        fields = listening_fields(server) | {
            "shards": len(self._supervisor.reports),
            "position": sum(report.position for report in reports),
            "entities": sum(report.entities for report in reports),
        }
        log.info("listening", extra={"fields": fields})


def _supervisor(
    args: argparse.Namespace, serving: Serving, is_stored: bool, stack: ExitStack
) -> Supervisor:
    shards, placement, host = serving.shards or 1, None, "127.0.0.1"
    if serving.ray:
        with importing_ray():
            from streamcat.shards.placement import Placement
        placement = stack.enter_context(closing(Placement(serving.ray)))
        host = placement.own_host

    def start(shard: int, last: Report | None) -> Running:
        must_exist, own = is_stored or last is not None, _serving_of(serving, shard)

        def order_for(node: str | None) -> Order:
            at = {
                n: with_host(getattr(own, n), node)
                for n in ("bind", "publish")
                if node and getattr(own, n)
            }
            placed = dataclasses.replace(own, **at)  # type: ignore[arg-type]
            sharing = 1 if placement else shards
            place, has_page = Place(shard, shards), bool(serving.http)
            return Order(
                args, placed, place, os.getcwd(), sharing, must_exist, bool(last), has_page
            )

        if placement is None:
            return Child(_MODULE, order_for(None))
        return placement.start(shard, Path(own.state), not must_exist, _MODULE, order_for)

    return Supervisor(
        shards,
        start,
        f"tcp://{host}:0",
        f"tcp://{socket.getfqdn() if serving.is_paired else host}:0",
    )


def _serving_of(serving: Serving, shard: int) -> Serving:
    """A shard has its own counterpart of each place and endpoint."""
    named = {name: getattr(serving, name) for name in ("bind", "publish", "replicate", "follow")}
    own: dict[str, Any] = {name: at and endpoint_of_shard(at, shard) for name, at in named.items()}
    own |= dict.fromkeys((*_GATEWAYS_ALONE, "shards", "ray")) | _places(serving, shard)
    return dataclasses.replace(serving, **own, http_events=False)


def _places(serving: Serving, shard: int | None) -> dict[str, Any]:
    """The state, the archive and the key in etcd of a shard, or of the gateway."""
    state = folder_of(Path(serving.state).absolute(), shard)
    members = [url.strip().rstrip("/") for url in (serving.etcd or "").split(",") if url]
    name = max((url.split("/", 3)[3:] for url in members), default=[]) or ["default"]
    return {
        "state": str(state),
        "archive": serving.archive and str(folder_of(Path(serving.archive).absolute(), shard)),
        "etcd": ",".join("/".join([*url.split("/")[:3], *name, state.name]) for url in members)
        or None,
    }
