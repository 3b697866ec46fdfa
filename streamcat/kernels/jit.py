"""How kernels are compiled and cached.

A kernel that calls another gets its own inlined copy. Were the copy shared, a process that had
just compiled would run differently optimised code than one that read the cache, and results
would differ in their last bits.

numba's own cache misses a change to a callee in another file. Here the cache directory is named
after the source of the kernel's module and of every streamcat module it imports.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc

from streamcat.kernels import inlining
from streamcat.kernels.caching import enable_cache

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from streamcat([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

# Lets sums vectorise. Unlike fastmath=True, it keeps NaN and infinity meaningful.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays. It runs without the GIL."""
    return _compile(function, allocates=True, fastmath=False)


def hot(function: F) -> F:
    """Compile a function of the per-event path, which may neither allocate nor return arrays.

    In exchange its array views skip reference counting and its sums vectorise.
    """
    return _compile(function, allocates=False, fastmath=_REORDER)


def dispatcher_of(function: Any) -> Any:
    """A kernel's compiled form itself, which is the quickest to call from Python."""
    return function.dispatcher() if hasattr(function, "dispatcher") else function


def entry_point(step: Any, read: Any, variant: str) -> Any:
    """Compile `step(count, *read(address))` as a C function of (address, count).

    `variant` tells it apart in the cache from the same step with other types of arguments.
    """

    def call(address: int, count: int) -> None:
        _step(count, *_read(address))  # type: ignore[name-defined]  # noqa: F821

    # Bound as globals, since numba cannot cache a closure over compiled functions.
    bound = FunctionType(call.__code__, {"__name__": __name__, "_step": step, "_read": read})
    bound.__qualname__ = f"{step.__name__}_{_digest((step.__module__ + variant).encode())}"
    source = Path(getattr(step, "py_func", step).__code__.co_filename)
    sources = _fingerprint(source) + _fingerprint(Path(__file__).with_name("program.py"))
    compiled = CFunc(bound, ((numba.int64, numba.int64), numba.void), {}, {"error_model": "numpy"})
    enable_cache(compiled, bound, _digest(sources.encode()))
    compiled.compile()
    return compiled


def _compile(function: F, allocates: bool, fastmath: bool | set[str]) -> F:
    # Every option is stated, since numba takes an unstated one from whoever calls first.
    options: dict[str, Any] = {"_nrt": allocates, "fastmath": fastmath, "error_model": "numpy"}
    options |= {"nogil": True, "no_cfunc_wrapper": True, "forceinline": not inlining.SUPPORTED}
    fingerprint = _fingerprint(Path(function.__code__.co_filename))

    @cache
    def dispatcher() -> Any:
        compiled = numba.njit(**options)(function)
        enable_cache(compiled, function, fingerprint)
        return compiled

    if not inlining.SUPPORTED:
        return cast(F, dispatcher())
    lean: Any = inlining.lean(function, dispatcher, allocates, fastmath)
    lean.dispatcher, lean.py_func = dispatcher, function
    return cast(F, lean)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@cache
def _fingerprint(module: Path) -> str:
    found, waiting = {module}, [module]
    while waiting:
        fresh = _imports(waiting.pop()) - found
        found |= fresh
        waiting += fresh
    return _digest(b"".join(map(Path.read_bytes, sorted(found))))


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
