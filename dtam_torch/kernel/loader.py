"""The kernel's entry points, compiled once for each precision and processor."""

import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from . import kernel, preparation
from .disk_cache import CachedFunction
from .fingerprint import digest, fingerprint
from .llvm.routines import with_fallback
from .llvm.target import describe_target
from .records import Call, Scratch, Shared, Slot, Values, field_dtype

_lock = threading.Lock()


class EntryPoints(NamedTuple):
    """The compiled functions. They trust their arguments to be as `records` declares them."""

    solve: Callable[..., None]
    prepare: Callable[..., None]
    fill_gram: Callable[..., None]


def _solve(
    shared: Shared, call: Call, slots: Slot, scratch: Scratch, start: int, stop: int
) -> None:
    kernel.solve(shared, call, slots, scratch, start, stop)


def _prepare(shared: Shared, start: int, stop: int) -> None:
    preparation.prepare(shared, start, stop)


def _fill_gram(shared: Shared, tile: Values, start: int, stop: int) -> None:
    preparation.fill_gram(shared, tile, start, stop)


def load(precision: str, may_compile: bool) -> EntryPoints | None:
    """The kernel, or None if that takes a compilation which is not allowed."""
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    with _lock:
        found = {}
        for name, function in _functions(precision).items():
            compiled = function.load()
            if compiled is None and not may_compile:
                return None
            found[name] = compiled or with_fallback(function.build)
        return EntryPoints(**found)


@cache
def _version() -> str | None:
    try:
        return fingerprint(sys.modules[__name__])
    except OSError:  # Without the sources, nothing could tell stale code from fresh.
        return None


@cache
def _functions(precision: str) -> dict[str, CachedFunction]:
    variant = f"{precision}_{digest(describe_target().encode())}"

    def cached(function: Any) -> CachedFunction:
        parameters = [kind for name, kind in function.__annotations__.items() if name != "return"]
        signature = tuple(_numba_type(kind, np.dtype(precision)) for kind in parameters)
        return CachedFunction(function, signature, variant, _version())

    return {"solve": cached(_solve), "prepare": cached(_prepare), "fill_gram": cached(_fill_gram)}


def _numba_type(annotation: Any, dtype: np.dtype, axes: int = 1) -> Any:
    if annotation is int:
        return types.intp
    if not isinstance(annotation, type):
        return types.Array(numba.from_dtype(field_dtype(annotation, dtype)), axes, "C")
    axes = 2 if annotation is Slot else 1
    fields = [_numba_type(field, dtype, axes) for field in annotation.__annotations__.values()]
    return types.BaseTuple.from_types(fields, annotation)
