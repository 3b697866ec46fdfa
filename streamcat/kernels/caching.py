"""numba's cache on disk, made harmless: whatever is wrong with it costs only a compile."""

import hashlib
import os
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target

_CONFIG_LOCK = threading.Lock()


class _ForgivingCache(FunctionCache):
    """numba raises on an empty or cut-off file, as a power cut leaves, and on a full disk."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            self._discard()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            self._discard()

    def _discard(self) -> None:
        """The index and the data together, or a new index could name another signature's code."""
        prefix = f"{cast(Any, self)._impl.filename_base}."
        try:
            for path in Path(self.cache_path).iterdir():
                if path.name.startswith(prefix):
                    path.unlink(missing_ok=True)
        except OSError:
            self.disable()


def enable_cache(compiled: Any, function: Any, fingerprint: str) -> None:
    """Cache a dispatcher or a C function in this fingerprint's folder, if there can be one."""
    root, config = cache_root(), cast(Any, numba.config)
    if root is None or not hasattr(compiled, "enable_caching"):
        return
    with _CONFIG_LOCK, suppress(RuntimeError, OSError):
        usual, config.CACHE_DIR = config.CACHE_DIR, str(root / fingerprint)
        try:
            own = _ForgivingCache(function)
        finally:
            config.CACHE_DIR = usual
        # Failing that folder numba picks another, where a changed callee would go unnoticed.
        if Path(own.cache_path).is_relative_to(root):
            compiled._cache = own


@cache
def notes_folder() -> Path | None:
    """Where to note what has been compiled. Like the cache, it depends on source, CPU and numba."""
    if (root := cache_root()) is None:
        return None
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    build = (sys.version, numba.__version__, cpu_target.target_context.codegen().magic_tuple())
    state = repr((build, [(str(path), path.stat().st_mtime_ns) for path in sources]))
    return root / f"done-{hashlib.sha256(state.encode()).hexdigest()[:16]}"


@cache
def cache_root() -> Path | None:
    """The first of the usual places that can be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    in_package = Path(__file__).parents[1] / "__pycache__"
    for place in (os.environ.get("NUMBA_CACHE_DIR"), in_package, user_cache):
        if not place:
            continue
        root = Path(place, "streamcat-kernels")
        try:
            root.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(root, os.W_OK):
            return root
    return None
