"""What only a whole column shows of its times, and what a stated format or zone does to them."""

import datetime as dt
import io
import random
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from streamcat.errors import InputError, SettingsError


def utc(*texts):
    times = map(dt.datetime.fromisoformat, texts)
    return [(time if time.tzinfo else time.replace(tzinfo=dt.UTC)).timestamp() for time in times]


@pytest.fixture
def times(read):
    """Read the rows of time columns, given as text with bars between the columns."""

    def times(*rows, names="t", **how):
        text = "".join(f"{row}|x\n" for row in [names.replace(",", "|"), *rows])
        return read(text, time=names, categorical="x", delimiter="|", **how)

    return times


@pytest.mark.parametrize(
    ("rows", "stated", "meant"),
    [
        (["02032019", "25122018"], None, ["2018-12-25", "2019-03-02"]),
        (["3022019", "12252018"], None, ["2018-12-25", "2019-03-02"]),
        (["25122018 0930", "02032019 18:00"], None, ["2018-12-25 09:30", "2019-03-02 18:00"]),
        (["201812", "201903"], None, ["2018-12-01", "2019-03-01"]),
        (["03.2019", "12.2018"], None, ["2018-12-01", "2019-03-01"]),
        (["201852", "201901"], None, ["2018-12-24", "2018-12-31"]),
        (["2018122509", "2019030218"], None, ["2018-12-25 09:00", "2019-03-02 18:00"]),
        (["20181225093000250"], None, ["2018-12-25 09:30:00.25"]),
        (["02032019"], "mdy", ["2019-02-03"]),
        (["020319", "251218"], "dmy", ["2018-12-25", "2019-03-02"]),
        (["190302", "81225"], "ymd", ["2008-12-25", "2019-03-02"]),
        (["251220180930"], "dmy", ["2018-12-25 09:30"]),
        (["20190302"], "s", ["1970-08-22 16:25:02"]),
        (["2019-W01", "2018-W52"], "%G-W%V", ["2018-12-24", "2018-12-31"]),
        (["2019-W01"], "%Y-W%V", ["2018-12-31"]),
        (["2019-W02", "2019-W01"], "%Y-W%W", ["2019-01-07", "2019-01-14"]),
        (["2019/01"], "%Y/%U", ["2019-01-06"]),
        (["2019-03-02 06:30 PM"], "%F %H:%M %p", ["2019-03-02 18:30"]),
        (["2019-03-02 06:30:00.250000999"], "%F %T.%f", ["2019-03-02 06:30:00.25"]),
        (["2019-03-02 06:30 EST"], "%F %R %Z", ["2019-03-02 11:30"]),
    ],
)
def test_periods_and_dates_without_separators(times, rows, stated, meant):
    log = times(*rows, time_format=stated)
    assert (log.time, log.rejected) == (utc(*meant), 0)


def test_numbers_stay_numbers_and_a_guess_is_announced(times):
    counter = range(200_001, 200_300)
    assert times(*counter).time == list(counter)
    assert times(2018, 2019).time == [2018, 2019]
    assert times(2018, 2019, names="Year").time == utc("2018-01-01", "2019-01-01")
    assert "--time-format s" in times(201812, 201903).report
    assert "if they are dates, use --time-format" in times(251218, 130319).report


@pytest.mark.parametrize(
    ("rows", "stated", "message"),
    [
        (["5", "6"], "dmy", "'5' is not a date"),
        (["1545730200"], "mdy", "is not a date"),
        (["2019-03-02"], "ms", "is not a number"),
        (["25122018"], "mdy", "is not a date"),
        (["02032019", "04052019"], None, "day or the month first"),
        (["25/12/2018", "03/22/2019"], None, "'25/12/2018' and '03/22/2019' disagree"),
        (["2019-11", "2019-13", "2019-14"], None, "'2019-13' is not a month.*%G-%V"),
    ],
)
def test_what_cannot_be_obeyed_or_told_is_refused(times, rows, stated, message):
    with pytest.raises(InputError, match=message):
        times(*rows, time_format=stated)


def test_half_of_an_iso_week_pattern_is_refused(times):
    with pytest.raises(SettingsError, match="%G and %V together"):
        times("2019-03", time_format="%G-%m")


def test_a_format_that_cannot_apply_is_named(times, read, parquet):
    assert "dmy does not apply" in times("2019-03-02", time_format="dmy").report
    typed = parquet({"t": [dt.datetime(2019, 3, 2)], "x": ["a"]})
    log = read(typed, time="t", categorical="x", time_format="ms")
    assert (log.time, "ms does not apply" in log.report) == (utc("2019-03-02"), True)


def test_elapsed_times_are_in_no_zone(times):
    log = times("100:00", "00:30", "24:01", timezone="Asia/Tokyo")
    assert (log.time, log.told) == ([1800, 86_460, 360_000], [])


@pytest.mark.parametrize("stated", [None, "%b %d %H:%M:%S"])
def test_dates_without_a_year_pass_the_new_year(times, small_blocks, stated):
    log = times("Dec 31 23:59:59", "Jan  1 00:00:01", "Jan  2 00:00:01", time_format=stated)
    assert [time - log.time[0] for time in log.time] == [0, 2, 86_402]
    assert "no year" in log.report


