"""The `[serve]` table of the settings file, and the flags that are laid over it."""

import argparse
import dataclasses
from dataclasses import dataclass
from typing import Any

from streamcat.cli import options
from streamcat.cli.engine_options import add_change_argument
from streamcat.engine.pool import KEY_GROUPS
from streamcat.errors import SettingsError
from streamcat.values.checks import check_choice, check_range, from_table
from streamcat.values.durations import read_duration
from streamcat.wire.pair.etcd import members_of
from streamcat.wire.routes import endpoint_of_shard
from streamcat.wire.security import is_local
from streamcat.wire.server import Listening

_TEXTS = (
    *("bind", "push", "publish", "key", "allow", "state", "ray", "archive"),
    *("http", "http_token_file", "http_cert", "http_key", "replicate", "follow", "etcd"),
)


@dataclass(frozen=True, kw_only=True)
class Serving(Listening):
    """How and where one service runs. None of this changes a score."""

    state: str = "streamcat-state"
    http: str | None = None
    http_token_file: str | None = None
    http_cert: str | None = None
    http_key: str | None = None
    http_acknowledge: bool = False
    http_events: bool = False
    shards: int | None = None
    workers: int | None = None
    ray: str | None = None
    max_entities: int | None = None
    memory: str | None = None
    expire: str | float | None = None
    archive: str | None = None
    archive_age: str | float = "30d"
    replicate: str | None = None
    follow: str | None = None
    etcd: str | None = None
    failover_seconds: float = 3.0

    def __post_init__(self) -> None:
        for name in _TEXTS:
            if not isinstance(getattr(self, name), str | None):
                raise SettingsError(f"serve.{name} must be text in quotes")
        check_choice("serve.http_acknowledge", self.http_acknowledge, (True, False))
        check_choice("serve.http_events", self.http_events, (True, False))
        check_range("serve.failover_seconds", self.failover_seconds, 0.5, 3600.0)
        read_duration("serve.archive_age", self.archive_age)
        if self.expire is not None:
            read_duration("serve.expire", self.expire)
        if (self.http_events or self.http_cert) and not self.http:
            flag = "--http-events" if self.http_events else "--http-cert"
            raise SettingsError(f"{flag} needs --http, which says where to listen")
        if self.http_key and not self.http_cert:
            raise SettingsError("--http-key needs --http-cert")
        if self.etcd:
            self._check_etcd(self.etcd)
        if self.shards is not None:
            self._check_shards(self.shards)
        super().__post_init__()

    @property
    def endpoints(self) -> tuple[str | None, ...]:
        """Every ZeroMQ endpoint that must be protected."""
        return *super().endpoints, self.replicate, self.follow

    @property
    def is_paired(self) -> bool:
        """Whether this service is a node of a pair."""
        return bool(self.replicate or self.follow)

    def _check_shards(self, shards: int) -> None:
        check_range("--shards", shards, 1, KEY_GROUPS)
        if self.ray and self.is_paired:
            raise SettingsError("shards on Ray cannot have standbys; leave out --ray, or the pair")
        if (self.replicate or "").endswith(("*", ":0")):
            raise SettingsError("with --shards, --replicate needs a fixed port")
        for endpoint in filter(None, self.endpoints):
            endpoint_of_shard(endpoint, shards - 1)

    def _check_etcd(self, urls: str) -> None:
        if not self.is_paired:
            raise SettingsError("--etcd is for a pair, so it needs --replicate or --follow")
        for member in members_of(urls):
            is_near = is_local(f"tcp://{member.hostname}:0")
            if member.scheme == "http" and not (is_near or self.insecure):
                raise SettingsError(
                    f"etcd at {member.netloc} is on another machine: use https, or pass --insecure"
                )


def serving_from(args: argparse.Namespace) -> Serving:
    """The `[serve]` table with the flags laid over it."""
    flags = {item.name: getattr(args, item.name) for item in dataclasses.fields(Serving)}
    table = options.config_table(args, "serve") | {k: v for k, v in flags.items() if v is not None}
    return from_table(Serving, table, "serve.")


def add_serving_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `Serving`, but for those of `add_engine_arguments`."""
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add = parser.add_argument_group("service").add_argument
    add("--state", metavar="DIR", help=f"where the state is kept (default {Serving.state})")
    add_change_argument(add)
    add("--bind", metavar="ENDPOINT", help=f"for requests (default {Serving.bind})")
    add("--publish", metavar="ENDPOINT", help="for subscribers to results, alerts and graphs")
    add("--push", metavar="ENDPOINT", help="for devices that send events and wait for no reply")
    add("--http", metavar="HOST:PORT", help="for the live page, /healthz and /metrics")
    add("--http-acknowledge", **switch, help="let the page acknowledge alerts")
    add("--http-events", **switch, help="take JSON at POST /events and POST /close")
    between = f"at most this long between checkpoints (default {Serving.checkpoint_seconds:g})"
    add("--checkpoint-seconds", type=float, metavar="S", help=between)
    add(
        "--shards", type=int, metavar="N", help="divide the entities among N services with one risk"
    )
    add("--expire", metavar="90d", help="close an entity that has had no event for this long")

    add = parser.add_argument_group("surviving failures").add_argument
    add("--replicate", metavar="ENDPOINT", help="a standby may follow from here")
    add("--follow", metavar="ENDPOINT", help="be the standby of the node with this --replicate")
    add("--etcd", metavar="URL,URL", help="let etcd decide who is primary, with no operator")
    silence = f"a node that is silent this long is gone (default {Serving.failover_seconds:g})"
    add("--failover-seconds", type=float, metavar="S", help=silence)
    add("--archive", metavar="DIR", help="keep the journal here, to replay or restore from")
    add("--archive-age", metavar="30d", help=f"for this long (default {Serving.archive_age})")

    add = parser.add_argument_group("beyond this machine").add_argument
    add("--key", metavar="FILE.key_secret", help="the service's CURVE key; a pair shares one")
    add("--allow", metavar="DIR", help="clients' public keys; those in send/ or read/ do only that")
    add("--insecure", **switch, help="listen there without CURVE")
    add("--http-token-file", metavar="FILE", help="holds the tokens that --http then requires")
    add("--http-cert", metavar="FILE.pem", help="serve --http over TLS, with this certificate")
    add("--http-key", metavar="FILE.pem", help="its key, unless that is in the same file")
