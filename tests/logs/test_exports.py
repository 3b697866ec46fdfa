"""What shells, statistics packages, spreadsheets and web APIs add to a log or do to it."""

import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from streamcat.channels.registry import new_channel
from streamcat.errors import InputError
from streamcat.logs import batch_from_table

HOW = {"entity": "shop", "categorical": "part", "count": "sold"}
EVENTS = [("north", None, "hex nut", 12), ("south", None, "washer", 3)]
RECORDS = [{"shop": shop, "part": part, "sold": sold} for shop, _, part, sold in EVENTS]
FRAME = pd.DataFrame(RECORDS)
BORDER = "+-------+---------+------+\n"
BARRED = [
    "| shop  | part    | sold |\n",
    "| north | hex nut |   12 |\n| south | washer  |    3 |\n",
]
PADDED = "shop   part      sold\n------ -------- -----\n"

EXPORTS = {
    "psql": " shop  |  part   | sold\n-------+---------+------\n"
    " north | hex nut |   12\n south | washer  |    3\n(2 rows)\n\n",
    "psql unaligned": "shop|part|sold\nnorth|hex nut|12\nsouth|washer|3\n(2 rows)",
    "mysql": BORDER + BARRED[0] + BORDER + BARRED[1] + BORDER + "2 rows in set (0.01 sec)\n",
    "markdown": BARRED[0] + "|:------|:--------|-----:|\n" + BARRED[1],
    "sqlcmd": "shop,part,sold\n----,----,----\nnorth,hex nut,12\nsouth,washer,3\n"
    "\n(2 rows affected)\n",
    "padded pages": f"\n{PADDED}north  hex nut     12\n\n{PADDED}south  washer       3\n"
    "\n2 rows selected.\n",
    "R write.table": '"shop" "part" "sold"\n"1" "north" "hex nut" 12\n"2" "south" "washer" 3\n',
    "R unquoted": "shop\tpart\tsold\n1\tnorth\thex nut\t12\n2\tsouth\twasher\t3\n",
    "R write.csv": '"","shop","part","sold"\n"1","north","hex nut",12\n"2","south","washer",3\n',
    "wrapped": json.dumps({"ok": True, "tags": ["a"], "data": RECORDS, "next": None}),
    "wrapped deeply": json.dumps({"links": [{"rel": "x"}] * 3, "a": {"b": RECORDS}}, indent=1),
    "wrapped by lines": '{"total": 2,\n"found": [\n' + ",\n".join(map(json.dumps, RECORDS)) + "]}",
    "pages": "\n".join(json.dumps({"page": 1, "results": [record]}) for record in RECORDS),
    "indented in a row": "".join(json.dumps(r | {"log": [{}] * 3}, indent=1) for r in RECORDS),
    "arrays": json.dumps([list(FRAME), *FRAME.to_numpy().tolist()]),
    "column arrays": json.dumps({"units": {"sold": "pcs"}, "daily": FRAME.to_dict("list")}),
    "mongodb": "\n".join(json.dumps(r | {"sold": {"$numberLong": r["sold"]}}) for r in RECORDS),
    **{f"pandas {o}": FRAME.to_json(orient=o) for o in ("columns", "index", "split", "table")},
}


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_only_its_events(read, request, export, tiny):
    if tiny:
        request.getfixturevalue("small_blocks")
    log = read(EXPORTS[export], **HOW)
    assert (log.events, log.rejected) == (EVENTS, 0)
    assert log.told == [] or "row name" in log.report


def test_a_shell_table_of_one_column(read):
    assert read(" part\n------\n nut\n -\n(2 rows)\n", categorical="part")["part"] == ["nut", "-"]


def test_a_decimal_comma_is_not_taken_for_row_names(read):
    with pytest.raises(InputError, match="none of its rows"):
        read("bed,temp\n1,36,6\n2,37,1\n", entity="bed", numbers=["temp"])


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ([r'"3\" nail"', r'"a \"b\", c"', r'"d\\"'], ['3" nail', 'a "b", c', "d\\"]),
        ([r'"\"quoted\""', r"\\host"], ['"quoted"', r"\\host"]),
        ([r'"C:\temp\"', r'"say ""\"""', r'"a\\b"'], ["C:\\temp\\", r'say "\"', r"a\\b"]),
        (["x", "y", r"nuts\, salted"], ["x", "y", "nuts, salted"]),
        ([r"\N", r"\Now"], [None, r"\Now"]),
    ],
)
def test_backslashes(read, written, meant):
    log = read("".join(f"{cell},1\n" for cell in ["part", *written]), categorical="part")
    assert (log["part"], log.rejected) == (meant, 0)


