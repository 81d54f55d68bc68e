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

from ..core.internals import transform_level


class Steering:
    """The switch between the two backward passes of one call."""

    active = False

    def guard(self, value: Tensor) -> Tensor:
        """`value`, which only the second pass reaches."""
        return _Guard.apply(value, self)

    def attach(self, x: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """`x`, with surrogate gradients for those of `parameters` that have no true one."""
        reached = _truly_reached(x)
        # Inside a torch.func transform, only its own inputs are in the graph of x.
        own = [p for p in parameters if transform_level(p) == transform_level(x)]
        steering = [p for p in own if get_gradient_edge(p)[:2] not in reached]
        return _SecondPass.apply(self, x, *steering) if steering else x


def _truly_reached(x: Tensor) -> set[Any]:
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
    def forward(value: Tensor, steering: Steering) -> Tensor:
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
    def forward(steering: Steering, x: Tensor, *parameters: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.steering = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[1]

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
