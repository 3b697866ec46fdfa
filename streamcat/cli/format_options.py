"""The flags that say how a log is written. Each is a field of `LogFormat`."""

import argparse

from streamcat.config.log_format import KINDS


def add_format_arguments(parser: argparse.ArgumentParser, takes_sources: bool = True) -> None:
    """Add the log and how to read it."""
    about = "the log; - is standard input" + "; not needed with [[source]]" * takes_sources
    parser.add_argument("file", metavar="FILE", nargs="?" if takes_sources else None, help=about)
    add = parser.add_argument_group("log").add_argument
    add("--entity", metavar="COL", help="whose event it is (default: the log is one entity)")
    add(
        "--time",
        metavar="COL",
        help="process in the order of this column, or of DATE,TIME (default: file order)",
    )
    add("--known-at", metavar="COL", help="when each row arrived; rows are processed in that order")
    add("--verdict-time", metavar="COL", help="when the verdict on a row became known")
    add("--long", metavar="CHANNEL,VALUE", help="the two columns of a log with one value a row")
    add("--unit", metavar="COL", help="the column of a long log that has each value's unit")
    add("--quantity", metavar="COL", help="a row with a negative one is a return, not a purchase")
    add("--item-separator", metavar="TEXT", help="what joins a basket's items in one cell")
    add = parser.add_argument_group("format (detected unless given)").add_argument
    add("--input-format", choices=KINDS, help="the kind of file")
    add("--encoding", metavar="NAME", help="such as cp1252 or shift_jis")
    add("--delimiter", metavar="CHAR", help="what separates the fields; tab is a tab")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add(
        "--time-format",
        metavar="HOW",
        help="dmy, mdy or ymd; d, h, min, s, ms, us, ns or excel; or a strptime pattern",
    )
    add("--timezone", metavar="ZONE", help="of times without an offset (default UTC)")
    add("--sheet", metavar="NAME", help="the worksheet, or the list in a JSON document")
