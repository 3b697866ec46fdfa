"""Numbers, times and text, in files and in tables."""

import datetime
import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamcat.channels.registry import new_channel
from streamcat.errors import InputError
from streamcat.logs import batch_from_table

MOMENT = 1710338709.0  # 2024-03-13 14:05:09 UTC


def column(*values, mark=","):
    return "".join(f'"{value}"{mark}y\n' for value in ["x", *values])


@pytest.mark.parametrize(
    ("mark", "written", "meant"),
    [
        (",", ["1.234", "1e3", "+2", " 7 ", "−3"], [1.234, 1000, 2, 7, -3]),
        (",", ["1,234.5", "2,000", "1,000,000"], [1234.5, 2000, 1e6]),
        (",", ["1,234", "17"], [1234, 17]),
        (",", ["36,6", "1,234"], [36.6, 1.234]),
        (";", ["1.234,5", "2.000", "1 234,5", "1'000"], [1234.5, 2000, 1234.5, 1000]),
        (";", ["1,234"], [1.234]),
        (";", ["36.6", "1.234"], [36.6, 1.234]),
        (",", ["NA", "n/a", "NaN", "null", "None", "#N/A", "", "1"], [None] * 7 + [1]),
        (",", ["(1.5)", "2-", "３９．５"], [-1.5, -2, 39.5]),
    ],
)
def test_numbers(read, mark, written, meant):
    log = read(column(*written, mark=mark), numbers=["x"])
    assert (log["x"], log.rejected) == (meant, 0)


@pytest.mark.parametrize(("mark", "written"), [(";", "1.234"), ("\t", "1,234")])
def test_an_ambiguous_number_names_the_flag(read, mark, written):
    with pytest.raises(InputError, match=rf"column 'x': '{written}'.*--decimal"):
        read(column(written, mark=mark), numbers=["x"])
    both = {
        read(column(written, mark=mark), numbers=["x"], decimal=d)["x"][0]
        for d in ("point", "comma")
    }
    assert both == {1.234, 1234}


@pytest.mark.parametrize(
    "bad", ["-1", "2.5", "inf", "1e300", "many", "0x10", "1_0", "10²", "1,2,3"]
)
def test_a_bad_count_loses_only_itself(read, bad):
    log = read(column("3.0", bad), count="x")
    assert (log["x"], log.rejected) == ([3, None], 1)
    assert f"row 3, column 'x': '{bad}'" in log.report


@pytest.mark.parametrize(
    "written",
    [
        "2024-03-13T14:05:09",
        "2024-03-13 14:05:09.000000000Z",
        "2024-03-13T15:35:09+01:30",
        "2024-03-13 09:05:09 -0500",
        "2024-03-13 15:05:09 CET",
        "2024-03-13T15:05:09+01:00[Europe/Paris]",
        "2024/3/13 14:05:09,000",
        "13.03.2024 14:05:09",
        "13/03/24 14:05:09",
        "3/13/2024 2:05:09 PM",
        "3/13/2024, 2:05:09\u202fpm",
        "13-Mar-2024 14:05:09",
        "March 13th, 2024 at 2:05:09 p.m.",
        "Wed, 13 Mar 2024 14:05:09 GMT",
        "13/Mar/2024:14:05:09 +0000",
        "20240313T140509Z",
        "20240313140509",
        "1710338709",
        "1710338709000",
        "1.710338709e15",
        "1710338709000000000",
    ],
)
def test_times(read, written):
    assert read(column(written), time="x", categorical="y").time == [MOMENT]


@pytest.mark.parametrize(
    ("written", "how"),
    [
        ("2024-03-13 15:05:09", {"timezone": "Europe/Paris"}),
        ("2024-03-13 14:05:09Z", {"timezone": "Europe/Paris"}),
        ("24/03/13 14:05:09", {"time_format": "ymd"}),
        ("Wed Mar 13 14:05:09 2024", {"time_format": "%a %b %d %H:%M:%S %Y"}),
        ("45364.5869097222", {"time_format": "excel"}),
    ],
)
def test_times_with_help(read, written, how):
    assert read(column(written), time="x", categorical="y", **how).time == [MOMENT]


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M:%S.%f", "%m-%d-%y %I:%M:%S.%f %p"])
def test_dates_agree_with_the_standard_library(read, pattern):
    draw = random.Random(0)
    start = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    times = [start + datetime.timedelta(seconds=draw.uniform(0, 3e9)) for _ in range(2000)]
    log = read(column(*(time.strftime(pattern) for time in times)), time="x", categorical="y")
    assert log.time == sorted(time.timestamp() for time in times)


