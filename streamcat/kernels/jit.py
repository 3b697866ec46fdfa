"""The decorators that turn a Python function into a *kernel*: machine code, compiled by numba.

A kernel that calls another gets its own inlined copy. Were the copy shared, a process that had
just compiled would run differently optimised code than one that read the cache, and results
would differ in their last bits.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from streamcat.kernels.caching import enable_cache, fingerprint_of, short_digest
from streamcat.kernels.numba_internals import c_function, dispatcher_for, inlined_or_dispatched

F = TypeVar("F", bound=Callable[..., Any])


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
    bound.__qualname__ = f"{step.__name__}_{short_digest((step.__module__ + variant).encode())}"
    source = Path(getattr(step, "py_func", step).__code__.co_filename)
    sources = fingerprint_of(source) + fingerprint_of(Path(__file__).with_name("program.py"))
    compiled = c_function(bound)
    enable_cache(compiled, bound, short_digest(sources.encode()))
    compiled.compile()
    return compiled


def _compile(function: F, allocates: bool, fastmath: bool | set[str]) -> F:
    """Wrap a function so that it is compiled, or read from the cache, when it is first called."""
    fingerprint = fingerprint_of(Path(function.__code__.co_filename))

    @cache
    def dispatcher() -> Any:
        compiled = dispatcher_for(function, allocates, fastmath)
        enable_cache(compiled, function, fingerprint)
        return compiled

    wrapped: Any = inlined_or_dispatched(function, dispatcher, allocates, fastmath)
    wrapped.dispatcher, wrapped.py_func = dispatcher, function
    return cast(F, wrapped)
