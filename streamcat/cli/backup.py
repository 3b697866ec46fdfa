"""`streamcat backup`: copy a state directory, even while a service is using it."""

import argparse
from pathlib import Path

from streamcat.shards.layout import new_sharded_state, parts_of
from streamcat.store.audit import audit, local_user
from streamcat.store.copies import backup


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, metavar="DIR", help="the state to copy")
    parser.add_argument("destination", metavar="NEW_DIR", help="where the copy goes")


def run(args: argparse.Namespace) -> None:
    state, destination = Path(args.state), Path(args.destination)
    if parts := parts_of(state):
        with new_sharded_state(destination, parts, "a backup") as draft:
            for part in parts:
                backup(state / part, draft / part)
    else:
        backup(state, destination)
    audit(state / parts[0] if parts else state, local_user(), "backup", to=args.destination)
    print(f"Backed up to {args.destination}. To restore, start a service with it as --state.")
