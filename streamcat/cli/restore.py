"""`streamcat restore`: rebuild a state from a backup and the archive, up to a time."""

import argparse
import math
from datetime import UTC, datetime
from pathlib import Path

from streamcat.cli import options
from streamcat.cli.summary import counted
from streamcat.errors import SettingsError
from streamcat.shards.layout import new_sharded_state, parts_of, parts_of_archive
from streamcat.store.audit import audit, local_user
from streamcat.store.budget import Budget
from streamcat.store.restore import Restored, restore
from streamcat.values.plain import Unusable
from streamcat.values.times import as_time


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--backup", metavar="DIR", help="a backup, or a damaged state, to start from")
    add("--archive", action="append", metavar="DIR", help="with the entries that came later")
    add(
        "--until",
        metavar="TIME",
        help="leave out what the service took after this, such as a"
        " date and time with an offset; UTC without one",
    )
    add("--state", required=True, metavar="NEW_DIR", help="where the rebuilt state goes")
    add("--memory", metavar="SIZE", help="the most to use, such as 800MB")


def run(args: argparse.Namespace) -> None:
    if not (args.backup or args.archive):
        raise SettingsError("give a --backup, an --archive, or both")
    source, archives = args.backup and Path(args.backup), list(map(Path, args.archive or ()))
    until, destination = _until(args.until), Path(args.state)
    budget = Budget.of(args.memory)
    if parts := parts_of(source) if source else parts_of_archive(archives[0]):
        with new_sharded_state(destination, parts, "a restore") as draft:
            each = {
                part: restore(
                    source and source / part,
                    [own / part for own in archives],
                    draft / part,
                    until,
                    budget,
                )
                for part in parts
            }
        done = _together(each)
    else:
        done = restore(source, archives, destination, until, budget)
    sources = {"backup": args.backup, "archive": args.archive, "until": args.until}
    audit(destination, local_user(), "restore", **sources)
    print(f"Restored {counted(done.events, 'event')} to {args.state},", end=" ")
    print(f"{done.added:,} of them from entries after the checkpoint.")
    if done.reached is not None:
        moment = datetime.fromtimestamp(done.reached, UTC).isoformat(timespec="milliseconds")
        print(f"Its last entry was written at {moment}.")
    if done.forgotten:
        print(f"{counted(done.forgotten, 'entity', 'entities')} had been forgotten, and stay so.")
    if done.is_renumbered:
        print(
            "The archive lacks the events of forgotten entities, so later results may differ a"
            " little, and later alerts have new ids and are not acknowledged."
        )
    for shortfall in done.shortfalls:
        options.report(f"not everything could be restored: {shortfall}")


def _together(parts: dict[str, Restored]) -> Restored:
    every = parts.values()
    return Restored(
        sum(own.events for own in every),
        sum(own.added for own in every),
        max((own.reached for own in every if own.reached is not None), default=None),
        sum(own.forgotten for name, own in parts.items() if name.startswith("shard")),
        any(own.is_renumbered for own in every),
        [f"in {name}, {lack}" for name, own in parts.items() for lack in own.shortfalls],
    )


def _until(given: str | None) -> float:
    try:
        seconds = math.inf if given is None else as_time(given)
    except Unusable:
        seconds = math.nan
    if math.isnan(seconds):
        raise SettingsError(f"--until takes a time such as 2026-03-01T08:30+01:00, not {given!r}")
    return seconds
