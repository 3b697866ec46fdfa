"""Bad rows are counted and placed, and input past the limits is refused."""

import contextlib
import csv
import gzip
import io
import json
import random

import msgpack
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcat.errors import InputError
from streamcat.formats.limits import MAX_COLUMNS, MAX_NESTING, MAX_ROW_BYTES

HOW = {"entity": "who", "time": "t", "categorical": "x", "count": "n"}
MESSY = (
    "A title\n"
    "who,t,x,n\n"
    'a,1,"two\nlines",1\n'
    "\n"
    ",2,x,1\n"
    "a,never,x,1\n"
    "a,3,,-1\n"
    "a,4\n"
    "=a,5,x,y,1\n"
    'a,6,"stray,1\n'
    'a,7,5" disk,2\n'
    'a,8,"b",3\n'
)


@pytest.mark.parametrize("tiny", [False, True])
def test_each_bad_row_is_saved_with_its_place(read, tmp_path, request, tiny):
    if tiny:
        request.getfixturevalue("small_blocks")
    log = read(MESSY, options={"rejects": tmp_path / "bad.csv"}, **HOW)
    assert log.events == [
        ("a", 1, "two\nlines", 1),
        ("a", 3, None, None),
        ("a", 7, '5" disk', 2),
        ("a", 8, "b", 3),
    ]
    assert log.rejected == 6
    assert list(csv.reader(io.StringIO((tmp_path / "bad.csv").read_text())))[1:] == [
        ["5", "who", "the entity is blank", ",2,x,1"],
        ["6", "t", "'never' is not a time (see --time-format)", "a,never,x,1"],
        ["7", "n", "'-1' is negative, so it is not a count", "a,3,,-1"],
        ["8", "", "2 fields instead of 4", "a,4"],
        ["9", "", "5 fields instead of 4", "'=a,5,x,y,1"],
        ["10", "", "a quote opens and never closes", 'a,6,"stray,1'],
    ]
    assert len(log.told) == 6
    assert "6 bad rows" in log.told[-1]


def test_rejects_as_json_lines_are_verbatim(read, tmp_path):
    read(MESSY, options={"rejects": tmp_path / "bad.jsonl"}, **HOW)
    saved = json.loads((tmp_path / "bad.jsonl").read_text().splitlines()[4])
    assert saved == {
        "row": 9,
        "column": "",
        "reason": "5 fields instead of 4",
        "record": "=a,5,x,y,1",
    }


def test_strict_stops_at_the_first(read):
    with pytest.raises(InputError, match="log: row 5, column 'who': the entity is blank"):
        read(MESSY, options={"strict": True}, **HOW)


def test_a_writer_that_leaves_out_trailing_blanks(read):
    log = read("x,n\na\nb,1\nc\nd\n", categorical="x", count="n")
    assert (log["n"], log.rejected) == ([None, 1, None, None], 0)


def test_an_event_stays_when_only_other_columns_are_filled(read):
    assert read("x,y\na,1\n,2\n,\nb,3\n", categorical="x")["x"] == ["a", None, "b"]


def test_any_text_survives_the_standard_csv_writer(read, small_blocks):
    draw = random.Random(0)
    rows = [
        ["<" + "".join(draw.choices('a,"\n é;', k=draw.randrange(6))) + ">" for _ in "xy"]
        for _ in range(300)
    ]
    csv.writer(text := io.StringIO()).writerows([["x", "y"], *rows])
    log = read(text.getvalue(), categorical=["x", "y"])
    assert [list(event[2:]) for event in log.events] == rows


def test_bad_json_lines(read):
    deep = '{"x": "a", "y": ' + "[" * 100_000 + "]" * 100_000 + "}"
    nested = json.dumps({"x": "a", "y": json.loads("[" * MAX_NESTING + "]" * MAX_NESTING)})
    bad = ["{oops", "null", '{"x": ["a"]}', '{"x": "\\ud800"}', '{"x":"a"}{"x":"a"}', deep, nested]
    for line in bad:
        log = read('{"x": "a"}\n' * 1500 + f"\n{line}\n" + '{"x": "b"}\n', categorical="x")
        assert (log.rejected, log["x"][-1]) == (1, "b")
        assert "row 1502" in log.report


def test_a_stray_byte_or_a_long_label_loses_only_itself(read):
    log = read(
        "x\né\nü\n".encode() + b"a\xffb\n" + b"z" * 1025 + b"\n" + b"z" * 1024, categorical="x"
    )
    assert (log["x"], log.rejected) == (["é", "ü", None, None, "z" * 1024], 2)


def test_control_codes_do_not_reach_the_terminal(read):
    assert "\x1b" not in read("n,m\n1,1\n\x1b[2J,1\n", count="n").report


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(file := io.BytesIO())
    return file.getvalue()


REFUSED = {
    "is empty": lambda: b"",
    "longer than the limit": lambda: gzip.compress(b"x\n" + b"a" * 8 * MAX_ROW_BYTES),
    "columns; the limit": lambda: "x" + ",y" * MAX_COLUMNS + "\n",
    "both named 'x'": lambda: "x,x\n1,2\n",
    "none of its rows": lambda: "x,y\n1\n",
    "it is not CSV": lambda: b"\x89PNG\x00\x01\x02",
    "entities are not allowed": lambda: '<!DOCTYPE log [<!ENTITY a "aaaa">]><log/>',
    "nested deeper": lambda: "<log>" + "<a>" * 100,
    "not XES": lambda: "<?xml version='1.0'?><html/>",
    "not usable msgpack": lambda: b"\x81\xa1x\xdd\xff\xff\xff\xff",
    "a sheet spans": far_cell,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message](), categorical="x")


def samples():
    records = [{"who": "é", "t": f"1{i}/02/2024 10:00", "x": "a", "n": i} for i in range(2, 6)]
    pq.write_table(pa.Table.from_pylist(records), parquet := io.BytesIO())
    events = "".join(
        "<event>" + "".join(f'<int key="{k}" value="{v}"/>' for k, v in r.items()) + "</event>"
        for r in records
    )
    return [
        MESSY.encode(),
        MESSY.replace(",", ";").encode("utf-16"),
        gzip.compress(MESSY.encode(), mtime=0),
        "\n".join(map(json.dumps, records)).encode(),
        json.dumps(records).encode(),
        msgpack.packb(records),
        f"<log><trace>{events}</trace></log>".encode(),
        parquet.getvalue(),
    ]


@pytest.mark.parametrize("seed", range(8))
def test_damage_gives_valid_events_or_an_input_error(read, tmp_path, seed):
    draw, sample = random.Random(seed), samples()[seed]
    for _ in range(60):
        data = bytearray(sample)
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(data))
            data[at : at + draw.randrange(3)] = draw.choice(
                [draw.randbytes(1), b'"', b"\n", b",", b""]
            )
        with contextlib.suppress(InputError):
            log = read(bytes(data), options={"rejects": tmp_path / "bad.csv"}, **HOW)
            assert all(log.entity)
            assert log.time == sorted(log.time)
            assert all(n is None or (n >= 0 and n == int(n)) for n in log["n"])
