"""Decorators for the kernel's functions, which have LLVM optimise the whole kernel only once.

With `numba.njit` each function is optimised and compiled again inside every one of its callers,
which takes minutes for a call tree as deep as this. Here a function is only translated, and the
entry point that reaches it takes in its code. Such functions cannot allocate, and cannot be called
from Python.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import compiler, registry, types
from numba.core.codegen import JITCodeLibrary
from numba.extending import intrinsic


class _Translation(JITCodeLibrary):
    """A library that holds on to its code and never compiles it."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.modules: list[Any] = []
        self.libraries: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        self.libraries.append(library)

    def add_to(self, caller: Any) -> None:
        added = vars(caller).setdefault("translated_modules", set())
        for module in self.modules:
            if id(module) not in added:
                added.add(id(module))
                caller.add_ir_module(module)
        for library in dict.fromkeys(self.libraries):
            caller.add_linking_library(library)


@cache
def _translate(function: Any, argument_types: tuple, attributes: tuple[str, ...]) -> Any:
    target = registry.cpu_target
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    library = _Translation(target.target_context.codegen(), function.__name__)
    result = compiler.compile_extra(
        target.typing_context,
        target.target_context,
        function,
        argument_types,
        None,
        flags,
        {},
        library,
    )
    definition = library.modules[-1].get_global(result.fndesc.mangled_name)
    definition.linkage = "weak_odr"  # Several entry points may each hold a copy.
    for attribute in attributes:
        definition.attributes.add(attribute)
    return result


def _decorator(*attributes: str) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        def typing(context: Any, *arguments: Any) -> Any:
            # One version serves every integer, constant or not.
            kinds = tuple(
                types.intp if isinstance(kind, types.Integer) else types.unliteral(kind)
                for kind in arguments
            )
            result = _translate(function, kinds, attributes)

            def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
                result.library.add_to(target.active_code_library)
                return target.call_internal_no_propagate(builder, result.fndesc, signature, values)[
                    1
                ]

            return result.signature, generate

        first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = [first, *inspect.signature(function).parameters.values()]
        vars(typing)["__signature__"] = inspect.Signature(parameters)
        typing.__name__, typing.__doc__ = function.__name__, function.__doc__
        return intrinsic(typing)

    return decorate


# The loops are vectorised by hand, so "optsize" only spares LLVM from unrolling them.
routine = _decorator("noinline", "optsize")
inlined = _decorator("alwaysinline", "optsize")