def test_one_of_several_lists_is_chosen_and_the_others_are_named(read):
    lists = {"kinds": [{"part": "a"}] * 5, "events": RECORDS, "stock": [{"bin": 1}]}
    log = read(json.dumps(lists), categorical="part")
    assert log["part"] == ["hex nut", "washer"]
    assert "only the list 'events'; --sheet chooses another: 'kinds'" in log.report
    assert read(json.dumps(lists), categorical="part", sheet="kinds")["part"] == ["a"] * 5
    with pytest.raises(InputError, match="no list 'stok'; did you mean 'stock'"):
        read(json.dumps(lists), categorical="part", sheet="stok")


def test_lines_with_lists_inside_stay_json_lines(read):
    line = json.dumps({"part": "kit", "data": [{"part": "nut"}, {"part": "bolt"}]}) + "\n"
    assert [read(line * n, categorical="part")["part"] for n in (1, 2)] == [["kit"], ["kit"] * 2]


def test_a_wrapped_list_may_be_longer_than_a_line_but_not_cut_short(read):
    text = json.dumps({"meta": {}, "rows": [{"part": "é" * 200, "sold": 1.5}] * 1000})
    assert len(read(text, categorical="part").events) == 1000
    with pytest.raises(InputError, match="record 1,000 is truncated"):
        read(text[:-9], categorical="part")


@pytest.mark.parametrize(
    ("ids", "notice"),
    [
        (["4.00638E+12", "5"], "lost digits"),
        (["4111222233334440", "4111222233335550", "5500222233334410"], "lost digits"),
        (["bay\u202f4", "bay 4"], r"'bay\u202f4' looks like 'bay 4'"),
        (["Zoe\u0308"], "looks like 'Zoë'"),
        (["ab\u200b"], "looks like 'ab'"),
        (["41", "41.0"], "kept apart"),
        (['="041"'], "spreadsheet"),
        (["NULL", "a"], "'NULL' is taken as one entity"),
        (["1", "2", "NA"], "'NA' is taken as one entity"),
    ],
)
def test_doubtful_ids_stay_as_written_with_a_notice(read, ids, notice):
    log = read("".join(f"{i}\tx\n" for i in ["shop", *ids]), entity="shop", categorical="x")
    assert (log.entity, len(log.told)) == (ids, 1)
    assert notice in log.report


def test_ordinary_ids_get_no_notice(read):
    ids = ["NA", "None", "A+", "Zoë", "東京", "می\u200cخواهم", "1e5", "4111222233334441", "2.0"]
    assert read("\n".join(["shop", *ids, ""]), entity="shop", categorical="shop").told == []


@pytest.mark.parametrize("ids", [np.array([2.0**53 + 2]), np.float32([2e7]), np.array([3e18])])
def test_a_table_warns_of_ids_that_floats_cannot_hold(ids):
    with pytest.warns(UserWarning, match="column 'shop': .* lost digits"):
        batch_from_table({"shop": ids, "x": ["a"]}, [new_channel("x", "categorical")], "shop")


def test_binary_and_encoded_columns(read, parquet):
    ids = [uuid.UUID(int=1), uuid.UUID(int=2**127 + 5)]
    table = {
        "shop": pa.array([one.bytes for one in ids], pa.binary(16)),
        "part": pa.array([b"\xe9", b"nut"]),
        "sold": pa.array([12.0, 3.0], pa.float32()).dictionary_encode(),
    }
    log = read(parquet(table), **HOW)
    assert log.events == [(str(ids[0]), None, "e9", 12), (str(ids[1]), None, "nut", 3)]
    assert "hexadecimal" in log.report


@pytest.mark.parametrize(
    ("column", "meant"),
    [
        (np.ma.masked_equal([4, 999], 999), [4, np.nan]),
        (np.ma.masked_equal(np.float32([0.1, -1]), -1), [0.1, np.nan]),
        (pd.array([4, None], "Int8"), [4, np.nan]),
        (pd.array([0.1, None], "Float32"), [0.1, np.nan]),
        (pd.Series(pd.arrays.SparseArray([4.0, np.nan])), [4, np.nan]),
        (pa.RunEndEncodedArray.from_arrays([2], [4]), [4, 4]),
        (np.array([4, 5], ">i4"), [4, 5]),
        (pa.array([(0, 1, 5 * 10**8)], pa.month_day_nano_interval()), [86_400.5]),
        ([np.float32(0.1), 0.2], [0.1, 0.2]),
    ],
)
def test_columns_with_gaps_and_encodings(column, meant):
    batch, problems = batch_from_table({"x": column}, [new_channel("x", "bins", (0,))])
    np.testing.assert_array_equal(batch.channels["x"], meant)
    assert problems == []


@pytest.mark.parametrize(
    "table",
    [
        {"t": ["05/06/2021"], "x": [1]},
        {"t": [1], "x": ["1,500"]},
        {"t": ["2021-13", "2021-14"], "x": [1, 1]},
        {"t": [1], "name": ["x"], "value": [1]},
    ],
)
def test_advice_for_a_table_names_no_flag(table):
    with pytest.raises(InputError) as refusal:
        batch_from_table(table, [new_channel("x", "bins", (0,))], time="t")
    assert "--" not in str(refusal.value)
