"""The result of a flat batch, as the loop and the kernel give it."""

import warnings
from collections.abc import Callable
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


# A prepared call, as a function of `A` and `y`; see `repeats`.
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


def join_histories(traces: list[History]) -> History:
    """One history from those of chunks. A shorter one repeats its last iterate."""
    length, device = max(len(trace.x) for trace in traces), traces[0].x.device

    def join(parts: list[Tensor]) -> Tensor:
        steps = torch.arange(length, device=device)
        return torch.cat([part.to(device)[steps.clamp(max=len(part) - 1)] for part in parts], 1)

    return History(join([one.x for one in traces]), join([one.residual_norm for one in traces]))
