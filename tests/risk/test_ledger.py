"""Ledgers against a list and a dict, with too little memory, and across restarts."""

import numpy as np
import pytest

from streamcat.engine.entities import MemoryStore
from streamcat.errors import StateError
from streamcat.ledger import keyed
from streamcat.ledger.cache import PageCache
from streamcat.ledger.paged import Ledger


def reopened(cache, limit):
    cache = PageCache(cache.store, cache.snapshot())
    cache.limit = limit
    return cache


@pytest.mark.parametrize("limit", [0, 10**6])
def test_a_ledger_holds_what_a_list_would(limit):
    rng, cache, held = np.random.default_rng(0), PageCache(MemoryStore()), []
    ledger = Ledger(cache, "x", np.int64, page_bytes=32)
    for step in range(400):
        fresh = rng.integers(1, 10**6, rng.integers(40))
        ledger.append(fresh)
        held += fresh.tolist()
        if step % 3 == 0 and len(ledger):
            number = int(rng.integers(ledger.first, ledger.end))
            ledger.erase(np.array([number]))
            held[number] = 0
        if step % 7 == 0:
            ledger.drop_before(ledger.first + int(rng.integers(len(ledger) // 8 + 1)))
        if step % 50 == 0:
            cache = reopened(cache, limit)
            ledger = Ledger(cache, "x", np.int64, page_bytes=64)
        numbers = np.sort(rng.integers(ledger.first, ledger.end, 5))
        assert ledger.pick(numbers).tolist() == [held[number] for number in numbers]
    assert ledger.read(ledger.first, ledger.end).tolist() == held[ledger.first :]
    assert (ledger.nbytes <= 64 * 32) == (limit == 0)

    ledger.drop_before(ledger.end)
    cache.snapshot()
    assert not any(b"".join(cache.store.entities.values()))


def test_a_keyed_ledger_finds_what_a_dict_would():
    rng, cache = np.random.default_rng(1), PageCache(MemoryStore())
    ledger, numbers, owners = keyed.KeyedLedger(cache, "x", np.int64, 32), {}, {}
    keys = rng.integers(1, 2**64, 900, dtype=np.uint64)
    for step in range(3000):
        key, owner = rng.choice(keys), np.uint64(1 + rng.integers(40))
        ledger.reserve(1)
        while not keyed.can_add(ledger.view):
            ledger.serve()
        numbers[int(key)], owners[step] = keyed.add(ledger.view, key, owner), owner
        if step % 200 == 199:
            ledger.drop_before(step - 150)
            ledger.erase_owner(int(owner))
            numbers = {k: n for k, n in numbers.items() if n >= step - 150 and owners[n] != owner}
            found = {int(key): ledger.find(int(key)) for key in keys}
            assert {key: number for key, number in found.items() if number >= 0} == numbers
            keys = np.r_[keys[300:], rng.integers(1, 2**64, 300, dtype=np.uint64)]
            numbers = {key: number for key, number in numbers.items() if key in keys.tolist()}
        if step % 700 == 650:
            cache = reopened(cache, 0)
            ledger = keyed.KeyedLedger(cache, "x", np.int64, 32)


def test_a_ledger_that_nobody_opens_is_deleted_and_a_lost_page_is_told():
    cache = PageCache(MemoryStore())
    for name in ("kept", "idle"):
        Ledger(cache, name, np.int64, page_bytes=32).append(np.arange(10))
    cache = reopened(cache, 0)
    kept = Ledger(cache, "kept", np.int64)
    cache.delete_unopened()
    assert sorted(cache.store.entities) == [f" page kept {page}" for page in range(3)]
    cache.store.delete(" page kept 1")
    with pytest.raises(StateError, match="lacks 'page kept 1'"):
        kept.read(0, 10)
