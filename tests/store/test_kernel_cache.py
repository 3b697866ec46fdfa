"""Whatever is wrong with the cache of compiled kernels costs only a compile."""

import errno
import os

import pytest
from numba.core.caching import IndexDataCacheFile

from streamcat.kernels import caching
from streamcat.kernels.jit import dispatcher_of, kernel

find_root = caching.cache_root.__wrapped__


def double(number):
    return 2 * number


def start():
    """The kernel's answer, and whether it came from the cache, as at a fresh start."""
    compiled = dispatcher_of(kernel(double))
    return compiled(21), bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(caching, "cache_root", lambda: tmp_path)
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_cut_off_file_is_replaced(cache, suffix, kept):
    start()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [start(), start()] == [(42, False), (42, True)]


def test_a_full_disk_leaves_nothing_half_cached(cache, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", refuse)
    assert start() == (42, False)
    assert not list(cache.rglob("*.nb?"))


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_cache_that_was_filled_ahead_serves_when_it_is_read_only(
    cache, monkeypatch, home_is_writable
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache / "image"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache / "home"))
    monkeypatch.setattr(caching, "cache_root", find_root)
    assert start() == (42, False)
    caching.notes_folder().mkdir()
    monkeypatch.setattr(
        os, "access", lambda path, _: home_is_writable and cache / "home" in path.parents
    )
    assert not find_root().is_relative_to(cache / "image")
    assert start() == (42, True)
