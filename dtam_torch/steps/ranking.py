"""A learned ranking for the top-q step: the features that a score reads, and its output.

Nothing here branches on data, so it also runs with fixed shapes.
"""

from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ..core.internals import weights_of

FEATURES = 5
# `y` has norm 1. Below this RMS a gradient is round-off, which should not be magnified.
_MIN_RMS = 1e-5
# Below this, softplus would underflow and lose the order of the columns.
_LOWEST_LOGIT = -60.0


def features(memory: Tensor, gradient: Tensor, x: Tensor, residual: Tensor) -> Tensor:
    """`(B, FEATURES, n)`, real and without gradients, from three `(B, n)` and `residual (B, m)`."""
    memory, gradient, x = (values.detach().abs() for values in (memory, gradient, x))
    rms = _rms(gradient)
    norm = torch.linalg.vector_norm(residual.detach(), dim=-1, keepdim=True)
    sizes = (memory / _rms(memory), gradient / rms, x / rms)
    return torch.stack([*(s.log1p() for s in sizes), (x != 0).to(x.dtype), norm.expand_as(x)], 1)


def logits_of(score: nn.Module, features: Tensor) -> Tensor:
    """`score(features)`, `(B, n)`. The score works in its own precision."""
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


def strength(logits: Tensor, memory: Tensor, x: Tensor) -> Tensor:
    """What top-q ranks in place of `|memory|`, `(B, n)`; zero where a column cannot enter."""
    return softplus(logits.clamp(min=_LOWEST_LOGIT)).masked_fill((memory == 0) | (x != 0), 0)


def _rms(magnitudes: Tensor) -> Tensor:
    return magnitudes.square().mean(-1, keepdim=True).sqrt().clamp(min=_MIN_RMS)
