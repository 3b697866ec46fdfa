"""Cells that hold several values, returns, placeholders, and times in longer units."""

import json

import pytest

from streamcat import Settings
from streamcat.formats.messages import MessageReader
from streamcat.logs import LogFormat, open_log

BASKETS = Settings(basket=["item"]).inputs


@pytest.fixture
def baskets(tmp_path):
    """Each event's items, and the notices."""

    def baskets(content, inputs=BASKETS, **how):
        (path := tmp_path / "log").write_bytes(getattr(content, "encode", lambda: content)())
        told = []
        with open_log(path, inputs, LogFormat(**how), report=told.append) as log:
            return log.read_all().channels[inputs[0].name].tolist(), "\n".join(told)

    return baskets


def test_a_pair_is_two_channels_in_a_wide_or_a_long_log(read):
    cells = ["120/80", "118 / 76 mmHg", "90/", "", "high", "120"]
    wide = "t,bp\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells))
    long = "t,name,value\n" + "".join(f"{t},BP,{cell}\n" for t, cell in enumerate(cells))
    how = {"time": "t", "numbers": ["sys", "dia"], "pairs": {"bp": ["sys", "dia"]}}
    for log in (read(wide, **how), read(long, long="name,value", **how)):
        assert log["sys"] == [120, 118, 90, None, None, None]
        assert log["dia"] == [80, 76, None, None, None, None]
        assert log.rejected == 2


def test_a_long_log_falls_back_on_further_value_columns(read):
    text = "name,number,text\nhr,72,72 bpm\nhr,,>200\nrhythm,,AF\n"
    log = read(text, long="name,number,text", numbers=["hr"], categorical=["rhythm"])
    assert (log["hr"], log["rhythm"]) == ([72, 200, None], [None, None, "AF"])


def test_joined_items_are_split_only_by_the_setting(baskets):
    text = 'n,item\n1,"milk, tea"\n2,tea\n3,"tea,milk,"\n'
    found, told = baskets(text)
    assert (found[0], "--item-separator ','" in told) == (["milk, tea"], True)
    assert baskets(text, item_separator=",") == ([["milk", "tea"], ["tea"], ["tea", "milk"]], "")
    assert "separator" not in baskets('n,item\n1,"Mug, blue"\n2,"Mug, red"\n3,"Tray, red"\n')[1]


def test_returns_are_no_purchases(baskets):
    text = "who,t,item,Quantity\na,1,tea,2\na,1,mug,-1\na,2,tea,(2)\na,3,jam,\n"
    how = {"entity": "who", "time": "t"}
    found, told = baskets(text, quantity="quantity", **how)
    assert (found, "passed over 2 returns" in told) == ([["tea"], ["jam"]], True)
    found, told = baskets(text, **how)
    assert (len(found), "2 items count as bought" in told) == (3, True)


ORDERS = [
    [
        {"sku": "tea", "n": 1},
        {"sku": "tea", "n": 1},
        {"sku": "mug", "n": -1},
        {"sku": "jam", "n": 2},
    ],
    [{"sku": "tea", "n": -1}],
    [{"sku": None, "n": -1}, {"sku": "pot", "n": 1}],
]


def test_lists_of_products_are_baskets_in_json_parquet_and_a_feed(baskets, parquet):
    inputs = Settings(basket=["cart.lines.sku"]).inputs
    records = [{"entity": "a", "cart": {"lines": lines}} for lines in ORDERS]
    lines = "".join(json.dumps(record) + "\n" for record in records)
    bought = [["tea", "jam"], ["pot"]]
    for content in (lines, parquet({"cart": [record["cart"] for record in records]})):
        assert baskets(content, inputs)[0] == [["tea", "mug", "jam"], ["tea"], ["pot"]]
        assert baskets(content, inputs, quantity="cart.lines.n")[0] == bought
    reader = MessageReader(inputs, LogFormat(quantity="cart.lines.n"))
    events = reader.read(json.dumps(records).encode()).events
    assert [event["channels"]["cart.lines.sku"] for event in events] == bought


@pytest.mark.parametrize("nobody", ["guest", "0", "-1", "99999"])
def test_a_placeholder_is_named_and_can_be_left_out(read, nobody):
    text = "who,x\n" + f"{nobody},a\n" * 40 + "".join(f"{i},b\n" for i in range(1, 9))
    assert f"'{nobody}' may stand for many" in read(text, entity="who", categorical=["x"]).report
    log = read(text, entity="who", categorical=["x"], no_entity=[nobody])
    assert (len(log.events), log.rejected, len(log.told)) == (8, 0, 1)
    assert "passed over 40 rows" in log.report


def test_an_ordinary_entity_0_gets_no_notice(read):
    text = "who,x\n" + "".join(f"{i % 9},b\n" for i in range(90))
    assert read(text, entity="who", categorical=["x"]).told == []


@pytest.mark.parametrize(("unit", "seconds"), [("min", 60), ("h", 3600), ("d", 86_400)])
def test_times_in_longer_units(read, unit, seconds):
    log = read("t,x\n-60,a\n1.5,b\n", time="t", time_format=unit, categorical=["x"])
    assert log.time == [-60 * seconds, 1.5 * seconds]
    reader = MessageReader(BASKETS, LogFormat(time_format=unit))
    assert reader.read(b'{"entity": 1, "time": 2, "item": 1}').events[0]["time"] == 2 * seconds


@pytest.mark.parametrize(
    ("title", "value", "advice"),
    [("labresultoffset", 300, "min"), ("order_date", 19790, "d"), ("ICULOS", 5, "h")],
)
def test_numbers_that_look_like_longer_units_get_a_notice(read, title, value, advice):
    log = read(f"{title},x\n{value},a\n", time=title, categorical=["x"])
    assert log.report.endswith(f"--time-format {advice}")


def test_a_long_logs_near_miss_of_a_channel_is_named(read):
    log = read("n,v\nspo2,97\nSp O2,96\nhr,70\n", long="n,v", numbers=["spo2"])
    assert (log["spo2"], len(log.told), "rows of 'Sp O2'" in log.report) == ([97], 1, True)
