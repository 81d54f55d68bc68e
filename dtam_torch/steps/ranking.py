"""What the top-q step ranks: the memory, or the output of a learned score.

Nothing here branches on data, so it also runs with fixed shapes.
"""

from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ..core.internals import weights_of
from ..core.problem import Problem
from ..core.state import State

FEATURES = 5
# `y` has norm 1. Below this RMS a gradient is round-off, which should not be magnified.
_MIN_RMS = 1e-5
# Below this, softplus would underflow and lose the order of the columns.
_LOWEST_LOGIT = -60.0


def _features(state: State, memory: Tensor, gradient: Tensor) -> Tensor:
    """`(B, FEATURES, n)`, real and without gradients."""
    memory, gradient, x = (values.detach().abs() for values in (memory, gradient, state.x))
    rms = _rms(gradient)
    norm = torch.linalg.vector_norm(state.residual.detach(), dim=-1, keepdim=True)
    sizes = (memory / _rms(memory), gradient / rms, x / rms)
    return torch.stack([*(s.log1p() for s in sizes), (x != 0).to(x.dtype), norm.expand_as(x)], 1)


def logits_of(score: nn.Module, state: State, memory: Tensor, gradient: Tensor) -> Tensor:
    """The output of `score`, `(B, n)`. The score works in its own precision."""
    features = _features(state, memory, gradient)
    tensors = chain(weights_of(score), score.buffers())
    own = next((tensor for tensor in tensors if tensor.is_floating_point()), features)
    if own.device != features.device:
        raise ValueError(
            f"the score is on {own.device} but y is on {features.device}; move one with .to()"
        )
    logits, shape = score(features.to(own.dtype)), (features.shape[0], features.shape[2])
    if not isinstance(logits, Tensor) or logits.shape != shape:
        found = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        raise ValueError(
            f"a score must turn features {tuple(features.shape)} into {shape}, but gave {found}"
        )
    return logits.to(features.dtype)


def strength(problem: Problem, x: Tensor, memory: Tensor, logits: Tensor | None) -> Tensor:
    """The values `(B, n)` whose magnitudes top-q ranks; zero where a column cannot enter."""
    memory = problem.feasible(memory)
    if logits is None:
        return memory
    return softplus(logits.clamp(min=_LOWEST_LOGIT)).masked_fill((memory == 0) | (x != 0), 0)


def _rms(magnitudes: Tensor) -> Tensor:
    return magnitudes.square().mean(-1, keepdim=True).sqrt().clamp(min=_MIN_RMS)
