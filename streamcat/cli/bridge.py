"""`streamcat bridge`: connect a running service to Kafka, MQTT, MLLP or a webhook."""

import argparse
import dataclasses
import gc
import logging
import os
import signal
import threading
import time

from streamcat.cli import options
from streamcat.cli.json_log import log_as_json
from streamcat.cli.send import CONNECT_HELP, add_key_arguments
from streamcat.cli.summary import counted
from streamcat.errors import InputError
from streamcat.feeds import rejects
from streamcat.feeds.bridge import Bridge
from streamcat.feeds.settings import PASSWORD_VARIABLE, TOKEN_VARIABLE, Bridging
from streamcat.values.checks import from_table
from streamcat.wire.protocol import DEFAULT_ENDPOINT
from streamcat.wire.security import ClientKeys

_DRAIN_SECONDS = 5.0

log = logging.getLogger("streamcat.bridge")


def configure(parser: argparse.ArgumentParser) -> None:
    sources = "kafka://HOST:PORT/TOPIC, mqtt://HOST:PORT/TOPIC, or mllp://HOST:PORT to listen"
    parser.add_argument("source", nargs="?", metavar="SOURCE", help=sources)
    add = parser.add_argument_group("service").add_argument
    add("--connect", metavar="ENDPOINT", help=CONNECT_HELP)
    add_key_arguments(add)
    add("--http", metavar="HOST:PORT", help="for this bridge's /healthz and /metrics")
    add = parser.add_argument_group("messages").add_argument
    add("--config", metavar="FILE.toml", help="a settings file; flags win over it")
    add("--entity", metavar="KEY", help="says whose a JSON event is (default entity)")
    add("--time", metavar="KEY", help="holds a JSON event's time (default time)")
    add("--timezone", metavar="ZONE", help="of times without an offset (default UTC)")
    add("--rejects", metavar="FILE", help=f"for what cannot be read (default {Bridging.rejects})")
    add(
        "--skip-unreadable",
        action="store_true",
        default=None,
        help="go on even if nothing in a Kafka topic can be read",
    )
    add("--forget", metavar="ENTITY", help="only blank out the rejects that mention it, and exit")
    add("--group", metavar="NAME", help="share a Kafka topic's partitions in this consumer group")
    add("--client-id", metavar="ID", help="names the MQTT session (default: the service keeps one)")
    add = parser.add_argument_group("onward").add_argument
    add("--results", metavar="URL", help="a Kafka or MQTT topic for the results of SOURCE's events")
    add("--alerts", action="append", metavar="URL", help="a topic or webhook for all alerts")
    add = parser.add_argument_group("TLS (kafkas://, mqtts://, mllps://) and secrets").add_argument
    add("--tls-ca", metavar="FILE", help="verify brokers and MLLP clients by these certificates")
    add("--tls-cert", metavar="FILE", help="this bridge's certificate")
    add("--tls-key", metavar="FILE", help="its key, unless that is in the same file")
    add("--password-file", metavar="FILE", help=f"for USER@HOST; or set {PASSWORD_VARIABLE}")
    add("--webhook-token-file", metavar="FILE", help=f"a bearer token; or set {TOKEN_VARIABLE}")


def run(args: argparse.Namespace) -> None:
    if args.forget is not None:
        _forget(args)
        return
    log_as_json()
    bridge = build(args)

    def stop(*_: object) -> None:
        if not bridge.started.is_set():
            os._exit(0)
        threading.Thread(target=_stop, args=[bridge], daemon=True).start()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    gc.freeze()
    bridge.run()


def build(args: argparse.Namespace) -> Bridge:
    """A bridge that is checked, and needs only to be run."""
    flags = {item.name: getattr(args, item.name, None) for item in dataclasses.fields(Bridging)}
    table = options.config_table(args, "bridge") | {k: v for k, v in flags.items() if v is not None}
    endpoint = args.connect or options.config_table(args, "serve").get("bind", DEFAULT_ENDPOINT)
    settings, keys = from_table(Bridging, table, "bridge."), ClientKeys(args.key, args.server_key)
    return Bridge(settings, options.log_format_from(args), endpoint, keys)


def _forget(args: argparse.Namespace) -> None:
    path = args.rejects or str(
        options.config_table(args, "bridge").get("rejects", Bridging.rejects)
    )
    if not args.forget.strip():
        raise InputError("--forget needs an entity's name")
    try:
        counts = rejects.forget(path, args.forget.strip())
    except OSError as error:
        raise InputError(f"cannot change {error.filename or path}: {error.strerror}") from None
    for file, count in counts.items():
        print(f"Blanked out {counted(count, 'line')} of {file}.")
    if not counts:
        print(f"There is no {path}. If the bridge keeps its rejects elsewhere, give --rejects.")
    print("What brokers and webhooks have received remains there.")


def _stop(bridge: Bridge) -> None:
    bridge.stop()
    time.sleep(_DRAIN_SECONDS)
    log.warning("stopped while waiting for a peer; the next start takes up what is unfinished")
    os._exit(0)
