"""Learned rankings for the top-q step, as in `DTAMNet(A, k, score=ConvScore())`.

A score is any `nn.Module` from features `(B, FEATURES, n)` to logits `(B, n)`: the log-odds that
each column belongs to the support. With `g = Aᴴ(y − Ax)`, unit columns and a unit `y`, the features
are `log(1 + |r| / rms r)`, `log(1 + |g| / rms g)`, `log(1 + |x| / rms g)`, `x ≠ 0` and `‖y − Ax‖`.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from .core.checks import check_integer
from .core.state import State
from .steps.ranking import FEATURES

__all__ = ["FEATURES", "ConvScore", "support_loss"]

_TAPS = 5


class ConvScore(nn.Module):
    """Three convolutions along the columns, for signals whose nonzeros lie near each other.

    >>> ConvScore()(torch.zeros(2, FEATURES, 30)).shape
    torch.Size([2, 30])

    Args:
        width: the number of channels between the convolutions.
        n: the number of columns, to learn a bias for each. Without it the score
            treats all positions alike, and works for any `n`.
    """

    def __init__(self, width: int = 16, n: int | None = None) -> None:
        super().__init__()
        self.width = check_integer("width", width, 1)
        self.n = None if n is None else check_integer("n", n, 1)
        self.read = nn.Conv1d(FEATURES, width, _TAPS, padding="same")
        self.mix = nn.Conv1d(width, width, _TAPS, padding="same")
        self.judge = nn.Conv1d(width, 1, _TAPS, padding="same")
        self.places = None if n is None else nn.Parameter(torch.zeros(width, n))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.read(features)
        if self.places is not None:
            if features.shape[-1] != self.n:
                raise ValueError(f"this score is for n = {self.n}, but n is {features.shape[-1]}")
            hidden = hidden + self.places
        # The paper's ranking is the starting point, so an untrained score is usable.
        return self.judge(self.mix(hidden.relu()).relu())[:, 0] + features[:, 0]


def support_loss(states: Iterable[State], truth: Tensor) -> Tensor:
    """The cross-entropy of every layer's logits against the true support, as a mean.

    >>> from dtam_torch import DTAMNet
    >>> A, x, score = torch.randn(10, 20), torch.eye(20), ConvScore()
    >>> net = DTAMNet(A, k=1, depth=2, score=score)
    >>> support_loss(net.unroll(x @ A.T), x).backward()
    >>> all(weight.grad is not None for weight in score.parameters())
    True

    Args:
        states: those of `net.unroll(y)`.
        truth: `(..., n)`, nonzero or true on the support.
    """
    logits = [state.logits for state in states if state.logits is not None]
    if not logits:
        raise ValueError("support_loss needs the states of net.unroll(y), for a net with a score")
    target = torch.as_tensor(truth, device=logits[0].device) != 0
    if target.shape != logits[0].shape:
        raise ValueError(
            f"truth must have the shape of x, {tuple(logits[0].shape)}, "
            f"but has {tuple(target.shape)}"
        )
    stacked = torch.stack(logits)
    return binary_cross_entropy_with_logits(stacked, target.to(stacked.dtype).expand_as(stacked))
