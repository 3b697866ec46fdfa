"""A quicker first start: kernels that are only called by others are not finished on their own.

numba optimises every function and turns it into machine code, then does both again for each
caller that inlines it. Leaving that to the outermost caller nearly halves the time to compile.
This reaches into numba, so a version that it was not checked against takes the ordinary way.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba

SUPPORTED = numba.__version__.startswith("0.68.") and not getattr(numba.config, "DISABLE_JIT", 0)


def lean(
    source: Any, dispatcher: Callable[[], Any], allocates: bool, fastmath: bool | set[str]
) -> Callable[..., Any]:
    """It calls the dispatcher from Python, and is unfinished code to other kernels."""
    from numba.core import imputils, types
    from numba.core.typing import templates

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
    from numba.core import codegen, compiler, cpu_options, registry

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
