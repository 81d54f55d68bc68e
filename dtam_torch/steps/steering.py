"""Keeping surrogate gradients apart from true ones, in a network that a user has changed.

There one graph holds both. Whatever the result depends on smoothly must get its true gradient
alone, so the ordinary backward pass stops at the surrogate's edges. A parameter that then gets
nothing only steers the choice of columns, and a second pass, across those edges, serves it.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge


class Steering:
    """The switch between the two backward passes of one call."""

    active = False

    def guard(self, value: Tensor) -> Tensor:
        """`value`, which only the second pass reaches."""
        return _Guard.apply(value, self)

    def attach(self, x: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """`x`, with surrogate gradients for those of `parameters` that have no true one."""
        reached = _truly_reached(x)
        steering = [p for p in parameters if get_gradient_edge(p).node not in reached]
        return _SecondPass.apply(self, x, *steering) if steering else x


def _truly_reached(x: Tensor) -> set[Any]:
    """The nodes of the graph behind `x`, up to the guards."""
    reached: set[Any] = set()
    waiting: list[Any] = [x.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in reached and not hasattr(node, "guarded_by"):
            reached.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return reached


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, steering: Steering) -> Tensor:
        ctx.guarded_by = steering
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, None]:
        return upstream if ctx.guarded_by.active else None, None


class _SecondPass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, steering: Steering, x: Tensor, *parameters: Tensor) -> Tensor:
        ctx.steering = steering
        ctx.save_for_backward(x, *parameters)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors
        ctx.steering.active = True
        try:
            found = torch.autograd.grad(
                x, parameters, upstream.detach(), retain_graph=True, allow_unused=True
            )
        finally:
            ctx.steering.active = False
        return None, upstream, *found
