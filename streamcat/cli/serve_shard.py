"""One shard of `streamcat serve --shards`, which the gateway's process starts with `python -m`."""

import argparse
import gc
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from streamcat.cli.json_log import log_as_json
from streamcat.cli.serving import Serving
from streamcat.cli.starting import Part, exit_on_signals, listening_fields, open_page, serve
from streamcat.shards.child import Report, obey
from streamcat.shards.layout import check_present
from streamcat.shards.service import ShardService
from streamcat.store.member import Place
from streamcat.web.access import Access
from streamcat.wire.security import ClientKeys
from streamcat.wire.server import Server

log = logging.getLogger("streamcat.serve")


class Order(NamedTuple):
    """What a shard is started with."""

    args: argparse.Namespace
    serving: Serving
    place: Place
    directory: str  # in which the command was run
    processes: int  # that share this machine's memory
    must_exist: bool
    is_restart: bool
    has_page: bool


class _ShardPart(Part):
    service = ShardService

    def __init__(self, order: Order, report: Callable[[Report], None]) -> None:
        self._order, self._report = order, report
        self.place, self.processes = order.place, order.processes

    def given(self, args: argparse.Namespace) -> dict[str, Any]:
        """A restart keeps the stored settings, whose rules may have been reloaded meanwhile."""
        return {} if self._order.is_restart else super().given(args)

    def attach(
        self, server: Server, serving: Serving, access: Access | None, stack: ExitStack
    ) -> None:
        assert isinstance(server.service, ShardService)
        page = None
        if self._order.has_page:
            from streamcat.web.sharded import ShardViews

            page = open_page(server, serving, None, stack, views_type=ShardViews).views.for_gateway
        else:
            open_page(server, serving, None, stack)
        server.service.attach(server, own_keys(serving), page)

    def announce(self, server: Server) -> None:
        fields, settings = listening_fields(server), server.service.state.settings.to_dict()
        log.info("shard listening", extra={"fields": fields | {"process": os.getpid()}})
        endpoints = dict(server.service.endpoints)
        self._report(Report(endpoints, settings, fields["position"], fields["entities"]))


def own_keys(serving: Serving) -> ClientKeys:
    """The parts of a service know each other by the service's own key."""
    return ClientKeys(serving.key, serving.key)


def _serve(
    order: Order, report: Callable[[Report], None], let_signals_in: Callable[[], None]
) -> None:
    gc.set_threshold(50_000)
    log_as_json(shard=order.place.shard)
    exit_on_signals()
    let_signals_in()
    with suppress(OSError):  # another node of a cluster may lack it
        os.chdir(order.directory)
    if order.must_exist and not order.serving.follow:
        check_present(Path(order.serving.state).parent, order.place)
    if order.is_restart:
        order.args.from_model = None
    serve(order.args, order.serving, _ShardPart(order, report))


if __name__ == "__main__":
    obey(_serve)
