"""Whatever is wrong with the cache of compiled kernels costs only a compile."""

import errno

import pytest
from numba.core.caching import IndexDataCacheFile

from streamcat.kernels import caching
from streamcat.kernels.jit import dispatcher_of, kernel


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
