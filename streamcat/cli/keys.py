"""`streamcat keys`: make a CURVE key pair for a service or a client."""

import argparse
from pathlib import Path

from streamcat.wire.security import make_keys


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="writes NAME.key and NAME.key_secret")


def run(args: argparse.Namespace) -> None:
    public, secret = make_keys(Path(args.name).absolute())
    print(f"{public}  give this to the other side\n{secret}  keep this private")
