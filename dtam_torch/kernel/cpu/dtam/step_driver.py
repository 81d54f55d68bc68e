"""The compiled ranking, QP and Cholesky factors, with the interface of the layers' own."""

import threading
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ....core import supports
from ....core.precision import full_precision
from ....core.problem import Factor, Problem
from ....numerics.implicit import has_tangent, is_differentiated, is_plain
from ....numerics.qp import tolerance, warn_unsolved
from ....steps.compression import relaxed_weights
from ....steps.projection import Cholesky
from ..records import field_dtype
from ..runtime.loader import Entry
from ..runtime.threads import share, thread_count
from ..runtime.torch_threads import between_tensor_operations
from ..workspace import ALIGNMENT, Workspace, aligned_empty, make_workspace, round_up
from . import steps
from .ranking import BLOCK
from .steps import STEP_SETUP, StepCall, run_step

__all__ = ["CompiledSteps", "run_step"]

# The kernel's time grows with the square of the ties in a row, and on long rows it gains little.
_LONGEST_RANKED = 2**14


class CompiledSteps(Cholesky):
    """The parts of one call of the layers, for tensors of one `dtype` on the CPU."""

    def __init__(self, run: Entry, dtype: torch.dtype, n: int, k: int) -> None:
        self._run, self._dtype, self._n, self._k = run, dtype, n, k
        self._numpy = np.dtype(str(dtype).removeprefix("torch."))
        self._spaces: dict[tuple[int, int, int], Workspace] = {}
        kinds = StepCall.__annotations__.items()
        self._nothing = {name: np.empty(0, field_dtype(kind, self._numpy)) for name, kind in kinds}
        self._setup = setup = np.zeros(1, STEP_SETUP)
        setup["n"], setup["row_length"] = n, round_up(n, BLOCK)
        setup["eps"], setup["qp_tolerance"] = torch.finfo(dtype).eps, tolerance(dtype)

    def largest(self, dense: Tensor, k: int, located: int | None = None) -> tuple[Tensor, Tensor]:
        """As `supports.largest`."""
        count, n = dense.shape
        if n != self._n or n > _LONGEST_RANKED or dense.dtype != self._dtype:
            return supports.largest(dense, k, located)
        k = min(k, n)
        magnitudes = dense.real.new_empty(count, k)
        index = dense.new_empty(count, k, dtype=torch.long)
        arrays = {"given": dense, "found_reals": magnitudes, "columns": index}
        self.run(steps.RANK, (count, 1), 20 * (n + k * k), arrays, k=k)
        return magnitudes, index[:, : located or k]

    def relaxed_weights(
        self, problem: Problem, candidates: Tensor, u: Tensor, spare: int
    ) -> Tensor:
        """As `compression.relaxed_weights`."""
        if spare or has_tangent([u]) or u.dtype != self._dtype:
            return relaxed_weights(problem, candidates, u, spare)
        return _Weights.apply(u, self, problem, candidates)

    def factor(self, problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
        count, width = support.shape
        stride = round_up(width, ALIGNMENT // self._dtype.to_real().itemsize)
        inverse_pivots = problem.y.real.new_empty(count, stride)
        stored = {
            "factors": aligned_empty((count * width * stride,), self._numpy),
            "inverse_pivots": inverse_pivots,
        }
        arrays, layout = _gram(problem, support)
        work = width**2 * (width + 30)
        layout |= {"stride": stride, "ridge": ridge}
        self.run(steps.FACTORISE, (count, width), work, arrays | stored, **layout)
        largest = inverse_pivots[:, :width].amax(-1)  # The padding is never written.
        least_pivot = largest.reciprocal().masked_fill(largest == 0, 0)
        rows = torch.arange(count, device="cpu")
        return _Factor(self, problem.y, stored, width, stride, rows, least_pivot)

    @between_tensor_operations()
    def run(
        self, task: int, shape: tuple[int, ...], work: float, arrays: dict[str, Any], **sizes: float
    ) -> None:
        """Run `task` on `shape = (samples, width)`. The outputs in `arrays` must be contiguous."""
        count, width = shape
        setup = self._setup.copy()
        for name, size in (*sizes.items(), ("width", width)):
            setup[name] = size
        fields = self._nothing | {"setup": setup}
        for name, array in arrays.items():
            flat = array if isinstance(array, np.ndarray) else array.numpy(force=True).ravel()
            assert flat.dtype == fields[name].dtype, name  # The kernel would read it as its own.
            fields[name] = flat
        spaces = [self._space(thread, width) for thread in range(thread_count(count, work))]

        def run_some(thread: int, start: int, stop: int) -> None:
            space = spaces[thread]
            slots = space.slots
            own = {"square": slots.gram[0], "slots": slots.support[0], "arange": space.arange}
            self._run(task, StepCall(**fields | own), space.scratch, start, stop)

        share(run_some, count, work)

    def _space(self, thread: int, width: int) -> Workspace:
        # A user's step may hand over more than 2k slots, and backward passes may run in parallel.
        key = threading.get_ident(), thread, max(self._k, (width + 1) // 2)
        if key not in self._spaces:
            self._spaces[key] = make_workspace(
                1, max(self._n, 2 * key[2]), key[2], self._numpy, 1, True
            )
        return self._spaces[key]


@dataclass(frozen=True)
class _Factor:
    """The factors that the kernel has `stored`; sample `i` has the one at `rows[i]`."""

    steps: CompiledSteps
    like: Tensor
    stored: dict[str, Any]
    width: int
    stride: int
    rows: Tensor
    least_pivot: Tensor

    def select(self, rows: Tensor) -> Self:
        return replace(self, rows=self.rows[rows], least_pivot=self.least_pivot[rows])

    def solve(self, rhs: Tensor) -> Tensor:
        found = self.like.new_empty(len(self.rows), self.width)
        self._run(steps.SOLVE, 30 * self.width**2, given=rhs.expand_as(found), found=found)
        return found

    def amplification(self, probe: Tensor) -> Tensor:
        return torch.linalg.vecdot(probe, self.solve(probe)).real

    def inverse_diagonal(self) -> Tensor:
        found = self.like.real.new_empty(len(self.rows), self.width)
        self._run(steps.INVERT, self.width**2 * (self.width + 30), found_reals=found)
        return found

    def _run(self, task: int, work: float, **arrays: Tensor) -> None:
        every = self.stored | arrays | {"rows": self.rows}
        self.steps.run(task, (len(self.rows), self.width), work, every, stride=self.stride)


class _Weights(torch.autograd.Function):
    """The QP's weights as a function of `u`."""

    @staticmethod
    def forward(
        ctx: Any, u: Tensor, parts: CompiledSteps, problem: Problem, candidates: Tensor
    ) -> Tensor:
        arrays, sizes = _gram(problem, candidates)
        if problem.correlation is None:
            misfit = problem.misfit(candidates, u, gram=None)
        else:
            misfit = supports.gather(problem.correlation, candidates)
        s, missed = u.real.new_zeros(u.shape), u.real.new_empty(len(u))
        arrays |= {"u": u.detach(), "misfit": misfit.contiguous(), "s": s}
        sizes |= {"k": problem.k, "correlated": problem.correlation is not None}
        work = 300 * u.shape[1] ** 2
        parts.run(steps.SOLVE_QP, u.shape, work, arrays | {"found_reals": missed}, **sizes)
        if unsolved := int(missed.sum()):
            warn_unsolved(unsolved)
        ctx.save_for_backward(u)
        ctx.solved = parts, problem, candidates, arrays, sizes
        return (1 - s).masked_fill_(candidates == supports.EMPTY, 0)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (u,), (parts, problem, candidates, arrays, sizes) = ctx.saved_tensors, ctx.solved
        if not is_plain(upstream):
            with torch.enable_grad(), full_precision(u.device):
                u = u.detach().requires_grad_()
                weights = relaxed_weights(problem, candidates, u, 0)
            again = is_differentiated(upstream)
            return *torch.autograd.grad(weights, u, upstream, create_graph=again), None, None, None
        found = u.new_zeros(u.shape)
        arrays = arrays | {"given_reals": upstream, "found": found}
        parts.run(steps.PULL_BACK_QP, u.shape, 100 * u.shape[1] ** 2, arrays, **sizes)
        return found, None, None, None


def _gram(problem: Problem, support: Tensor) -> tuple[dict[str, Tensor], dict[str, float]]:
    """The `gram` and `columns` that give each support's Gram matrix, and their strides."""
    shared, width = problem.dictionary.gram, support.shape[-1]
    if shared is not None:
        return {"gram": shared, "columns": support}, {"gram_stride": len(shared)}
    slots = torch.where(support < 0, supports.EMPTY, torch.arange(width, device="cpu"))
    arrays = {"gram": problem.gram_rows(support, support), "columns": slots}
    return arrays, {"gram_stride": width, "gram_step": width * width}
