"""Starting a service as a node of a pair."""

import argparse
import logging
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from streamcat.cli.compiling import compile_for
from streamcat.cli.first_model import start_from_model
from streamcat.cli.serving import Serving
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError
from streamcat.store.directory import holds_state
from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError
from streamcat.store.opening import change_to, open_state
from streamcat.store.seed import has_seed
from streamcat.store.stored_settings import reconcile, what_differs
from streamcat.wire.pair import identity
from streamcat.wire.pair.etcd import Etcd
from streamcat.wire.pair.link import open_link
from streamcat.wire.pair.node import Node
from streamcat.wire.pair.seat import Seat
from streamcat.wire.pair.seeding import seed_empty_directory
from streamcat.wire.server import Server
from streamcat.wire.ticks import Ticks

log = logging.getLogger("streamcat.serve")


class Pairing:
    """Call `open_state`, and `join` once the server is built.

    Only a primary may change a state, so the `given` settings wait until this node leads. They
    apply when it goes on as the primary that it was, and after a takeover only with
    `--change-settings`.
    """

    def __init__(
        self, args: argparse.Namespace, serving: Serving, given: Mapping[str, Any], stack: ExitStack
    ) -> None:
        self._args, self._serving, self._given = args, serving, given
        self._may_change = bool(args.change_settings)
        self._folder, self._stack = Path(serving.state), stack
        self._link = stack.enter_context(
            open_link(serving.replicate, serving.follow, serving.key, serving.insecure)
        )
        self._etcd = stack.enter_context(closing(Etcd(serving.etcd))) if serving.etcd else None

    def open_state(self, resources: dict[str, Any]) -> Durable:
        """Open the state, after fetching it from the primary if this node cannot begin one."""
        serving, folder = self._serving, self._folder
        is_empty = not (holds_state(folder) or has_seed(folder))
        has_settings = not Settings.from_dict(self._given).is_empty
        may_begin = serving.etcd and serving.replicate and has_settings
        if is_empty and serving.follow and not may_begin:
            seed_empty_directory(folder, self._link)
            is_empty = False
        opening = open_state(folder, self._given if is_empty else {}, **resources)
        state = self._stack.enter_context(opening)
        state.is_standby = True
        self._identity = identity.identity_for(folder, state.epoch.id)
        self._check_given(state)
        return state

    def join(self, server: Server) -> None:
        """Have the server take its place in the pair."""
        serving, service = self._serving, server.service
        seat = Seat(self._folder, self._identity, self._link, self._etcd, serving.failover_seconds)
        node = self._stack.enter_context(closing(Node(seat, service, serving.follow)))
        node.on_lead = lambda is_takeover: self._adopt_given(server, is_takeover)
        if self._link.endpoint:
            service.endpoints["replicate"] = self._link.endpoint
        server.join_pair(node, self._link.sockets)

    def _wanted(self, state: Durable, may_change: bool) -> Settings:
        return reconcile(state.settings.to_dict(), self._given, self._folder, may_change)

    def _check_given(self, state: Durable) -> None:
        me, follow = self._identity, self._serving.follow
        if not follow and (me.is_primary or not me.term):
            self._wanted(state, self._may_change)  # refuses a contradiction, as a lone service does
        wanted = self._wanted(state, may_change=True)
        if (changed := what_differs(state.settings, wanted)) and self._may_change:
            compile_for([wanted], memory=self._serving.memory)
        elif changed and (follow or me.term) and not me.is_primary:
            log.warning(
                "a standby has the primary's settings, so its own %s are not used. With"
                " --change-settings they would apply once it is promoted",
                ", ".join(changed),
            )

    def _adopt_given(self, server: Server, is_takeover: bool) -> None:
        state, given = server.service.state, self._given
        try:
            wanted = self._wanted(state, self._may_change)
            if given and wanted != state.settings and (self._may_change or not is_takeover):
                change_to(state, wanted, lambda note: log.warning("%s", note))
                server.service.upkeep.ticks = Ticks(state, resume=False)
            if not is_takeover:
                start_from_model(self._args, state)
        except (SettingsError, WriteError) as error:
            log.error("going on with the stored settings: %s", error)
        self._given = {}  # they may be out of date by the time that this node leads again


def leave_pair(folder: Path) -> None:
    """Note that a directory is served alone, so that it is no longer the node that it was."""
    if (path := folder / identity.FILE_NAME).exists():
        log.warning(
            "%s was a node of a pair, and now serves alone: nothing keeps the other node from"
            " taking events too",
            folder,
        )
        path.unlink()
