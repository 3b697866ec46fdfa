"""Units, against published factors, in messages and in a long log's column."""

import pytest

from streamcat import Settings
from streamcat.formats.messages import MessageReader
from streamcat.formats.units import conversion, usual
from streamcat.logs import LogFormat, open_log
from streamcat.values.marks import ABOVE, UNUSABLE
from streamcat.values.plain import Unusable
from tests.logs.hospital import feed, obx, result


@pytest.mark.parametrize(
    ("what", "number", "unit", "wanted", "expected"),
    [
        ("", 104, "°F", "Cel", 40),
        ("", 310.15, "K", "degF", 98.6),
        ("", 13.3, "kPa", "mmHg", 99.76),
        ("", 220.5, "lbs", "kg", 100),
        ("", 70, "[in_i]", "cm", 177.8),
        ("", 5.2, "K/uL", "x10^9/L", 5.2),
        ("", 14, "g/dL", "g/L", 140),
        ("Glucose", 180, "mg/dL", "mmol/L", 9.99),
        ("2160-0", 1, "mg/dl", "µmol/L", 88.4),
        ("Bilirubin, Total", 1, "mg/dL", "umol/L", 17.1),
        ("lactate", 2, "mmol/L", "mg/dL", 18.02),
        ("Calcium", 5, "mEq/L", "mmol/L", 2.5),
        ("K", 4, "mEq/L", "mmol/L", 4),
        ("Urea nitrogen", 28, "mg/dL", "mmol/L", 10),
    ],
)
def test_conversions(what, number, unit, wanted, expected):
    convert = conversion(usual(unit), (usual(wanted),), (what,))
    assert convert(number) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("what", ["", "Vitamin K", "Lactate dehydrogenase", "CA 125"])
def test_mass_becomes_moles_only_for_a_known_substance(what):
    with pytest.raises(Unusable, match="cannot be converted"):
        conversion("mg/dL", ("mmol/L",), (what,))


def temperatures(*sent):
    return [result(who, obx("temp", *value), control=i) for i, (who, *value) in enumerate(sent)]


ODD_FIRST = temperatures(("odd", 98.6, "[degF]"), *((who, 37, "Cel") for who in "abc"))
ODD_FIRST += temperatures(("odd", 104, "[degF]"))


def test_one_odd_device_sets_no_unit_for_a_file(read):
    log = read("".join(ODD_FIRST), numbers=["temp"])
    assert log["temp"] == [37, 37, 37, 37, 40]
    assert "converted 2 values of 'temp' from '[degF]' to 'Cel'" in log.report


def test_one_odd_device_sets_no_unit_for_a_feed():
    assert [event["channels"]["temp"] for event in feed(ODD_FIRST).events[1:]] == [37, 37, 37, 40]


def test_a_feeds_second_patient_is_not_converted_to_the_first_ones_odd_unit():
    sent = temperatures(*[("odd", 98.6, "[degF]")] * 4, ("a", 37, "Cel"))
    assert feed(sent).events[-1]["channels"] == {"temp": 37}


@pytest.mark.parametrize(("odd", "usual"), [((104, "F"), (37, "C")), ((40, "C"), (98.6, "F"))])
def test_one_odd_reading_sets_no_unit_for_its_patient(read, odd, usual):
    log = read("".join(temperatures(("a", *odd), *[("a", *usual)] * 12)), numbers=["temp"])
    assert log["temp"][1:] == [usual[0]] * 12


def test_a_unit_whose_values_are_outside_the_valid_range_is_not_the_channels():
    inputs = Settings(measure=["temp"], valid={"temp": [25, 45]}).inputs
    reader = MessageReader(inputs, LogFormat())
    sent = temperatures(*((who, 104, "F") for who in "abc"), ("d", 37, "C"), ("e", 104, "F"))
    found = [reader.read(one.encode()).events[0]["channels"]["temp"] for one in sent]
    assert found == [None, None, None, 37, 40]


def test_a_bound_is_converted_and_a_foreign_unit_is_marked():
    sent = temperatures(("a", ">104", "degF"), ("a", 37, "kg"))
    events = feed(sent, messages={"units": {"temp": "Cel"}}).events
    found = [(event["channels"]["temp"], event["marks"]["temp"]) for event in events]
    assert found == [(40, ABOVE), (None, UNUSABLE)]


def test_a_blood_pressure_is_taken_apart():
    pairs = {"bp": ["hr", "temp"]}
    sent = [result("a", obx("bp", "^120^/^80", kind="SN")), '{"entity": "a", "bp": "120/80"}']
    assert [e["channels"] for e in feed(sent, pairs=pairs).events] == [{"hr": 120, "temp": 80}] * 2


LONG = {"entity": "id", "time": "t", "long": "name,value", "numbers": ["temp"]}


def long_log(*rows, unit="valueuom"):
    lines = (f"{who},{t},temp,{value},{own}\n" for t, (who, value, own) in enumerate(rows))
    return f"id,t,name,value,{unit}\n" + "".join(lines)


def test_a_long_logs_unit_is_that_of_most_patients_however_late_they_come(read, small_blocks):
    text = long_log(*[("odd", 104, "°F")] * 30, ("a", 37, "degC"), ("b", 38, "°C"), ("b", 39, ""))
    log = read(text, **LONG)
    assert log["temp"] == [40] * 30 + [37, 38, 39]
    assert "converted 30 values of 'temp' from '[degF]' to 'Cel'" in log.report


def test_a_valid_range_and_a_bound_are_judged_after_converting(tmp_path):
    (path := tmp_path / "log").write_text(long_log(("a", ">104", "F"), ("a", 37, "F"), unit="u"))
    how = LogFormat(entity="id", long="name,value", unit="u", messages={"units": {"temp": "Cel"}})
    with open_log(path, Settings(measure=["temp"], valid={"temp": [25, 45]}).inputs, how) as log:
        batch = log.read_all()
    assert (batch.channels["temp"][0], batch.marks["temp"].tolist()) == (40, [ABOVE, UNUSABLE])


def test_unknown_units_cost_a_value_only_in_a_column_that_was_named(read):
    text = long_log(("a", 37, "MICU"), ("b", 38, "MICU"), ("c", 39, "SICU"), unit="unit")
    found, named = read(text, **LONG), read(text, unit="unit", **LONG)
    assert (found["temp"], "'MICU' and in 'SICU'" in found.report) == ([37, 38, 39], True)
    assert (named["temp"], named.rejected) == ([37, 38, None], 1)


def test_one_unit_throughout_gets_no_notice(read):
    assert read(long_log(("a", 37, "Grad"), ("b", 38, "Grad")), **LONG).told == []
