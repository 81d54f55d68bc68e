"""Loops that are a `while_loop` in a traced graph, and have a fixed length in eager mode."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .internals import in_transform

Tensors = tuple[Tensor, ...]

_EXPORTS_LOOPS = torch.__version__ >= "2.14"


def graph_can_loop() -> bool:
    """Whether a graph is being traced that can hold a `while_loop`. `vmap` has no rule for one."""
    return _EXPORTS_LOOPS and torch.compiler.is_compiling() and not in_transform()


def as_count(count: int, device: torch.device) -> int | Tensor:
    """`count` for `repeat`: a tensor if the graph can hold a loop, and otherwise an int."""
    return torch.full((), count, device=device) if graph_can_loop() else count


def with_constant_floats(record: Any) -> Any:
    """Dynamo makes a dataclass's float symbolic once it changes, which `while_loop` rejects."""
    plain = is_dataclass(type(record)) and not isinstance(record, torch.nn.Module)
    if not (plain and torch.compiler.is_dynamo_compiling()):
        return record
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # It imports SymPy.

    values = {field.name: getattr(record, field.name) for field in fields(record) if field.init}
    floats = {name: guard_scalar(v) for name, v in values.items() if isinstance(v, float)}
    return replace(record, **floats) if floats else record


def repeat(
    step: Callable[..., Tensors],
    carry: Tensors,
    count: int | Tensor,
    unfinished: Callable[..., Tensor] | None = None,
) -> Tensors:
    """`carry = step(index, *carry)`, `count` times.

    A `count` that is a tensor makes this a `while_loop`, in which `index` is a tensor `(1,)`, and
    which also ends once `unfinished(*carry)` is false. `step` must then keep shapes and dtypes.
    """
    if isinstance(count, int):
        for index in range(count):
            carry = step(index, *carry)
        return carry

    def condition(index: Tensor, *carry: Tensor) -> Tensor:
        return index < count if unfinished is None else (index < count) & unfinished(*carry)

    def body(index: Tensor, *carry: Tensor) -> Tensors:
        return index + 1, *_copies(step(index[None], *carry))

    return tuple(torch.while_loop(condition, body, (torch.zeros_like(count), *_copies(carry)))[1:])


def _copies(tensors: Tensors) -> Tensors:
    """The tensors that `while_loop` carries must keep their strides, and must not alias."""
    return tuple(tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors)
