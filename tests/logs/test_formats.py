"""One log, saved in many ways, gives the same events."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import msgpack
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcat.errors import InputError
from streamcat.logs import partitions

HOW = {"entity": "bed", "time": "at", "categorical": "rhythm", "numbers": ["temp"], "count": "n"}
NAMES = ["bed", "at", "rhythm", "temp", "n"]
ROWS = [
    ["007", "2024-03-13T08:00:00", "Café", 36.6, 3],
    ["NA", "2024-03-13T09:30:00", "None", None, 0],
    ["7", "2024-03-14T10:00:00", "très lent", 39.25, 1500],
]
EVENTS = [
    ("007", 1710316800.0, "Café", 36.6, 3),
    ("NA", 1710322200.0, "None", None, 0),
    ("7", 1710410400.0, "très lent", 39.25, 1500),
]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]


def delimited(mark=",", rows=ROWS, cell=str, end="\n"):
    lines = [[cell("" if value is None else value) for value in row] for row in [NAMES, *rows]]
    return "".join(mark.join(line) + end for line in lines)


def lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def wire(record, wrap=lambda value: value):
    channels = {name: wrap(record[name]) for name in NAMES[2:] if record[name] is not None}
    return {"bed": record["bed"], "at": record["at"], "channels": channels}


def parquet(table):
    pq.write_table(table, file := io.BytesIO())
    return file.getvalue()


def workbook(*sheets, merge=None):
    book = openpyxl.Workbook()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{i}") if i else book.active
        for row in rows:
            sheet.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return file.getvalue()


CSV = delimited()
DATED = [[row[0], datetime.datetime.fromisoformat(row[1]), *row[2:]] for row in ROWS]
TABLE = pa.Table.from_pylist([dict(zip(NAMES, row, strict=True)) for row in DATED])
PACKED = b"".join(map(msgpack.packb, RECORDS))
XES = "<log xmlns='http://www.xes-standard.org/'>{}</log>".format(
    "".join(
        "<trace><event>{}</event></trace>".format(
            "".join(f"<string key='{k}' value='{v}'/>" for k, v in record.items() if v is not None)
        )
        for record in RECORDS
    )
)
SAVED = {
    "csv": CSV,
    "tsv": delimited("\t"),
    "bars": delimited("|"),
    "quoted": delimited(cell='"{}"'.format),
    "padded": delimited(" , "),
    "padded quotes": delimited(", ", cell='"{}"'.format),
    "semicolons": delimited(";").replace(".", ",").replace("1500", "1.500"),
    "sep line": "sep=;\n" + delimited(";"),
    "crlf": delimited(end="\r\n"),
    "cr": delimited(end="\r"),
    "no last line end": CSV[:-1],
    "trailing delimiter": delimited(end=",\n"),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "utf-32": CSV.encode("utf-32"),
    "cp1252": CSV.encode("cp1252"),
    "header case": CSV.replace("bed,at,rhythm", " BED, At ,Rhythm"),
    "title": "Ward 3, March\nExported by:,someone\n\n" + CSV,
    "empty rows": delimited(end="\n\n,,,,\n , , , , \n   \n"),
    "joined files": delimited(rows=ROWS[:1]) + "\ufeff" + delimited(rows=ROWS[1:]),
    "newest first": delimited(rows=ROWS[::-1]),
    "3.0": CSV.replace(",3\n", ",3.0\n"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(log=CSV),
    "jsonl": lines(RECORDS),
    "jsonl utf-16": lines(RECORDS).encode("utf-16"),
    "jsonl key case": lines([*RECORDS[:2], {k.upper(): v for k, v in RECORDS[2].items()}]),
    "jsonl changing type": lines([*RECORDS[:2], RECORDS[2] | {"bed": 7, "n": "1500"}]),
    "jsonl events": lines(map(wire, RECORDS)),
    "jsonl results": lines(wire(record, lambda v: {"value": v, "p": 0.5}) for record in RECORDS),
    "jsonl both shapes": lines([*RECORDS[:2], wire(RECORDS[2])]),
    "json array": json.dumps(RECORDS),
    "json indented": json.dumps({"events": RECORDS}, indent=2),
    "msgpack": PACKED,
    "msgpack array": msgpack.packb([wire(record) for record in RECORDS]),
    "parquet": parquet(TABLE),
    "parquet gzip": gzip.compress(parquet(TABLE)),
    "parquet nested": parquet(pa.Table.from_pylist(list(map(wire, RECORDS)))),
    "xlsx": workbook([NAMES, *DATED]),
    "xlsx gzip": gzip.compress(workbook([NAMES, *DATED])),
    "xlsx offset": workbook([["Notes"]], [[], [], *([None, *row] for row in [NAMES, [], *DATED])]),
    "xes": XES,
}


@pytest.mark.parametrize("saved", SAVED)
def test_same_events(read, saved):
    log = read(SAVED[saved], **HOW)
    assert (log.events, log.rejected) == (EVENTS, 0)


@pytest.mark.parametrize("saved", SAVED)
def test_same_events_in_tiny_blocks(read, small_blocks, saved):
    assert read(SAVED[saved], **HOW).events == EVENTS


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", ["синусовый ритм", "фибрилляция предсердий", "тахикардия", "норма"]),
        ("cp932", ["洞調律です", "心房細動", "頻脈があります", "正常"]),
        ("cp1252", ["é", "größer", "niño", "5 µg", "“quoted”"]),
    ],
)
def test_a_guessed_code_page_is_announced(read, encoding, labels):
    log = read("\n".join(["x", *labels, ""]).encode(encoding), categorical="x")
    assert log["x"] == labels
    assert "--encoding" in log.report


def test_a_named_code_page(read):
    log = read("x\nčaj\n".encode("cp1250"), categorical="x", encoding="cp1250")
    assert (log["x"], log.told) == (["čaj"], [])


@pytest.mark.parametrize(
    "saved", ["gzip", "bzip2", "xz", "zip", "parquet", "xlsx", "xes", "json array"]
)
def test_a_truncated_container_is_refused(read, saved):
    with pytest.raises(InputError, match="truncated"):
        read(SAVED[saved][:-12], **HOW)


@pytest.mark.parametrize("saved", ["csv", "quoted", "jsonl", "msgpack", "msgpack array"])
def test_a_truncated_last_row_is_rejected(read, saved):
    log = read(SAVED[saved][:-12], **HOW)
    assert (log.events, log.rejected) == (EVENTS[:2], 1)
    assert "truncated" in log.report


def test_a_truncated_last_value_is_mentioned(read):
    assert "truncated" in read(CSV[:-2], **HOW).report


@pytest.mark.parametrize("saved", ["csv", "title", "jsonl", "msgpack", "parquet", "xlsx", "xes"])
def test_a_wrong_name_suggests_the_right_one(read, saved):
    with pytest.raises(InputError, match=r"no column 'rythm'; did you mean 'rhythm'\?"):
        read(SAVED[saved], entity="bed", categorical="rythm")


def test_a_hive_folder_is_one_log_and_each_part_reads_alone(read, tmp_path):
    for folder, labels in {"day=10/bed=007": ["c"], "day=2/bed=a%2Fb": ["a", "b"]}.items():
        (tmp_path / "log" / folder).mkdir(parents=True)
        pq.write_table(pa.table({"x": labels}), tmp_path / "log" / folder / "part-0.parquet")
    (tmp_path / "log" / "_SUCCESS").touch()
    whole = read(tmp_path / "log", entity="bed", categorical="x").events
    assert whole == [("a/b", None, "a"), ("a/b", None, "b"), ("007", None, "c")]
    parts = [read(part, entity="bed", categorical="x") for part in partitions(tmp_path / "log")]
    assert [event for part in parts for event in part.events] == whole


def test_a_merged_cell_names_each_of_its_rows(read):
    book = workbook([["bed", "x"], ["a", 1], [None, 2.0], ["b", True]], merge="A2:A3")
    assert read(book, entity="bed", categorical="x").events == [
        ("a", None, "1"),
        ("a", None, "2"),
        ("b", None, "true"),
    ]


def test_sheets(read):
    book = workbook([["x"], ["first"]], [["x"], ["second"]])
    assert "--sheet" in read(book, categorical="x").report
    assert read(book, categorical="x", sheet="S1")["x"] == ["second"]


def test_nested_json_by_dotted_name(read, small_blocks):
    log = read(
        lines({"who": {"id": i}, "x": i % 2 == 0} for i in range(3)),
        entity="who.id",
        categorical="x",
    )
    assert log.events == [("0", None, "true"), ("1", None, "false"), ("2", None, "true")]


def test_sepsis_xes_equals_its_csv(read, data):
    xes = read(data / "sepsis.xes.gz", time="time:timestamp", categorical="concept:name")
    assert (len(xes.entity), len(set(xes.entity)), xes.rejected) == (15_214, 1050, 0)
    assert "NA" in xes.entity
    csv = read(data / "sepsis.csv", entity="case_id", time="timestamp", categorical="activity")
    assert sorted((f"case_{who}", what) for who, _, what in xes.events) == sorted(
        (who, what) for who, _, what in csv.events
    )


def test_a_long_log_equals_its_wide_form(read, small_blocks):
    rows = [
        f"{record['bed']},{record['at']},{name.upper()},{record.get(name, 'other')}\n"
        for name in [*NAMES[2:], "unwanted"]
        for record in RECORDS
    ]
    log = read("bed,at,signal,value\n" + "".join(rows), long="signal,value", **HOW)
    assert (log.events, log.rejected) == (EVENTS, 0)


def test_a_long_log_is_not_mistaken_for_a_table_under_a_title(read):
    for rows in ("a,HR,70\n", "a,HR,high\nb,HR,low\n"):
        with pytest.raises(InputError, match=r"no column 'HR'.*--long"):
            read("bed,signal,value\n" + rows, categorical="HR")


def test_a_json_column_may_come_late_but_a_misspelt_one_fails_at_once(read):
    text = '{"rhythm": "a"}\n' * 3000 + '{"rare": "b"}\n'
    assert read(text, categorical="rare")["rare"] == [None] * 3000 + ["b"]
    with pytest.raises(InputError, match="did you mean 'rhythm'"):
        read("{oops\n".join([text, text]), categorical="rythm", options={"strict": True})


def test_a_long_log_keeps_a_repeated_value(read):
    text = "t,c,v\n1,x,a\n1,n,4\n1,x,b\n2,n,oops\n"
    log = read(text, time="t", long="c,v", categorical="x", count="n")
    assert log.events == [("all", 1, "a", 4), ("all", 1, "b", None), ("all", 2, None, None)]
    assert "row 5, column 'n'" in log.report
    assert len(read(text, long="c,v", categorical="x", count="n").events) == 4
    with pytest.raises(InputError, match="no channel 'nn'; did you mean 'n'"):
        read(text, long="c,v", count="nn")
