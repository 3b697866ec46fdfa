"""numba's cache on disk, made harmless: whatever is wrong with it costs only a compile."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from streamcat.kernels import inlining

_PACKAGE = Path(__file__).parents[1]
_CONFIG_LOCK = threading.Lock()


class _ForgivingCache(FunctionCache):
    """numba raises on an empty or cut-off file, as a power cut leaves, and on a full disk."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if not inlining.SUPPORTED:
                return super().load_overload(sig, target_context)
            # numba would first import all that it needs to compile, which takes half a second.
            rtsys.initialize(target_context)
            return cast(Any, self)._load_overload(sig, target_context)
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


def notes_folder() -> Path | None:
    """Where to note what has been compiled."""
    root = cache_root()
    return root and root / _notes_name()


@cache
def cache_root() -> Path | None:
    """The first of the usual places that can be written.

    numba reads only a cache that it could write, so one that was filled ahead and is now read-only,
    as in an image, is copied there, or else to a temporary folder.
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = (os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", user_cache)
    roots = [Path(place, "streamcat-kernels") for place in places if place]
    root = next(filter(_is_writable, roots), None)
    passed = roots[: roots.index(root)] if root else roots
    filled = next((own for own in passed if os.path.isdir(own / _notes_name())), None)
    if filled and not (root and (root / _notes_name()).is_dir()):
        with suppress(OSError):
            root = root or _temporary_folder()
            for path in filled.rglob("*"):  # without their permissions
                copy = root / path.relative_to(filled)
                if path.is_dir():
                    copy.mkdir(exist_ok=True)
                else:
                    shutil.copyfile(path, copy)
    return root


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="streamcat-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def _notes_name() -> str:
    """Like the cache itself, it depends on the source and its place, the CPU, and the versions."""
    cpu = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((sys.version, numba.__version__, cpu, _PACKAGE)).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"done-{digest.hexdigest()[:16]}"
