"""One table of values, each of which means the same at every door that can carry it."""

import csv
import datetime as dt
import enum
import io
import ipaddress
import json
import math
import uuid
import warnings
from decimal import Decimal
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcat import Engine, InputError, Settings
from streamcat.logs import LogFormat, batch_from_table, open_log
from streamcat.values.events import batch_from_events
from streamcat.values.items import sendable
from streamcat.wire.columns import read_columns


class Meal(str, enum.Enum):  # noqa: UP042, since its str() is not its value
    SOUP = "soup"


class Floor(enum.Enum):
    THIRD = 3


REFUSED = "refused"
ID = uuid.UUID("9f8e7d6c-5b4a-4938-a716-0504030201ff")
NOON = 1_688_212_800.0  # Saturday 1 July 2023, UTC
MIDNIGHT, DAY = NOON - 43_200, 86_400
MISSING = [None, math.nan, "", "  ", pd.NA, pd.NaT, np.ma.masked, np.float32("nan"), Decimal("NaN")]

LABELS = [
    *((text, text) for text in ("007", "NA", "None", "3.0", "é ü", "x" * 1024)),
    (" soup\xa0", "soup"),
    (" " + "x" * 1024, "x" * 1024),
    *((three, "3") for three in (3, 3.0, np.uint8(3), np.float32(3), Decimal("3.00"), Floor.THIRD)),
    *((v, "0.7") for v in (0.7, np.float32(0.7), np.float16(0.7), Decimal("0.70"))),
    (2**70, "1180591620717411303424"),
    (Decimal("12345678901234567890123"), "12345678901234567890123"),
    (1e20, "1e+20"),
    (True, "true"),
    (np.False_, "false"),
    *((soup, "soup") for soup in (Meal.SOUP, np.str_("soup"), b"soup", pa.scalar("soup"))),
    (ID, str(ID)),
    (ID.bytes, str(ID)),
    (b"\x00\x9c\x01", "009c01"),
    (ipaddress.ip_address("192.0.2.1"), "192.0.2.1"),
    (pd.Interval(2, 8), "(2, 8]"),
    (pd.Interval(0.5, 1.0, "left"), "[0.5, 1.0)"),
    (pd.Period("2023Q3"), "2023Q3"),
    (dt.date(2023, 7, 1), "2023-07-01"),
    (np.datetime64("2023-07-01T12:00:00.000000000"), "2023-07-01T12:00:00"),
    (dt.time(12, 30), "12:30:00"),
    (dt.timedelta(minutes=2), "120"),
    *((value, None) for value in MISSING),
    *((value, REFUSED) for value in ("x" * 1025, "é" * 513, ["a"], {"a": 1}, object(), 1j)),
]
NUMBERS = [
    *((v, 38.3) for v in (38.3, np.float32(38.3), np.float16(38.3), Decimal("38.30"))),
    *((v, 38.3) for v in ("38.3", " 38,3", "3.83e1", "３８．３", b"38.3", np.array(38.3))),
    (Decimal("1.234"), 1.234),
    ("2,500.5", 2500.5),
    ("(4)", -4),
    (Floor.THIRD, 3),
    (True, 1),
    (dt.timedelta(milliseconds=1234), 1.234),
    *((value, None) for value in (*MISSING, "NA", "null", "-")),
    *((v, REFUSED) for v in ("2,500", "1_0", "4 kg", "inf", math.inf, 10**400, dt.date.max, [1])),
]
COUNTS = [
    *((v, 2500) for v in (2500, 2500.0, "2500.0", "2,500", np.int16(2500), Decimal("2.5E+3"))),
    (-0.0, 0),
    *((value, REFUSED) for value in (-1, 0.5, "0.5", 2**54)),
]
TIMES = [
    *((int(NOON) * 10**power, NOON) for power in (0, 3, 6, 9)),
    *((value, NOON) for value in (NOON * 1e3, str(int(NOON)) + "000", Decimal(int(NOON)))),
    (20230701120000, NOON),
    (12.5, 12.5),
    (dt.datetime(2023, 7, 1, 12), NOON),
    (dt.datetime(2023, 7, 1, 21, tzinfo=ZoneInfo("Asia/Tokyo")), NOON),
    (pd.Timestamp("2023-07-01 12:00:00.25"), NOON + 0.25),
    (np.datetime64("2023-07-01T12:00:00.000000000"), NOON),
    *((day, MIDNIGHT) for day in (dt.date(2023, 7, 1), np.datetime64("2023-07-01"))),
    *((pd.Period("2023-07-01", unit), MIDNIGHT) for unit in "DMQ"),
    (pd.Period("2023-07-01", "W"), MIDNIGHT - 5 * DAY),
    (dt.datetime(9999, 12, 31), 253_402_214_400),
    *((span, 2 * DAY) for span in (dt.timedelta(2), pd.Timedelta(days=2), np.timedelta64(48, "h"))),
    (dt.time(1, 30), 5400),
    *(
        (text, NOON)
        for text in (
            *("2023-07-01T12:00:00Z", "2023-07-01 14:00+02", "2023-07-01T12", "20230701T1200"),
            *("1.7.2023 12:00", "July 1st, 2023 12:00 PM", "01JUL2023:12:00:00"),
            *("Sat Jul  1 12:00:00 2023", "Sat Jul 01 14:00:00 CEST 2023", "2023-07-01-12.00.00"),
            "Sat Jul 01 2023 14:00:00 GMT+0200 (Central European Summer Time)",
            *("2023年7月1日 12:00", "2023-W26-6T12:00", "2023-182T12:00"),
        )
    ),
    *(
        (text, MIDNIGHT)
        for text in (
            *("20230701", "2023-07", "2023M07", "Jul 2023", "Jul-23", "07/2023", "01jul2023"),
            *("2023Q3", "2023-Q3", "Q3 2023", "2023H2"),
        )
    ),
    *(
        (text, MIDNIGHT - 5 * DAY)
        for text in ("2023-W26", "2023w26", "Week 26, 2023", "2023-06-26/2023-07-02")
    ),
    ("2020-W53", 1_609_113_600),
    *(
        (text, DAY + 7500)
        for text in ("26:05", "1 day, 2:05:00", "1 days 02:05:00", "1.02:05:00", "P1DT2H5M")
    ),
    ("130:00:01.5", 468_001.5),
    *((text, -1800) for text in ("-0:30", "-1 days +23:30:00", "-PT30M")),
    *(
        (value, REFUSED)
        for value in (
            *("03/04/2023", "2023-02-30", "2023-W53", "2023Q5", "2023-07-01 12:00 IST", "26:61"),
            *("soon", True, math.inf, [1], np.timedelta64(1, "M")),
        )
    ),
]

