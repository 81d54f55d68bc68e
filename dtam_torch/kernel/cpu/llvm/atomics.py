"""Counters that several threads share. All operations are sequentially consistent."""

import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .pointers import emit_access, primitive


@primitive
def read(typing: Any, counter: Any) -> Any:
    """`counter[0]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_emit_place(context, builder, args[0]), "seq_cst", 8)

    return types.int64(counter), generate


@primitive
def add(typing: Any, counter: Any, amount: Any) -> Any:
    """`counter[0] += amount`. Returns the value before."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _emit_place(context, builder, args[0]), args[1], "seq_cst")

    return types.int64(counter, types.int64), generate


@primitive
def claim(typing: Any, counter: Any, number: Any) -> Any:
    """Compare and swap: add one if the counter equals `number`, and return whether it did."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _emit_place(context, builder, args[0])
        following = builder.add(args[1], args[1].type(1))
        return builder.extract_value(builder.cmpxchg(place, args[1], following, "seq_cst"), 1)

    return types.boolean(counter, types.int64), generate


@primitive
def yield_core(typing: Any, counter: Any) -> Any:
    """While waiting on `counter`, let another thread use this core."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if hasattr(os, "sched_yield"):
            declared = ir.FunctionType(ir.IntType(32), [])
            function = cgutils.get_or_insert_function(builder.module, declared, "sched_yield")
            builder.call(function, [])
        return context.get_dummy_value()

    return types.void(counter), generate


def _emit_place(context: Any, builder: Any, counter: Any) -> Any:
    return emit_access(context, builder, counter, context.get_constant(types.intp, 0))
