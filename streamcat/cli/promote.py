"""`streamcat promote`: have a standby take over."""

import argparse
from contextlib import closing

from streamcat.cli.send import add_key_arguments
from streamcat.errors import SettingsError
from streamcat.wire.connection import Connection
from streamcat.wire.security import ClientKeys

_TIMEOUT_SECONDS = 60.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--connect", required=True, metavar="ENDPOINT", help="the standby's --bind")
    add("--force", action="store_true", help="even if it may lack events that were acknowledged")
    add_key_arguments(add)


def run(args: argparse.Namespace) -> None:
    if "," in args.connect:
        raise SettingsError("give only the endpoint of the node that is to take over")
    keys = ClientKeys(args.key, args.server_key)
    with closing(Connection(args.connect, keys, _TIMEOUT_SECONDS)) as connection:
        reply = connection.submit("promote", {"force": args.force}, dict).result()
    when = "now" if reply["promoted"] else "already"
    print(f"{args.connect} is {when} the primary, in term {reply['term']}.")