DATES = ["2019-03-22", "22.03.2019", "3/22/2019 12:00:00 AM", "2019-03-22T00:00:00.000Z"]
DATES += ["2019-03-22 00:00:00", "20190322", "22032019", "43546", "22MAR2019:00:00:00"]
DATES += ["22-MAR-19 12.00.00.000000 AM", "1553212800000"]
CLOCKS = ["09:45", "9:45 AM", "09.45.00", "945", "0945", "094500", "0.40625", "9.75", "9h45"]
CLOCKS += ["1899-12-30 09:45:00", "1970-01-01T09:45:00.000Z", "0 days 09:45:00", "11:45+02:00"]


@pytest.mark.parametrize(
    ("names", "row"),
    [
        *(("date,time", f"{date}|09:45") for date in DATES),
        *(("date,time", f"22/03/2019|{clock}") for clock in CLOCKS),
        ("time,date", "09:45|2019-03-22"),
        ("date,time", "2019-03-21|33:45:00"),
        ("date,time", "2019-03-22T00:00:00+01:00|10:45"),
        ("date,time,zone", "2019-03-22|04:45|-05:00"),
        ("stamp,zone", "2019-03-22 10:45|CET"),
        ("day,hour,minute", "2019-03-22|9|45"),
        ("year,month,day,hour,minute", "2019.0|3|22|9|45"),
        ("Day,Month,Year,Time", "22|March|19|09:45"),
        ("Year,Month,DayofMonth,DepTime", "2019|3|22|945"),
        ("a,b,c,d,e,f", "2019|3|22|9|45|0"),
        ("year,doy,time", "2019|81|0945"),
    ],
)
def test_a_time_in_several_columns(times, names, row):
    assert times(row, names=names).time == utc("2019-03-22 09:45")


@pytest.mark.parametrize(
    ("names", "row", "meant"),
    [
        ("year,week", "2019|3", "2019-01-14"),
        ("ISO_WEEK,ISO_YEAR", "W03|2019", "2019-01-14"),
        ("year,month", "2019|3", "2019-03-01"),
        ("year,period", "2019|M03", "2019-03-01"),
        ("year,quarter", "2019|3", "2019-07-01"),
        ("dteday,hr", "2019-03-22|5", "2019-03-22 05:00"),
        ("day,time", "2|05:00", "1970-01-03 05:00"),
        ("day,hour", "2|5", "1970-01-03 05:00"),
        ("Month,Date,Time", "Mar|22|05:00:00", "2000-03-22 05:00"),
        ("Month,Day", "3|22", "2000-03-22"),
        ("a,b,c", "22|3|2019", "2019-03-22"),
    ],
)
def test_a_period_in_several_columns(times, names, row, meant):
    assert times(row, names=names).time == utc(meant)


@pytest.mark.parametrize("day", [dt.date(2019, 3, 22), pd.Timestamp("2019-03-22"), 20190322])
@pytest.mark.parametrize("clock", [dt.time(9, 45), dt.timedelta(hours=9.75), 945, 0.40625])
def test_typed_date_and_time_columns(read, parquet, day, clock):
    book = openpyxl.Workbook()
    book.active.append(["d", "t", "x"])
    book.active.append([day, clock, "a"])
    book.save(file := io.BytesIO())
    for log in (parquet({"d": [day], "t": [clock], "x": ["a"]}), file.getvalue()):
        assert read(log, time="d,t", categorical="x").time == utc("2019-03-22 09:45")


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Europe/Dublin"])
def test_zones_follow_their_rules_in_any_year(times, zone):
    draw = random.Random(0)
    noons = [dt.datetime(1950, 1, 1, 12) + dt.timedelta(draw.randrange(55_000)) for _ in range(400)]
    meant = sorted(noon.replace(tzinfo=ZoneInfo(zone)).timestamp() for noon in noons)
    assert times(*noons, timezone=zone).time == meant


def test_the_hours_around_a_change_of_the_clocks(times):
    spring = [f"2041-03-31 {clock}" for clock in ("01:59", "02:30", "03:01")]
    autumn = [f"2041-10-27 {clock}" for clock in ("02:30", "03:00")]
    assert times(*spring, *autumn, timezone="Europe/Rome").time == utc(
        *(f"2041-03-31 {clock}" for clock in ("00:59", "01:00", "01:01")),
        *(f"2041-10-27 {clock}" for clock in ("00:30", "02:00")),
    )


@pytest.mark.parametrize(("end", "pattern"), [(" UTC", "%F %R %Z"), ("Z", "%F %RZ")])
def test_a_time_that_says_utc_is_not_shifted(times, end, pattern):
    log = times(f"2019-03-22 09:45{end}", time_format=pattern, timezone="Asia/Tokyo")
    assert log.time == utc("2019-03-22 09:45")


def test_far_dates_in_parquet(read, parquet):
    far = parquet(
        {"t": [dt.datetime(9999, 1, 1)], "x": ["a"]}, use_deprecated_int96_timestamps=True
    )
    assert read(far, time="t", categorical="x").time == utc("9999-01-01")
    endless = parquet({"t": pa.array([2**31 - 1, 0], pa.date32()), "x": ["a", "b"]})
    log = read(endless, time="t", categorical="x")
    assert (log.time, log.rejected) == ([0], 1)


def test_a_fiscal_quarter_starts_when_pandas_says(read, parquet):
    frame = pd.DataFrame({"t": pd.PeriodIndex(["2020Q1"], freq="Q-MAR"), "x": ["a"]})
    assert read(parquet(frame), time="t", categorical="x").time == utc("2019-04-01")
