"""Separates surrogate gradients from true ones, in a network that holds a user's code.

There one autograd graph has both. A parameter that changes the result smoothly must get only its
true gradient, so the ordinary backward pass stops where the surrogate begins. A parameter that this
pass does not reach affects only the choice of columns. It gets its gradient from a second pass,
which includes the surrogate.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ..core.internals import transform_level


class SurrogatePass:
    """The switch between the two backward passes of one call."""

    active = False

    def guard(self, value: Tensor) -> Tensor:
        """`value`, whose gradient is passed on only in the second pass."""
        return _Guard.apply(value, self)

    def attach(self, x: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """`x`, with surrogate gradients for those of `parameters` that have no true one."""
        reached = _reached_by_first_pass(x)
        # Inside a torch.func transform, only its own inputs are in the graph of x.
        own = [p for p in parameters if transform_level(p) == transform_level(x)]
        unreached = [p for p in own if get_gradient_edge(p)[:2] not in reached]
        return _SecondPass.apply(self, x, *unreached) if unreached else x


def _reached_by_first_pass(x: Tensor) -> set[Any]:
    """The edges of the graph behind `x`, up to the guards. One node may give many parameters."""
    reached: set[Any] = set()
    waiting: list[Any] = [(x.grad_fn, 0)]
    while waiting:
        node, _ = edge = waiting.pop()
        if node is not None and edge not in reached and not hasattr(node, "guarded_by"):
            reached.add(edge)
            waiting += node.next_functions
    return reached


class _Guard(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, owner: SurrogatePass) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.guarded_by = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return torch.zeros_like(tangents[0])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, None]:
        return upstream if ctx.guarded_by.active else None, None


class _SecondPass(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(owner: SurrogatePass, x: Tensor, *parameters: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.owner = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors
        ctx.owner.active = True
        try:
            found = torch.autograd.grad(
                x, parameters, upstream.detach(), retain_graph=True, allow_unused=True
            )
        finally:
            ctx.owner.active = False
        return None, upstream, *found
