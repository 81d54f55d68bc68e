"""The result of a flat batch, as the loop and the kernel give it."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import has_finite_sum
from ..core.quiet import is_quiet
from ..recovery import History, Recovery, SparseRecovery, Status


class Entries(NamedTuple):
    """`k` distinct columns of each sample, which include its nonzeros, and `x` there; `(B, k)`."""

    indices: Tensor
    values: Tensor


Again = Callable[[Tensor, Any], "Outcome | None"]


@dataclass(frozen=True)
class Outcome:
    """A backend's result for a flat batch: `x` is `(B, n)`, the counts are `(B,)`.

    The kernel always knows the `entries`. In a sparse outcome `x` holds just their values.
    `sound` says that no sample is invalid or has overflowed, where that is already known.
    `again` repeats a small call on another `A` and `y` of the same layout.
    """

    x: Tensor
    residual_norm: Tensor
    iterations: Tensor
    status: Tensor
    history: History | None = None
    entries: Entries | None = None
    sound: bool = False
    again: Again | None = None

    @classmethod
    def joined(
        cls, parts: Iterable["Outcome"], y: Tensor, width: int, history: bool, sparse: bool
    ) -> "Outcome":
        """The outcome for `y (B, m)` from those of its chunks, taking one chunk at a time.

        `x` has `width` entries a sample, all `n` of them unless it is `sparse`.
        """
        x, residual_norm = y.new_empty(len(y), width), y.real.new_empty(len(y))
        indices = y.new_empty(len(y), width * sparse, dtype=torch.long)
        iterations, status = (y.new_empty(len(y), dtype=torch.long) for _ in range(2))
        traces, start = [], 0
        for part in parts:
            rows = slice(start, start := start + len(part.x))
            kept = part.x
            if sparse:
                indices[rows] = chosen = _nonzero_columns(kept.detach(), width)
                kept = kept.gather(-1, chosen)
            if len(kept) == len(y):
                x = kept
            else:
                x[rows] = kept
            residual_norm[rows] = part.residual_norm
            iterations[rows], status[rows] = part.iterations, part.status
            traces += [part.history] if part.history else []
        traces = traces or [History(x[None], residual_norm[None])]
        trace = join_histories(traces) if history else None
        entries = Entries(indices, x) if sparse else None
        return cls(x, residual_norm, iterations, status, trace, entries)

    def to(self, device: torch.device) -> "Outcome":
        """The outcome on another device."""
        fields = (
            one.to(device) for one in (self.x, self.residual_norm, self.iterations, self.status)
        )
        x, residual_norm, iterations, status = fields
        trace = self.history
        trace = trace and History(trace.x.to(device), trace.residual_norm.to(device))
        entries = self.entries and Entries(*(one.to(device) for one in self.entries))
        return Outcome(x, residual_norm, iterations, status, trace, entries, self.sound)

    def invalidated(self, invalid: Tensor) -> "Outcome":
        """The outcome with NaN for the samples that `invalid (B,)` marks."""
        history = self.history and History(
            self.history.x.masked_fill(invalid[:, None], torch.nan),
            self.history.residual_norm.masked_fill(invalid, torch.nan),
        )
        return replace(
            self,
            x=self.x.masked_fill(invalid[:, None], torch.nan),
            residual_norm=self.residual_norm.masked_fill(invalid, torch.nan),
            iterations=self.iterations.masked_fill(invalid, 0),
            status=self.status.masked_fill(invalid, Status.INVALID_INPUT),
            history=history,
        )

    def shaped_sparse(self, shape: tuple[int, ...], n: int) -> SparseRecovery:
        """The user's result from a sparse outcome, with the leading axes `shape`."""
        assert self.entries is not None
        indices, order = self.entries.indices.sort(-1)
        return SparseRecovery(
            indices=indices.view(*shape, order.shape[-1]),
            values=self.x.gather(-1, order).view(*shape, order.shape[-1]),
            n=n,
            residual_norm=self.residual_norm.view(shape),
            iterations=self.iterations.view(shape),
            status=self.status.view(shape),
        )

    def shaped(self, shape: tuple[int, ...]) -> Recovery:
        """The user's result, with the leading axes `shape`."""
        x, status = self.x.view(*shape, self.x.shape[-1]), self.status.view(shape)
        trace = self.history
        if trace is not None:
            count = len(trace.x) - 1
            trace = History(
                trace.x[1:].reshape(count, *x.shape), trace.residual_norm[1:].reshape(count, *shape)
            )
        return Recovery(
            x=x,
            support=self._support().view(x.shape),
            residual_norm=self.residual_norm.view(shape),
            iterations=self.iterations.view(shape),
            status=status,
            history=trace,
        )

    def _support(self) -> Tensor:
        if self.entries is None or not self.sound:
            return (self.x != 0) & (self.status != int(Status.INVALID_INPUT))[:, None]
        indices, values = self.entries
        return torch.zeros_like(self.x, dtype=torch.bool).scatter_(-1, indices, values != 0)

    def report_failures(self, stacklevel: int) -> None:
        """Warn of samples that were invalid, or whose `x` overflowed."""
        if self.sound or is_quiet():
            return
        invalid = warn_of_invalid(self.status == Status.INVALID_INPUT, stacklevel + 1)
        x = (self.x if self.entries is None else self.entries.values).detach()
        if not has_finite_sum(x) and (count := int((~x.isfinite()).any(-1).sum()) - invalid):
            warnings.warn(
                f"{count} of {len(x)} samples overflow {x.dtype}, so their x is not finite;"
                " rescale A or y, or use a wider precision",
                RuntimeWarning,
                stacklevel=stacklevel + 1,
            )


def warn_of_invalid(invalid: Tensor, stacklevel: int) -> int:
    """Warn of the samples that `invalid (B,)` marks, and count them."""
    rows = invalid.nonzero()[:, 0]
    if len(rows):
        warnings.warn(
            f"{len(rows)} of {len(invalid)} samples of y hold NaN or infinity (the first"
            f" is sample {int(rows[0])}); their x is NaN and their status INVALID_INPUT",
            RuntimeWarning,
            stacklevel=stacklevel + 1,
        )
    return len(rows)


def _nonzero_columns(x: Tensor, width: int) -> Tensor:
    """`width` distinct columns for each row of `x (B, n)`, which include all its nonzeros."""
    sizes, columns = x.abs().topk(min(width + 1, x.shape[-1]))
    if (sizes[:, width:] > 0).any():
        raise ValueError(
            f"sparse=True holds {width} entries a sample, but a custom layer, hook or module "
            "left more nonzeros than that; pass sparse=False"
        )
    return columns[:, :width]


def join_histories(traces: list[History]) -> History:
    """One history from those of chunks. A shorter one repeats its last iterate."""
    steps = torch.arange(max(len(trace.x) for trace in traces), device=traces[0].x.device)
    padded = [(trace, steps.clamp(max=len(trace.x) - 1)) for trace in traces]
    return History(
        torch.cat([trace.x[index] for trace, index in padded], dim=1),
        torch.cat([trace.residual_norm[index] for trace, index in padded], dim=1),
    )
