"""When a sample stops."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import divide, noise_peak, normalise, plain_norm, round_off
from ..core.state import State
from ..recovery import Status

RUNNING = -1
# A relative decrease of the residual below this is not progress.
LEAST_GAIN = 1e-3
# In a local minimum, `needed_rows / m + ‖r‖ / ‖y‖` is above this.
SAFE_LOAD = 0.75
# A peak below this fraction of `correlation_peak` indicates correlated columns, not white noise.
LEAST_NOISE_PEAK = 0.25
# A larger support has many small entries, so iterations after a failed one still find true ones.
LARGEST_EASY_SUPPORT = 256


def needed_rows(k: int, n: int) -> float:
    """The order of the number of measurements that easily identifies `k` columns out of `n`."""
    return k * max(math.log(n / k), 2)


def correlation_peak(n: int, is_complex: bool) -> float:
    """A likely upper bound on `m |aᴴr|² / ‖r‖²` over `n` unit columns, if `r` is white noise."""
    return noise_peak(n, is_complex) * (1.25 if is_complex else 1)


@dataclass(frozen=True)
class StoppingRule:
    """`patience` is how many `State.searched` iterations in a row may fail to improve a sample."""

    early_stop: bool
    min_change: float | None
    patience: int


@dataclass(frozen=True)
class Convergence:
    """The stopping state of the running samples; all `(B,)` but `x (B, n)`, the iterate to return.

    `residual_norm` includes any ridge's penalty, and `target` is for `‖y − Ax‖` alone.
    """

    x: Tensor
    residual_norm: Tensor
    target: Tensor
    failures: Tensor
    status: Tensor

    @classmethod
    def start(
        cls, rule: StoppingRule, problem: Problem, state: State, tol: Tensor
    ) -> "Convergence":
        residual_norm = plain_norm(state.residual)
        target = divide(tol, problem.y_norm.detach()).clamp(min=round_off(tol.dtype))
        failures = torch.zeros_like(target, dtype=torch.long)
        solved = (residual_norm <= target) & rule.early_stop
        status = torch.where(solved, int(Status.CONVERGED), failures + RUNNING)
        return cls(state.x, problem.objective(state), target, failures, status)

    def update(self, rule: StoppingRule, problem: Problem, old: State, new: State) -> "Convergence":
        """The stopping state after the iteration from `old` to `new`."""
        assessed, better = self.assess(rule, problem, old, new)
        if not rule.early_stop or better.all():
            return replace(assessed, x=new.x)
        return replace(assessed, x=torch.where(better[:, None], new.x, self.x))

    def assess(
        self, rule: StoppingRule, problem: Problem, old: State, new: State
    ) -> tuple["Convergence", Tensor]:
        """`update` of all but `x`, and whether `new` is now the iterate to return, `(B,)`."""
        norm = problem.objective(new)
        if not rule.early_stop:
            return replace(self, residual_norm=norm), torch.ones_like(norm, dtype=torch.bool)
        # The iteration is not monotone, so the best iterate is kept. A tie goes to the later one.
        better = norm <= self.residual_norm * (1 + round_off(norm.dtype))
        gained = norm < self.residual_norm * (1 - LEAST_GAIN)
        grew = supports.size(new.support) > supports.size(old.support)
        searched = torch.ones_like(grew) if new.searched is None else new.searched
        failures = (self.failures + searched).masked_fill(gained | (grew & better), 0)
        settled = failures >= rule.patience
        if new.steepest is not None and problem.k <= LARGEST_EASY_SUPPORT:
            full = supports.size(new.support) == problem.k
            only_noise = _only_noise_is_left(problem, new.steepest, self.residual_norm)
            settled |= full & ~gained & ~grew & only_noise
        if rule.min_change is not None:
            settled |= searched & _change_is_small(problem, old.x, new.x, rule.min_change)
        status = self.status.masked_fill(settled, Status.SETTLED)
        converged = norm <= self.target
        if problem.penalty:
            converged = plain_norm(new.residual) <= self.target
            better = better | converged
        status = status.masked_fill(converged, Status.CONVERGED)
        best = torch.where(better, norm, self.residual_norm)
        return Convergence(self.x, best, self.target, failures, status), better

    def result(self, rule: StoppingRule) -> Tensor:
        """`x`, with zeros for the coefficients of an exact fit that are only round-off."""
        if not rule.early_stop:
            return self.x
        exact = self.residual_norm <= round_off(self.x.dtype)
        noise = exact[:, None] & (self.x.abs() <= round_off(self.x.dtype) / 2)
        return self.x - self.x.detach() * noise


def final_status(status: Tensor, residual_norm: Tensor, target: Tensor) -> Tensor:
    """The status after the last iteration, given `‖y − Ax‖` of the result."""
    status = status.masked_fill(status == RUNNING, Status.MAX_DEPTH)
    return status.masked_fill(residual_norm <= target, Status.CONVERGED)


def _only_noise_is_left(problem: Problem, steepest: Tensor, norm: Tensor) -> Tensor:
    """Whether further iterations would only fit the noise.

    The residual in a local minimum looks like noise too, and more iterations can still escape it.
    So this holds only for problems that are easy enough to have no such minimum.
    """
    m = problem.y.shape[-1] if problem.mask is None else problem.mask.sum(-1)
    found = m * steepest.square()
    of_noise = correlation_peak(problem.n, problem.y.is_complex()) * norm.square()
    white = (LEAST_NOISE_PEAK * of_noise < found) & (found < of_noise)
    return white & (needed_rows(problem.k, problem.n) < m * (SAFE_LOAD - norm))


def _change_is_small(problem: Problem, old: Tensor, new: Tensor, min_change: float) -> Tensor:
    change = normalise(problem.to_user_scale((new - old).detach()))[1]
    return change <= min_change * normalise(problem.to_user_scale(new.detach()))[1]
