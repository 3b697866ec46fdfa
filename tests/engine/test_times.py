import pytest

from streamcat import Engine

DAY, NOW = 86_400, 1.7e9


def flags(times):
    engine = Engine(categorical=["x"])
    return [" ".join(engine.score("e", {"x": "a"}, time).get("flags", [])) for time in times]


@pytest.mark.parametrize(
    ("offsets", "expected"),
    [
        ([0, 5, 5, 9], ["", "", "", ""]),
        ([0, 20, 15, 16, 21], ["", "", "late", "late", ""]),
        ([0, 1, 1e13, 2], ["", "", "wild_time", ""]),
        ([0, 1, 2e9, 2, 1], ["", "", "wild_time", "", "late"]),
        ([0, 1, -NOW, 2], ["", "", "wild_time", ""]),
        ([0, -NOW, 1], ["", "wild_time", ""]),  # the second time is from a clock that was reset
        ([2e9, 0, 1, 0.5], ["", "wild_time", "", "late"]),  # the first time was the wild one
        ([0, 1, 300 * DAY, 2, 3], ["", "", "", "", ""]),  # a spike makes nobody late
        ([0, 1, 5e8, 5e8 + 1, 5e8 + 2], ["", "", "wild_time", "", ""]),  # a true long gap
    ],
)
def test_a_bad_time_is_flagged_alone(offsets, expected):
    assert flags([NOW + offset for offset in offsets]) == expected


def test_times_change_no_score_and_no_other_entity():
    def scored(times):
        engine = Engine(categorical=["x"], count=["n"])
        return [engine.score(f"e{i % 2}", {"x": i % 3, "n": i}, t) for i, t in enumerate(times)]

    wild, calm = scored([1e15, 1, 9, 3, 2, 5]), scored(range(6))
    assert [result["channels"] for result in wild] == [result["channels"] for result in calm]
    assert not any("flags" in result for result in wild[1::2])
