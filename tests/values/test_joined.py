"""The quick check of many labels, against the rule for one."""

import numpy as np
import pytest

from streamcat.engine.codec import pack, unpack
from streamcat.values.batch import Text, from_plain, to_plain
from streamcat.values.joined import Joined, as_labels, join
from streamcat.values.labels import are_labels
from streamcat.values.limits import MAX_TEXT_BYTES

NAMES = [f"bed {i}" for i in range(200)]
ODD = ["", " a", "a\t", "a\x1f", "\xa0a", "a\u3000", "\ud800", None, 7, b"a", "é" * MAX_TEXT_BYTES]


@pytest.mark.parametrize("place", [0, 100, 200])
@pytest.mark.parametrize("odd", [*ODD, "a" * (MAX_TEXT_BYTES + 1), "a\0 "], ids=range(len(ODD) + 2))
def test_one_value_that_is_no_label_is_found(odd, place):
    values = [*NAMES[:place], odd, *NAMES[place:]]
    assert (as_labels(values), are_labels(values)) == (None, False)


@pytest.mark.parametrize("name", ["a", "é", "a b", "\x01", "a\0b", "\0"])
def test_labels_come_back_from_the_journal(name):
    labels = as_labels([name, *NAMES])
    assert (labels, isinstance(labels, Joined)) == ([name, *NAMES], "\0" not in name)
    assert join(labels) == "\0".join(labels).encode()
    column = Text(labels, np.array([0, -1, 200], np.int32))
    assert from_plain(unpack(pack(to_plain(column)))).tolist() == [name, None, "bed 199"]


def test_joined_columns_hold_each_value_once():
    rng = np.random.default_rng(0)
    rows = [[(None, *NAMES)[i] for i in rng.integers(6, size=size)] for size in (3, 0, 1, 40, 1)]
    whole = Text.concat([Text.of(part) for part in [*rows, [None]]])
    assert whole.tolist() == [*(value for part in rows for value in part), None]
    assert sorted(whole.values) == NAMES[:5]
