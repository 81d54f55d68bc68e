"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """Why a sample stopped. `Recovery.status` holds these as integers."""

    CONVERGED = 0
    """The residual is at most `tol`, or at round-off."""
    SETTLED = 1
    """The fit stopped improving, or `x` moved by no more than `min_change`."""
    MAX_DEPTH = 2
    """Every iteration ran."""
    INVALID_INPUT = 3
    """The sample holds NaN or infinity; its `x` is NaN."""


@dataclass(frozen=True)
class History:
    """The iterate after each of `T` iterations. A sample that has stopped repeats its last one.

    Attributes:
        x: `(T, ..., n)`.
        residual_norm: `(T, ...)`.
    """

    x: Tensor
    residual_norm: Tensor


@dataclass(frozen=True)
class Recovery:
    """The result for each sample. Only `x` carries gradients.

    Attributes:
        x: `(..., n)`, least squares on its support.
        support: `(..., n)`, true where `x` is a nonzero number.
        residual_norm: `(...)`, `‖y − Ax‖₂` over the measured entries.
        iterations: `(...)`, how many ran.
        status: `(...)`, values of `Status`.
        history: the iterates, if they were asked for.
    """

    x: Tensor
    support: Tensor
    residual_norm: Tensor
    iterations: Tensor
    status: Tensor
    history: History | None = None


@dataclass(frozen=True)
class Outcome:
    """A backend's result for a flat batch: `x` is `(B, n)`, the counts are `(B,)`."""

    x: Tensor
    residual_norm: Tensor
    iterations: Tensor
    status: Tensor
    history: History | None = None

    @classmethod
    def blank(cls, y: Tensor, n: int) -> "Outcome":
        """Room for the results of `y (B, m)`."""
        counts = y.new_empty(len(y), dtype=torch.long)
        return cls(y.new_empty(len(y), n), y.real.new_empty(len(y)), counts, counts.clone())

    def write(self, rows: slice, part: "Outcome") -> None:
        """Store the results of a chunk."""
        self.x[rows], self.residual_norm[rows] = part.x, part.residual_norm
        self.iterations[rows], self.status[rows] = part.iterations, part.status

    def invalidated(self, invalid: Tensor) -> "Outcome":
        """The outcome with NaN for the samples that `invalid (B,)` marks."""
        history = self.history and History(
            self.history.x.masked_fill(invalid[:, None], torch.nan),
            self.history.residual_norm.masked_fill(invalid, torch.nan),
        )
        return Outcome(
            self.x.masked_fill(invalid[:, None], torch.nan),
            self.residual_norm.masked_fill(invalid, torch.nan),
            self.iterations.masked_fill(invalid, 0),
            self.status.masked_fill(invalid, Status.INVALID_INPUT),
            history,
        )
