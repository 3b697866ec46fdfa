"""SIGHUP: reading the alert rules, the keys, the tokens and the certificate again."""

import argparse
import logging
from dataclasses import dataclass

from streamcat.cli import options
from streamcat.errors import SettingsError, StreamcatError
from streamcat.store.audit import audit, local_user
from streamcat.store.opening import change_to
from streamcat.store.stored_settings import reconcile, what_differs
from streamcat.web.access import Access
from streamcat.wire.server import Server
from streamcat.wire.ticks import Ticks

log = logging.getLogger("streamcat.serve")


@dataclass
class Reloading:
    """Call it in the service's thread. Whatever cannot be read stays as it was."""

    args: argparse.Namespace
    server: Server
    access: Access | None

    def __call__(self) -> None:
        steps = {"keys": self.server.reload_keys, "alert rules": self._reload_rules}
        if (place := self.server.service.state.place) and place.shard is None:
            del steps["alert rules"]  # a gateway takes them from its shards
        if self.access:
            steps["tokens and certificate"] = self.access.reload
        failed = []
        for name, step in steps.items():
            try:
                step()
            except StreamcatError as error:
                failed.append(f"The {name} could not be reloaded, and are unchanged: {error}.")
                log.error("%s", failed[-1])
        self.server.service.reload_failures = failed
        audit(self.server.service.state.files.folder, local_user(), "reload", failed=len(failed))
        log.info("reloaded")

    def _reload_rules(self) -> None:
        service, state = self.server.service, self.server.service.state
        fresh = argparse.Namespace(**vars(self.args))
        vars(fresh).pop("parsed_config", None)
        given, stored = options.given_settings(fresh), state.settings.to_dict()
        others = set(what_differs(state.settings, reconcile(stored, given, None, may_change=True)))
        if others := others - {"alerts"}:
            log.warning("a reload does not change %s, which takes a restart", ", ".join(others))
        rules = {name: given[name] for name in given.keys() & {"alerts"}}
        wanted = reconcile(stored, rules, None, may_change=False)
        if wanted != state.settings:
            if state.is_standby:
                raise SettingsError("a standby has the primary's, so reload that node")
            change_to(state, wanted, lambda note: log.warning("%s", note))
            service.upkeep.ticks = Ticks(state, resume=False)
        vars(self.args).update(vars(fresh))  # for when the state is opened anew
