"""Entry points, each compiled on its own, once for each precision and processor."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from ..llvm.routines import with_fallback
from ..llvm.target import describe_target
from ..records import Slot, field_dtype
from .disk_cache import CachedFunction, digest, fingerprint

# A compiled entry point does not check that its arguments match their annotations.
Entry = Callable[..., None]


def load(entry: Entry, precision: str, may_compile: bool) -> Entry | None:
    """`entry` compiled, or None if that takes a compilation which is not allowed.

    Its annotations give the types of its arguments, and its name is that of its files on disk.
    The caller holds `threads.BUILDING`.
    """
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    function = _function(entry, precision)
    return function.load() or (with_fallback(function.build) if may_compile else None)


@cache
def _version(module: str) -> str | None:
    try:
        return fingerprint(sys.modules[module])
    except OSError:  # Without the sources, nothing could tell stale code from fresh.
        return None


@cache
def _function(entry: Entry, precision: str) -> CachedFunction:
    parameters = [kind for name, kind in entry.__annotations__.items() if name != "return"]
    signature = tuple(_numba_type(kind, np.dtype(precision)) for kind in parameters)
    variant = f"{precision}_{digest(describe_target().encode())}"
    return CachedFunction(entry, signature, variant, _version(entry.__module__))


def _numba_type(annotation: Any, dtype: np.dtype, axes: int = 1) -> Any:
    if annotation is int:
        return types.intp
    if not isinstance(annotation, type):
        return types.Array(numba.from_dtype(field_dtype(annotation, dtype)), axes, "C")
    axes = 2 if annotation is Slot else 1
    fields = [_numba_type(field, dtype, axes) for field in annotation.__annotations__.values()]
    return types.BaseTuple.from_types(fields, annotation)
