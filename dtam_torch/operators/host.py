"""Run a linear map written for NumPy on tensors, with gradients."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

ArrayMap = Callable[[np.ndarray], np.ndarray]


def through_numpy(x: Tensor, apply: ArrayMap, adjoint: ArrayMap) -> Tensor:
    """`apply(x)`, which must return a new array of the dtype of `x`; `adjoint` is its gradient."""
    return _ThroughNumPy.apply(x, apply, adjoint)


class _ThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, apply: ArrayMap, adjoint: ArrayMap) -> Tensor:
        return torch.from_numpy(apply(x.numpy(force=True))).to(x.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return through_numpy(gradients[0], *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return through_numpy(tangents[0], *ctx.maps)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *maps: ArrayMap) -> tuple[Tensor, int]:
        return through_numpy(x.movedim(in_dims[0], 0), *maps), 0


# `apply` asks for this on every call, and working it out takes longer than a small transform.
vars(_ThroughNumPy.forward)["__signature__"] = inspect.signature(_ThroughNumPy.forward)