SETTINGS = Settings(categorical=["label"], bins={"number": [38.3]}, count=["count"])
ROLES = {"entity": LABELS, "label": LABELS, "number": NUMBERS, "count": COUNTS, "time": TIMES}


class CannotCarry(Exception):
    """The door's format has no such value."""


def only(value, *types):
    if type(value) not in types or (type(value) is int and abs(value) >= 2**63):
        raise CannotCarry


def one_channel(row):
    return [channel for channel in SETTINGS.channels if channel.name in row]


def event(row):
    keys = {"entity": row["entity"], "time": row.get("time")}
    return keys | {"channels": {name: row[name] for name in row.keys() - keys}}


def sent(message):
    """A message as the service gets it from a client."""
    return msgpack.unpackb(msgpack.packb(message, default=sendable), timestamp=3)


def lone_event(row, _):
    return batch_from_events([event(row)], SETTINGS.channels)[:2]


def wire_event(row, _):
    return batch_from_events([sent(event(row))], SETTINGS.channels)[:2]


def wire_columns(row, _):
    columns = event({name: [value] for name, value in row.items()})
    return read_columns(sent(columns), SETTINGS.channels, 1)[:2]


def table_door(make):
    def door(row, _):
        time = "time" if "time" in row else None
        return batch_from_table(make(row), one_channel(row), "entity", time)

    return door


def file_door(write):
    def door(row, path):
        path.write_bytes(write(row))
        how = LogFormat(entity="entity", time="time" if "time" in row else None)
        with open_log(path, one_channel(row), how) as log:
            return log.read_all(), log.rejected

    return door


def objects(row):
    return pd.DataFrame({name: pd.Series([value], dtype=object) for name, value in row.items()})


def frame(row):
    if any(isinstance(value, np.ndarray | np.timedelta64) for value in row.values()):
        raise CannotCarry
    try:
        return pd.DataFrame({name: pd.Series([value]) for name, value in row.items()})
    except OverflowError:
        raise CannotCarry from None


def categories(row):
    if any(isinstance(value, list | dict | np.float16) for value in row.values()):
        raise CannotCarry
    return frame(row).astype("category")


