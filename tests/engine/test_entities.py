"""Finding entities by name, and their stored form."""

import numpy as np
import pytest

from streamcat.engine.blobs import from_blobs, schema_of, to_blobs
from streamcat.engine.core import EngineCore
from streamcat.engine.growing import grow
from streamcat.engine.lookup import Lookup
from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch, Text

ODD_NAMES = ["é" * 23, "é" * 24, "x" * 47, "x" * 48, "x" * (47 + 256), "\ud800", "1", "11", "1 1"]


@pytest.mark.parametrize("extra", [[], ["a\0b"]])
def test_a_lookup_agrees_with_its_dict_as_slots_change_hands(extra):
    rng, lookup, index = np.random.default_rng(0), Lookup(200), {}
    names = [*map(str, range(100, 400)), *ODD_NAMES, *extra]
    for _ in range(60):
        for slot in rng.choice(200, 30).tolist():
            index = {name: own for name, own in index.items() if own != slot}
            lookup.drop(np.array([slot]))
            index.setdefault(names[rng.integers(len(names))], slot)
        asked = [names[i] for i in rng.permutation(len(names))[:280]]
        assert lookup.find(asked, index).tolist() == [index.get(name, -1) for name in asked]


def test_a_lookup_seldom_needs_its_dict_a_second_time():
    names, lookup = [f"bed {i}" for i in range(4096)], Lookup(4096)
    lookup.find(names, dict(zip(names, range(4096), strict=True)))
    assert np.mean(lookup.find(names, {}) == np.arange(4096)) > 0.95


def test_large_batches_find_their_entities_through_evictions():
    rng, settings = np.random.default_rng(0), Settings(categorical=["x"], particles=16)
    who = Text([f"p{i}" for i in range(900)], rng.integers(900, size=6000, dtype=np.int32))
    labels = Text(["a", "b"], rng.integers(2, size=6000, dtype=np.int32))
    events, crowded = (
        Batch(who, np.full(6000, np.nan), {"x": labels}),
        EngineCore(settings, max_entities=400),
    )
    parts = [crowded.step(events[start : start + 300]) for start in range(0, 6000, 300)]
    whole = EngineCore(settings).step(events).to_dicts()
    assert [result for part in parts for result in part.to_dicts()] == whole


@pytest.mark.parametrize("size", [1, 4, 63, 64, 65, 1659])
def test_a_blob_keeps_every_byte(size):
    rng = np.random.default_rng(size)
    rows = rng.integers(256, size=(20, size), dtype=np.uint8)
    rows *= rng.random((20, size)) < np.linspace(0, 1, 20)[:, None] ** 3
    blobs = to_blobs(rows, 300)
    assert (from_blobs(blobs, size) == rows).all()
    assert {schema_of(blob) for blob in blobs} == {300}
    assert len(blobs[0]) <= 6 + size / 32


def test_growing_keeps_the_rows_and_never_moves_them_from_under_a_view():
    arrays = {}
    grow(arrays, "x", np.int64, (20_000, 2))
    arrays["x"][:] = 7
    view = arrays["x"][5:]
    for shape in ((40_000, 2), (80_000, 2), (80_000, 3)):
        grow(arrays, "x", np.int64, shape)
        assert (arrays["x"][:20_000, :2] == 7).all()
        assert (arrays["x"].shape, arrays["x"].sum()) == (shape, 7 * 40_000)
    assert (view == 7).all()
