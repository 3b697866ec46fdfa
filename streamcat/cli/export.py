"""`streamcat export`: a row for each entity, with its last time, concern, risk and forecasts."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from streamcat.cli.send import add_key_arguments
from streamcat.cli.summary import counted
from streamcat.engine.settings import Settings
from streamcat.logs.listing import write_listing
from streamcat.logs.output import check_output
from streamcat.store.audit import audit, local_user
from streamcat.store.budget import Budget
from streamcat.store.copies import open_copy
from streamcat.store.listing import Row, page
from streamcat.wire.connection import Connection
from streamcat.wire.security import ClientKeys

_PAGE_ROWS = 1000
_TIMEOUT_SECONDS = 60.0

Pager = Callable[[str], tuple[list[Row], str | None]]


def configure(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("--state", metavar="DIR", help="the state to read, which may be in use")
    source("--connect", metavar="ENDPOINT", help="or a running service to ask")
    add = parser.add_argument
    add("--out", default="-", metavar="FILE", help=".jsonl, .csv or .parquet (default: print)")
    add("--memory", metavar="SIZE", help="the most to use with --state, such as 800MB")
    add_key_arguments(add)


def run(args: argparse.Namespace) -> None:
    if args.out != "-":
        check_output(args.out)
    entities = 0

    def pages(pager: Pager) -> Iterator[list[Row]]:
        nonlocal entities
        after: str | None = ""
        while after is not None:
            rows, after = pager(after)
            entities += len(rows)
            yield rows

    with ExitStack() as stack:
        settings, pager = _stored(args, stack) if args.connect is None else _served(args, stack)
        write_listing(args.out, settings, pages(pager))
    done = f"{counted(entities, 'entity', 'entities')} exported."
    print(done, file=sys.stderr if args.out == "-" else sys.stdout)


def _stored(args: argparse.Namespace, stack: ExitStack) -> tuple[Settings, Pager]:
    state = stack.enter_context(open_copy(Path(args.state), Budget.of(args.memory)))
    audit(Path(args.state), local_user(), "export", to=args.out)
    return state.settings, partial(page, state, limit=_PAGE_ROWS)


def _served(args: argparse.Namespace, stack: ExitStack) -> tuple[Settings, Pager]:
    connection = Connection(args.connect, ClientKeys(args.key, args.server_key), _TIMEOUT_SECONDS)
    stack.callback(connection.close)

    def pager(after: str) -> tuple[list[Row], str | None]:
        reply = connection.submit("entities", {"after": after}, dict).result()
        return reply["entities"], reply["after"]

    return Settings.from_dict(connection.submit("hello", {}, dict).result()["settings"]), pager
