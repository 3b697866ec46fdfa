"""Every use of numba's private API, so that a new numba means checking this one file.

pyproject.toml holds numba to the version that this file was checked against. No other module may
import from `numba.core` or `numba.np`, and a test enforces that.
"""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, cast

import numba
from numba import types
from numba.core import cgutils, codegen, compiler, cpu_options, event, imputils, registry
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.typing import templates
from numba.np.arrayobj import populate_array

__all__ = [
    "CHECKED_VERSION",
    "c_function",
    "cache_in",
    "cgutils",
    "cpu_description",
    "dispatcher_for",
    "inlined_or_dispatched",
    "on_first_compile",
    "populate_array",
]

CHECKED_VERSION = "0.68"

_CONFIG_LOCK = threading.Lock()

if not numba.__version__.startswith(f"{CHECKED_VERSION}."):
    warnings.warn(
        f"streamcat was checked with numba {CHECKED_VERSION}, and this is {numba.__version__}."
        f" Its kernels may fail to compile: run pip install 'numba=={CHECKED_VERSION}.*'",
        RuntimeWarning,
        stacklevel=1,
    )


def _keep_helpers_apart() -> None:
    """Have numba compile each of its own helper functions once for each `fastmath` setting.

    numba implements some operations, such as `x ** 2`, by a helper that it compiles with the first
    caller's `fastmath` and then reuses for every caller. A kernel's machine code, and the last bits
    of its results, would thus depend on what the process had happened to compile before it.
    """
    compile_helper = BaseContext.compile_subroutine
    helpers_by_fastmath: dict[frozenset[str], dict[Any, Any]] = {}

    @wraps(compile_helper)
    def compile_for_caller(context: Any, *arguments: Any, **keywords: Any) -> Any:
        fastmath = frozenset(cpu_options.FastMathOptions(context.fastmath).flags)
        context.cached_internal_func = helpers_by_fastmath.setdefault(fastmath, {})
        return compile_helper(context, *arguments, **keywords)

    cast(Any, BaseContext).compile_subroutine = compile_for_caller


_keep_helpers_apart()


def cpu_description() -> str:
    """The CPU and its features, as numba compiles for them."""
    return str(registry.cpu_target.target_context.codegen().magic_tuple())


def dispatcher_for(function: Any, allocates: bool, fastmath: bool | set[str]) -> Any:
    """`numba.njit`, with every option stated. numba takes an unstated one from the first caller."""
    options: dict[str, Any] = {"_nrt": allocates, "fastmath": fastmath, "error_model": "numpy"}
    options |= {"nogil": True, "no_cfunc_wrapper": True, "forceinline": False}
    return numba.njit(**options)(function)


def c_function(function: Any) -> Any:
    """`numba.cfunc` of two whole numbers, but not yet compiled, so that it can be given a cache."""
    return CFunc(function, ((numba.int64, numba.int64), numba.void), {}, {"error_model": "numpy"})


def cache_in(folder: Path, compiled: Any, function: Any) -> None:
    """Have a dispatcher or a C function keep its machine code in this folder."""
    config = cast(Any, numba.config)
    with _CONFIG_LOCK, suppress(RuntimeError, OSError):
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            stored = _ForgivingCache(function)
        finally:
            config.CACHE_DIR = usual
        # Failing that folder numba picks another, where a changed callee would go unnoticed.
        if Path(stored.cache_path).is_relative_to(folder):
            stored.keep_in(folder)
            compiled._cache = stored


class _ForgivingCache(FunctionCache):
    """A cache that treats a damaged or unwritable file as a miss.

    numba's own raises on an empty or cut-off file, as a power cut leaves, and on a full disk.
    """

    def keep_in(self, folder: Path) -> None:
        """Use a folder that is named after the source, wherever that lies and whatever its date."""
        self._cache_path = str(folder)
        name = cast(Any, self)._impl.filename_base
        self._cache_file = IndexDataCacheFile(str(folder), name, source_stamp=0)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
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
        """Delete this function's index and data, lest a new index name another signature's code."""
        prefix = f"{cast(Any, self)._impl.filename_base}."
        try:
            for path in Path(self.cache_path).iterdir():
                if path.name.startswith(prefix):
                    path.unlink(missing_ok=True)
        except OSError:
            self.disable()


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


def inlined_or_dispatched(
    source: Any, dispatcher: Callable[[], Any], allocates: bool, fastmath: bool | set[str]
) -> Callable[..., Any]:
    """A function that runs the dispatcher when Python calls it, and is inlined by other kernels.

    numba optimises every function and turns it into machine code, then does both again for each
    caller that inlines it. Leaving that to the outermost caller nearly halves the time to compile.
    """

    @wraps(source)
    def function(*arguments: Any) -> Any:
        return dispatcher()(*arguments)

    @cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        return _compile_unfinished(source, kinds, allocates, fastmath)

    class Template(templates.AbstractTemplate):
        key: Any = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return None if keywords else compiled(tuple(map(types.unliteral, kinds))).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(tuple(signature.args))
        context.add_linking_libs([callee.library])
        result = context.call_internal(builder, callee.fndesc, signature, values)
        return imputils.impl_ret_new_ref(context, builder, signature.return_type, result)

    templates.infer_global(function, types.Function(Template))
    imputils.lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def _compile_unfinished(function: Any, kinds: Any, allocates: bool, fastmath: Any) -> Any:
    """Compile a function to LLVM code for its callers to inline, and make no machine code."""

    class Unfinished(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.nrt, flags.error_model = allocates, "numpy"
    flags.fastmath = cpu_options.FastMathOptions(fastmath)
    typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
    library = Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library=library)