@pytest.mark.parametrize(
    "bad",
    ["2023-02-29", "2024-13-01", "2024-01-01 25:00", "2024-01-01 10:00 IST", "soon", "12", ""],
)
def test_a_bad_time_drops_its_row(read, bad):
    log = read(column("2024-02-29", "2024-03-01", bad), time="x", categorical="y")
    assert (log.time, log.rejected) == ([1709164800, 1709251200], 1)


def test_small_numbers_stay_and_epoch_units_may_mix(read):
    assert read(column(3, 1, 2.5), time="x", categorical="y").time == [1, 2.5, 3]
    mixed = column(1710338709, 1710338709000, "2024-03-13T14:05:09", 1710338709)
    assert read(mixed, time="x", categorical="y").time == [MOMENT] * 4


def test_day_or_month_first(read, small_blocks):
    unclear = ["01/02/2024"] * 20
    with pytest.raises(InputError, match=r"'01/02/2024'.*day or the month.*--time-format dmy"):
        read(column(*unclear), time="x", categorical="y")
    assert (
        read(column(*unclear), time="x", categorical="y", time_format="mdy").time[0] == 1704153600
    )
    assert read(column(*unclear, "13/02/2024"), time="x", categorical="y").time[0] == 1706745600
    assert read(column(*unclear, "02/13/2024"), time="x", categorical="y").time[0] == 1704153600


def test_the_order_does_not_matter_on_the_first_of_january(read):
    assert read(column("01/01/2024"), time="x", categorical="y").time == [1704067200]


def test_a_short_year_that_may_come_first_is_not_guessed(read):
    with pytest.raises(InputError, match="--time-format ymd"):
        read(column("24/02/01", "24/02/02", "24/02/15"), time="x", categorical="y")


def test_date_and_time_in_two_columns(read):
    assert read("d;t;x\n13.3.2024;14:05:09;a\n", time="d,t", categorical="x").time == [MOMENT]


COLUMNS = {
    "who": [17850.0, None, 12345678901.0],
    "at": [datetime.datetime(2024, 3, 13, 14, 5, 9 - i) for i in range(3)],
    "x": ["NA", "b", " "],
    "n": [1, 2, -3],
}
TABLES = {
    "dict": lambda: COLUMNS,
    "arrow": lambda: pa.concat_tables([pa.table(COLUMNS)] * 2).slice(3),
    "pandas": lambda: pd.DataFrame(COLUMNS).assign(odd=[object(), 1, "a"]),
    "pandas index": lambda: pd.DataFrame(COLUMNS).astype({"x": "category"}).set_index("at"),
    "pandas objects": lambda: pd.DataFrame(COLUMNS | {"who": ["17850", pd.NA, 12345678901]}),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars categories": lambda: pl.DataFrame(COLUMNS).cast({"x": pl.Categorical}),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_keep_their_order(kind):
    channels = [new_channel("x", "categorical"), new_channel("n", "count")]
    batch, problems = batch_from_table(TABLES[kind](), channels, "who", "at")
    assert batch.entity.tolist() == ["17850", "12345678901"]
    assert batch.time.tolist() == [MOMENT, MOMENT - 2]
    assert batch.channels["x"].tolist() == ["NA", None]
    np.testing.assert_array_equal(batch.channels["n"], [1, np.nan])
    assert [(problem.row, problem.column) for problem in problems] == [(1, "who"), (2, "n")]


def test_a_table_is_not_changed_and_may_be_empty():
    table = pd.DataFrame({"n": [-1.0, 2.0]})
    batch_from_table(table, [new_channel("n", "count")])
    assert table["n"].tolist() == [-1, 2]
    assert len(batch_from_table(table[:0], [new_channel("n", "categorical")], "n", "n")[0]) == 0


@pytest.mark.parametrize("table", [[1, 2], {"x": [[1], [2]]}, {"x": 3}, {"y": [1]}])
def test_what_is_no_table_is_refused(table):
    with pytest.raises(InputError):
        batch_from_table(table, [new_channel("x", "categorical")])
