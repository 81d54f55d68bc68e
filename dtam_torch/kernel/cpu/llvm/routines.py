"""Decorators for the kernel's functions, which cannot allocate or be called from Python.

They are compiled by the shortcut of `translation` or, if Numba's internals have changed, by
`numba.njit`. That gives the same results after a longer wait.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
from numba import types
from numba.extending import intrinsic

from .target import CHECKS_BOUNDS

Result = TypeVar("Result")


@cache
def _jit(function: Any, kinds: tuple, inline: bool) -> tuple[Any, Any]:
    """As `translate`, by Numba's public API."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(
        [kinds], error_model="numpy", forceinline=inline, boundscheck=CHECKS_BOUNDS, **options
    )(function)

    def emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(numba.typeof(dispatcher), signature)(builder, values)

    return dispatcher.nopython_signatures[0], emit_call


try:
    from .translation import translate as _build
except Exception:
    _build = _jit


def with_fallback(compile: Callable[[], Result]) -> Result:
    """Call `compile`, and if that fails by the shortcut, again without it."""
    global _build
    if _build is not _jit:
        try:
            return compile()
        except Exception:
            _build = _jit
    return compile()


def _decorate(function: Any, inline: bool) -> Any:
    def typing(context: Any, *arguments: Any) -> Any:
        # One version serves every integer, constant or not.
        kinds = tuple(
            types.intp if isinstance(kind, types.Integer) else types.unliteral(kind)
            for kind in arguments
        )
        # Numba remembers this answer, so the emitter is looked up anew, in case of a fallback.
        signature = _build(function, kinds, inline)[0]
        return signature, lambda *site: _build(function, kinds, inline)[1](*site)

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = [first, *inspect.signature(function).parameters.values()]
    vars(typing)["__signature__"] = inspect.Signature(parameters)
    typing.__name__, typing.__doc__ = function.__name__, function.__doc__
    typing.__module__ = function.__module__
    return intrinsic(typing)


def routine(function: Any) -> Any:
    """A function that is compiled once, and called."""
    return _decorate(function, inline=False)


def inlined(function: Any) -> Any:
    """A function that is copied into each of its callers."""
    return _decorate(function, inline=True)
