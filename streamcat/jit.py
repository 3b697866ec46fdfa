"""How kernels are compiled and cached.

numba's own cache misses a change to a callee in another file, and raises when it finds
nowhere to write. Here the cache directory is named after the source of the kernel's module and
of every streamcat module it imports, and an unwritable cache only costs a compile.
"""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from streamcat([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

# Lets sums vectorise. Unlike fastmath=True, it keeps NaN and infinity meaningful.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays. It runs without the GIL."""
    return _compile(function, _nrt=True, fastmath=False, forceinline=False)


def hot(function: F) -> F:
    """Compile a function of the per-event path, which may neither allocate nor return arrays.

    In exchange its array views skip reference counting and its sums vectorise.
    """
    return _compile(function, _nrt=False, fastmath=_REORDER, forceinline=False)


def inline(function: F) -> F:
    """Like `hot`, for a small function that is compiled into each of its callers."""
    return _compile(function, _nrt=False, fastmath=_REORDER, forceinline=True)


def _compile(function: F, **options: Any) -> F:
    """Callers state every option: numba takes an unstated one from whoever calls first."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    root = _cache_root()
    if root is not None and hasattr(dispatcher, "enable_caching"):
        config = cast(Any, numba.config)
        usual = config.CACHE_DIR
        config.CACHE_DIR = str(root / _fingerprint(Path(function.__code__.co_filename)))
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = usual
    return cast(F, dispatcher)


@cache
def _cache_root() -> Path | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for place in (os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", user_cache):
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


@cache
def _fingerprint(module: Path) -> str:
    found, waiting = {module}, [module]
    while waiting:
        fresh = _imports(waiting.pop()) - found
        found |= fresh
        waiting += fresh
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(found)))).hexdigest()[:16]


@cache
def _imports(module: Path) -> frozenset[Path]:
    candidates = []
    for dotted, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*dotted.split("."))
        candidates.append(base.with_suffix(".py"))
        candidates += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return frozenset(path for path in candidates if path.is_file())


def on_first_compile(callback: Callable[[], None]) -> None:
    """Call back when a kernel is first found missing from the cache."""

    class Listener(event.Listener):
        called = False

        def on_start(self, _: event.Event) -> None:
            if not self.called:
                self.called = True
                callback()

        def on_end(self, _: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