def arrow(row):
    try:
        return pa.Table.from_pandas(frame(row))
    except (pa.ArrowException, OverflowError):
        raise CannotCarry from None


def polars(row):
    typed = (dt.date, dt.time, dt.timedelta, dt.datetime, Decimal, uuid.UUID, np.float32)
    for value in row.values():
        if not (type(value) is int and value.bit_length() < 128):
            only(value, str, float, bool, bytes, *typed)
        if isinstance(value, Decimal) and value.is_nan():
            raise CannotCarry
    return pl.DataFrame({name: [value] for name, value in row.items()})


def as_parquet(row):
    pq.write_table(arrow(row), file := io.BytesIO())
    return file.getvalue()


def as_csv(row):
    for value in row.values():
        only(value, str, int, float)
    if any(isinstance(value, float) and (value != value or value == 3) for value in row.values()):
        raise CannotCarry  # it would be the text `nan` or `3.0`
    csv.writer(text := io.StringIO()).writerows([[*row, "other"], [*row.values(), "x"]])
    return text.getvalue().encode()


def as_json(row):
    for value in row.values():
        only(value, str, int, float, bool, list, dict, type(None))
    return json.dumps(row).encode()


def as_msgpack(row):
    for value in row.values():
        only(value, str, int, float, bool, bytes, list, dict, type(None))
    return msgpack.packb(row)


def as_workbook(row):
    for value in row.values():
        only(value, str, bool, dt.date, dt.time, dt.timedelta)
    if any(isinstance(value, str) and len(value) > 4 for value in row.values()):
        raise CannotCarry  # text takes the way of CSV, and a workbook is slow to make
    book = openpyxl.Workbook()
    book.active.append([*row, "other"])
    book.active.append([*row.values(), "x"])
    book.save(file := io.BytesIO())
    return file.getvalue()


DOORS = {
    "event": lone_event,
    "wire event": wire_event,
    "wire columns": wire_columns,
    "dict": table_door(lambda row: {name: [value] for name, value in row.items()}),
    "pandas objects": table_door(objects),
    "pandas": table_door(frame),
    "pandas categories": table_door(categories),
    "arrow": table_door(arrow),
    "polars": table_door(polars),
    "parquet": file_door(as_parquet),
    "csv": file_door(as_csv),
    "jsonl": file_door(as_json),
    "msgpack": file_door(as_msgpack),
    "xlsx": file_door(as_workbook),
}


def reading(door, role, value, path):
    try:
        batch, problems = door({"entity": "e", "label": "a"} | {role: value}, path)
    except InputError:
        return REFUSED
    if problems:
        return REFUSED
    column = getattr(batch, role) if role in ("entity", "time") else batch.channels[role]
    (read,) = column.tolist()
    return None if read != read else read


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("door", DOORS)
def test_every_door_reads_a_value_alike(door, role, tmp_path):
    wrong, carried = [], 0
    for value, meant in ROLES[role]:
        try:
            read = reading(DOORS[door], role, value, tmp_path / "log")
        except CannotCarry:
            continue
        carried += 1
        if read != (REFUSED if role == "entity" and meant is None else meant):
            wrong.append((value, read, meant))
    assert not wrong
    assert carried


def test_score_and_score_table_agree_on_the_whole_table():
    usable = {role: [v for v, meant in ROLES[role] if meant != REFUSED] for role in ROLES}
    usable["entity"] = [value for value, meant in LABELS if meant not in (None, REFUSED)]
    usable["time"] = [value for value, meant in TIMES if meant == NOON]
    usable["number"] = [value for value in usable["number"] if not isinstance(value, str)]
    rows = [{role: own[i % len(own)] for role, own in usable.items()} for i in range(60)]
    engine = Engine(SETTINGS)
    results = [engine.score(**event(row)) for row in rows]
    with warnings.catch_warnings(action="ignore"):
        columns = {role: [row[role] for row in rows] for role in ROLES}
        table = Engine(SETTINGS).score_table(columns, entity="entity", time="time").to_pydict()
    assert [(r["entity"], r["time"]) for r in results] == [(e, NOON) for e in table["entity"]]
    assert set(table["time"]) == {NOON}
    for name in ("label", "number", "count"):
        for field in ("value", "p"):
            lone = [result["channels"].get(name, {}).get(field) for result in results]
            assert lone == table[f"{name}.{field}"]
