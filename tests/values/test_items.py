"""Baskets and offers mean the same at every door, and survive the journal and the wire."""

import io
import json

import msgpack
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcat import InputError, Settings, SettingsError
from streamcat.channels.registry import new_channel
from streamcat.config.channel import Channel
from streamcat.engine.codec import pack, unpack
from streamcat.logs import LogFormat, batch_from_table, open_log
from streamcat.store.producers import Submission
from streamcat.values.batch import Batch
from streamcat.values.events import batch_from_events
from streamcat.values.items import as_basket, sendable
from streamcat.values.limits import MAX_ITEMS
from streamcat.values.rules import BASKET, LABEL, OFFERS
from streamcat.wire.columns import read_columns, write_columns
from streamcat.wire.refusal import Refusal

INPUTS = [
    Channel(name, "any", rule=rule)
    for name, rule in (("cart", BASKET), ("pay", LABEL), ("price", OFFERS))
]
MEANT = [
    ("ann", 1, ["tea", "jam"], "cash", {"a": 1.5, "b.c": 2}),
    ("bo", 1, ["7"], None, {"b.c": 0.25}),
    ("ann", 2, None, "card", None),
    ("bo", 3, ["[x", "tea"], "cash", {"a": 3}),
]
LISTED = {
    "who": ["ann", "bo", "ann", "bo"],
    "at": [1, 1, 2, 3],
    "cart": [["tea", " jam", "tea", None], ["7"], [], ["[x", "tea"]],
    "pay": ["cash", None, "card", "cash"],
    "price.a": [1.5, None, None, 3],
    "price.b.c": [2, 0.25, None, None],
}
RECORDS = [dict(zip(LISTED, row, strict=True)) for row in zip(*LISTED.values(), strict=True)]
ROWS = (
    "who,at,cart,pay,Price.a,price.b.c\n"
    "bo,3,[x,,3,\nann,1,tea,,,\nbo,1,7,,NA,0.25\nann,1,jam,cash,1.5,2\nann,2,,card,,\n"
    "ann,1,tea,cash,,\nbo,3,tea,cash,,\n"
)


def events_of(batch):
    columns = (batch.entity, batch.time, *batch.channels.values())
    return list(zip(*(column.tolist() for column in columns), strict=True))


def as_parquet(table):
    pq.write_table(pa.table(table), file := io.BytesIO())
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, inputs=INPUTS, **how):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        how = LogFormat(**{"entity": "who", "time": "at"} | how)
        with open_log(tmp_path / "log", inputs, how, report=read.told.append) as log:
            return events_of(log.read_all())

    read.told = []
    return read


def sent(message):
    return msgpack.unpackb(msgpack.packb(message, default=sendable))


def test_events_the_journal_and_the_wire():
    events = [{"entity": r["who"], "time": r["at"], **dict(list(r.items())[2:])} for r in RECORDS]
    batch, problems, _ = batch_from_events(events, INPUTS)
    assert (events_of(batch), problems) == (MEANT, [])
    stored = unpack(pack(Submission(batch, [], []).to_plain()))
    assert events_of(Submission.from_plain(stored, list(batch.channels)).batch) == MEANT
    assert events_of(read_columns(sent(write_columns(batch[1:])), INPUTS, 9)[0]) == MEANT[1:]
    columns = {"entity": LISTED["who"], "time": LISTED["at"]}
    columns["channels"] = dict(list(LISTED.items())[2:])
    assert events_of(read_columns(sent(columns), INPUTS, 9)[0]) == MEANT
    shuffled = Batch.concat([batch[np.array([3, 0])], batch[batch.time == 2]]).compact()
    assert events_of(shuffled) == [MEANT[3], MEANT[0], MEANT[2]]


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_of_lists(kind):
    table = kind(LISTED | {"price.b.c": [2.0, 0.25, None, None], "price.a": [1.5, None, None, 3.0]})
    batch, problems = batch_from_table(table, INPUTS, "who", "at")
    assert (events_of(batch), problems) == (MEANT, [])


@pytest.mark.parametrize("kind", [tuple, set, np.array, pd.Series, pl.Series, pa.array, json.dumps])
def test_a_basket_may_be_any_collection(kind):
    event = {"entity": "a", "cart": kind([3, 7])}
    for given in (event, sent(event)):
        assert batch_from_events([given], INPUTS)[0].channels["cart"].tolist() == [["3", "7"]]


def test_a_table_of_rows_keeps_the_order_of_each_baskets_first():
    batch, _ = batch_from_table(pd.read_csv(io.StringIO(ROWS)), INPUTS, "who", "at")
    assert events_of(batch) == [MEANT[3], *MEANT[:3]]


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        "".join(json.dumps(record) + "\n" for record in RECORDS),
        msgpack.packb(RECORDS),
        as_parquet(LISTED),
        pd.DataFrame(LISTED | {"cart": list(map(json.dumps, LISTED["cart"]))}).to_csv(),
    ],
    ids=["rows", "jsonl", "msgpack", "parquet", "lists in csv"],
)
def test_files(read, content):
    assert (read(content), read.told) == (MEANT, [])


