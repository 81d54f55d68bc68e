"""When the Triton kernel runs, and how the samples that it defers are solved."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.util import find_spec

import torch
from torch import Tensor

from ...core.batch import Batch, select_rows
from ...core.problem import Problem
from ...engine.groups import Groups
from ...engine.outcome import Outcome
from ...engine.plan import Plan
from ...engine.stopping import StoppingRule
from ...means import LogSumExp
from ...numerics.qp import QP, solve_qp
from ...operators import Dense, Operator
from ...recovery import History, Status
from ...steps.compression import relaxed_weights
from ..schedule import Constants, Schedule
from .self_check import failure
from .variants import MOST_CANDIDATES, Variant, most_candidates

Solve = Callable[[Plan, Batch, Schedule, StoppingRule, bool], Outcome]

_DEFAULT_MEAN = LogSumExp()
# A program forms its own Gram rows at a small fraction of the speed of a matrix product.
_SLOWDOWN = 400


@dataclass(frozen=True)
class GpuKernel:
    """A stack of layers for the Triton kernel. `on_cpu` solves the samples that it defers."""

    variant: Variant
    schedule: Schedule
    on_cpu: Solve

    def gram_saving(self, m: int, n: int, k: int) -> float:
        return _SLOWDOWN * m * k * max(self.schedule.gammas[0] * k, 1)

    def solve(self, plan: Plan, batch: Batch, rule: StoppingRule, history: bool) -> Outcome:
        from . import driver  # It imports Triton.

        out = driver.solve(self.variant, plan, batch, self.schedule, rule, history)
        if out.sound:
            return out
        out = out.invalidated(out.status == Status.INVALID_INPUT)
        rows = (out.status == driver.DEFERRED).nonzero()[:, 0]
        if not len(rows):
            return out
        # Ill-conditioned fits take many small steps, which are faster on a CPU.
        part, A = select_rows(batch, rows), plan.operator.to_dense().detach()
        part = replace(part, y=part.y.detach().cpu(), tol=part.tol.cpu())
        again = self.on_cpu(
            replace(plan, operator=Dense(A.cpu())), part, self.schedule, rule, history
        )
        places = torch.arange(len(batch), device=rows.device)
        places[rows] = torch.arange(len(batch), len(batch) + len(rows), device=rows.device)
        out = Groups([], places).outcome([out, again])
        if out.history is None:
            return out
        kept = int(out.iterations.max()) + 1
        return replace(out, history=History(out.history.x[:kept], out.history.residual_norm[:kept]))


def obstacle(
    constants: Constants, operator: Operator, batch: Batch, k: int, nonneg: bool
) -> str | None:
    """Why the Triton kernel cannot run a call that the CPU kernel could, or None."""
    y = batch.y
    if not _has_triton():
        return "it needs Triton, which comes with the CUDA and ROCm builds of PyTorch for Linux"
    if not (y.is_cuda or (y.is_cpu and _is_interpreted())):
        return (
            f"y is on {y.device}, and it runs on CUDA, or on the CPU if TRITON_INTERPRET=1 was set "
            "before Triton was imported"
        )
    if y.is_complex() or operator.batch_shape:
        return "on a GPU it needs real data, and one matrix for all samples"
    if batch.mask is not None or batch.x0 is not None:
        return "on a GPU it takes neither a mask nor x0"
    if constants.means[0] != _DEFAULT_MEAN:
        return "on a GPU it needs the default mean"
    count = most_candidates(constants.gammas, k, operator.shape[1], nonneg)
    if count > MOST_CANDIDATES:
        return f"k and gamma allow {count} candidates, and on a GPU it holds {MOST_CANDIDATES}"
    return None


def checked(variant: Variant, y: Tensor, required: bool, qp: bool = False) -> bool:
    """Whether the variant is right on the device of `y`. If not, raise if `required`, else warn."""
    cause = failure(variant, y.dtype, y.device, qp) if _is_compiled_for(y) else None
    if cause and required:
        raise RuntimeError(f'The GPU kernel cannot run: {cause}. backend="torch" runs without it.')
    if cause:
        _warn_once(cause)
    return cause is None


def with_qp(plan: Plan) -> Plan:
    """A `plan` for the layers, with the kernel's solver for their QPs."""
    if not _has_triton():
        return plan
    solve = partial(solve_qp, minimise=_minimise)

    def relaxation(problem: Problem, candidates: Tensor, u: Tensor, spare: int) -> Tensor:
        return relaxed_weights(problem, candidates, u, spare, solve_qp if spare else solve)

    return replace(plan, relaxation=relaxation)


def _minimise(qp: QP) -> tuple[Tensor, Tensor] | None:
    size = qp.linear.shape[-1]
    if size > MOST_CANDIDATES:
        return None
    variant = Variant.of(qp.linear, size, size)
    if not checked(variant, qp.linear, required=False, qp=True):
        return None
    from . import driver  # It imports Triton.

    return driver.solve_qps(variant, qp)


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _is_compiled_for(y: Tensor) -> bool:
    """On a CPU the kernel is only interpreted, which has no compiler to check."""
    return y.is_cuda


def _is_interpreted() -> bool:
    from .driver import is_interpreted

    return is_interpreted()


@cache
def _warn_once(cause: str) -> None:
    warnings.warn(
        f"dtam_torch cannot use its GPU kernel: {cause}. It runs the same method in PyTorch, which"
        " is slower.",
        RuntimeWarning,
        stacklevel=3,
    )
