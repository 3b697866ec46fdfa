"""What to do about an unclear column, in words that fit where the user stands."""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Advice(NamedTuple):
    """The ends of messages. A command takes flags, and a table can be converted beforehand."""

    decimal: str
    order: Callable[[Sequence[str]], str]  # given the orders that a date's parts could have
    pattern: str  # with a place for a `strptime` pattern
    seconds: str
    excel: str
    larger_unit: str  # with a place for d, h or min
    join: str
    zone: str
    long: str
    nobody: str
    separator: str  # with a place for it
    not_a_time: str
    not_text: str


FOR_FILES = Advice(
    decimal="say which with --decimal point or --decimal comma",
    order=lambda orders: " or ".join(f"--time-format {order}" for order in orders),
    pattern="--time-format '{}'",
    seconds="--time-format s",
    excel="--time-format excel",
    larger_unit="--time-format {}",
    join="--time DATE_COLUMN,TIME_COLUMN joins two columns",
    zone="--timezone names their zone",
    long="use --long CHANNEL_COLUMN,VALUE_COLUMN",
    nobody="list it under [log] no_entity",
    separator="--item-separator '{}' splits them",
    not_a_time="is not a time (see --time-format)",
    not_text="holds bytes that are not text; check --encoding",
)
FOR_TABLES = Advice(
    decimal="convert the column to numbers first",
    order=lambda _: "a column of datetimes, or of dates that start with their year",
    pattern="a column of datetimes, parsed with '{}'",
    seconds="a column of timedeltas",
    excel="a column of datetimes",
    larger_unit="a column of datetimes or timedeltas",
    join="time='DATE_COLUMN,TIME_COLUMN' joins two columns",
    zone="they are given one",
    long="pivot the table to a column for each channel",
    nobody="leave its rows out",
    separator="split them at '{}' into lists",
    not_a_time="is not a time",
    not_text="holds characters that are not text",
)
