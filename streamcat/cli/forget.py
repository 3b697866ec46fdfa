"""`streamcat forget`: erase an entity from a running service, and say what remains."""

import argparse
from contextlib import closing

from streamcat.cli.send import add_key_arguments
from streamcat.wire.connection import Connection
from streamcat.wire.protocol import DEFAULT_ENDPOINT
from streamcat.wire.security import ClientKeys

_TIMEOUT_SECONDS = 120.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("entity", metavar="ENTITY", help="its name")
    add("--connect", default=DEFAULT_ENDPOINT, metavar="ENDPOINT", help="(default %(default)s)")
    add_key_arguments(add)


def run(args: argparse.Namespace) -> None:
    keys = ClientKeys(args.key, args.server_key)
    with closing(Connection(args.connect, keys, _TIMEOUT_SECONDS)) as connection:
        reply = connection.submit("forget", {"entity": args.entity}, dict).result()
    closed = "It had no open episode. Whatever earlier ones had left is erased."
    print("It is erased." if reply["known"] else closed, "This remains:")
    for sentence in reply.get("remains", ()):
        print(f"- {sentence}")
