"""What a solver returns."""

from collections.abc import Iterable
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
    def joined(cls, parts: Iterable["Outcome"], y: Tensor, n: int, history: bool) -> "Outcome":
        """The outcome for `y (B, m)` from those of its chunks, taking one chunk at a time."""
        x, residual_norm = y.new_empty(len(y), n), y.real.new_empty(len(y))
        iterations, status = (y.new_empty(len(y), dtype=torch.long) for _ in range(2))
        traces, start = [], 0
        for part in parts:
            rows = slice(start, start := start + len(part.x))
            x[rows], residual_norm[rows] = part.x, part.residual_norm
            iterations[rows], status[rows] = part.iterations, part.status
            traces += [part.history] if part.history else []
        trace = (
            _side_by_side(traces or [History(x[None], residual_norm[None])]) if history else None
        )
        return cls(x, residual_norm, iterations, status, trace)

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


def _side_by_side(traces: list[History]) -> History:
    """One history from those of chunks that may have run for different lengths."""
    steps = torch.arange(max(len(trace.x) for trace in traces), device=traces[0].x.device)
    held = [(trace, steps.clamp(max=len(trace.x) - 1)) for trace in traces]
    return History(
        torch.cat([trace.x[index] for trace, index in held], dim=1),
        torch.cat([trace.residual_norm[index] for trace, index in held], dim=1),
    )
