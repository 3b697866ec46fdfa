"""`streamcat export`: a row for each entity, with its last time, concern, risk and forecasts."""

import argparse
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path

from streamcat.cli.send import add_key_arguments
from streamcat.cli.summary import counted
from streamcat.engine.settings import Settings
from streamcat.logs.listing import write_listing
from streamcat.logs.output import check_output
from streamcat.shards.layout import shards_in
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

    def pages(pagers: Iterable[tuple[Settings, Pager]]) -> Iterator[list[Row]]:
        nonlocal entities
        for _, pager in pagers:
            after: str | None = ""
            while after is not None:
                rows, after = pager(after)
                entities += len(rows)
                yield rows

    with closing(_stored(args) if args.connect is None else _served(args)) as pagers:
        first = next(pagers)
        write_listing(args.out, first[0], pages(chain([first], pagers)))
    done = f"{counted(entities, 'entity', 'entities')} exported."
    print(done, file=sys.stderr if args.out == "-" else sys.stdout)


def _stored(args: argparse.Namespace) -> Generator[tuple[Settings, Pager], None, None]:
    """One for each shard, which is open until the next is asked for."""
    for folder in shards_in(Path(args.state)):
        with open_copy(folder, Budget.of(args.memory)) as state:
            audit(folder, local_user(), "export", to=args.out)
            yield state.settings, partial(page, state, limit=_PAGE_ROWS)


def _served(args: argparse.Namespace) -> Generator[tuple[Settings, Pager], None, None]:
    keys = ClientKeys(args.key, args.server_key)
    with closing(Connection(args.connect, keys, _TIMEOUT_SECONDS)) as connection:

        def pager(after: str) -> tuple[list[Row], str | None]:
            reply = connection.submit("entities", {"after": after}, dict).result()
            return reply["entities"], reply["after"]

        yield Settings.from_dict(connection.submit("hello", {}, dict).result()["settings"]), pager