def test_a_basket_is_never_split_where_a_block_or_a_batch_ends(read, monkeypatch):
    rows = [f"e{i % 3},{i // 40},i{i}\n" for i in range(400)]
    whole = read("who,at,cart\n" + "".join(rows), INPUTS[:1])
    monkeypatch.setattr("streamcat.logs.source.BLOCK_BYTES", 50)
    monkeypatch.setattr("streamcat.logs.files.delimited.SAMPLE_ROWS", 5)
    monkeypatch.setattr("streamcat.logs.order.MEMORY_BYTES", 600)
    monkeypatch.setattr("streamcat.logs.events.BATCH_EVENTS", 7)
    assert read("who,at,cart\n" + "".join(rows), INPUTS[:1]) == whole
    assert (len(whole), whole[0][2]) == (30, [f"i{i}" for i in range(0, 40, 3)])


def test_lists_and_rows_without_a_time_stay_events_of_their_own(read):
    lists = as_parquet({"who": ["a"] * 2, "at": [1, 1], "cart": [["x"], ["y"]]})
    assert [event[2] for event in read(lists, INPUTS[:1])] == [["x"], ["y"]]
    assert len(read("who,cart\na,x\na,y\n", INPUTS[:1], time=None)) == 2
    assert "without a time" in read.told[0]


def test_a_long_log_has_baskets_too(read):
    text = "who,at,k,v\na,1,cart,x\na,1,pay,cash\na,1,cart,y\n"
    assert read(text, INPUTS[:2], long="k,v") == [("a", 1, ["x", "y"], "cash")]


def test_what_a_basket_cannot_keep_is_named(read):
    rows = "".join(f"a,1,i{i},{'xy'[i % 2]}\n" for i in range(MAX_ITEMS + 1))
    assert read("who,at,cart,pay\n" + rows, INPUTS[:2]) == [("a", 1, None, "x")]
    assert "row 2, column 'cart': the basket that starts here has more items" in read.told[0]
    assert "'pay' varies within a basket" in read.told[1]
    values = [list(range(MAX_ITEMS + 1)), [["a"]], {"a": 1}]
    events = [{"entity": "a", "cart": value} for value in values]
    events += [{"entity": "a", "price.a": "dear"}, {"entity": "a", "price": 3}]
    batch, problems, _ = batch_from_events(events, INPUTS)
    assert [problem.column for problem in problems] == ["cart"] * 3 + ["price.a", "price"]
    assert batch.channels["cart"].tolist() == batch.channels["price"].tolist() == [None] * 5


def test_offers_need_their_columns_and_a_categorical_channel(read):
    with pytest.raises(InputError, match=r"no column 'price\.LABEL'"):
        read("who,at,cart,pay,price\na,1,x,y,3\n")
    with pytest.raises(SettingsError, match="no categorical channel; did you mean 'choice'"):
        Settings(categorical=["choice"], offers={"choise": ["price"]})


def test_an_offer_in_another_case_and_a_rounded_item_get_a_notice(read):
    read("who,at,cart,pay,PRICE.CASH\na,1,8.71234E+12,cash,3\n")
    assert "column 'cart': ids such as" in read.told[0]
    assert "offers for 'CASH' do not apply to 'cash'" in read.told[1]


def test_untidy_buffers_on_the_wire_are_mended_or_refused():
    def cart(codes, sizes):
        own = {"codes": np.int32(codes).tobytes(), "sizes": np.int32(sizes).tobytes()}
        message = {"entity": ["a", "b"], "channels": {"cart": {"values": ["x", " x", 5], **own}}}
        return read_columns(message, INPUTS, 9)[0].channels["cart"].tolist()

    assert cart([0, 1, -1, 2], [3, 1]) == [["x"], ["5"]]
    for sizes in ([1, 1], [5, -1], [4]):
        with pytest.raises(Refusal):
            cart([0, 1, -1, 2], sizes)


def test_a_list_as_pandas_writes_it_is_a_basket_and_other_text_is_one_item():
    baskets = [["tea", "it's", "a, b"], ["a\"b'", "x\\y", "é\u200b."], ["tea"]]
    written = pd.DataFrame({"cart": [*baskets, np.array(["a", "b"])]}).to_csv(index=False)
    cells = pd.read_csv(io.StringIO(written))
    with pytest.warns(UserWarning, match="looks like 'é.'"):
        batch, problems = batch_from_table(cells, [new_channel("cart", "basket")])
    assert (batch.channels["cart"].tolist(), problems) == ([*baskets, ["a", "b"]], [])
    assert as_basket("[ 1 20]") == as_basket("['1',20.0, nan, None]") == ["1", "20"]
    for text in ("['a'] b", "[a, b]", "['a', f()]", r"['\x4']"):
        assert as_basket(text) == [text]
