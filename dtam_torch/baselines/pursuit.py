"""What the baselines share: choose a support, fit it, and stop when a support repeats."""

import itertools
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core import supports
from ..core.checks import check_integer
from ..core.problem import Problem
from ..core.state import State
from ..engine.loop import Step
from ..engine.plan import LARGEST_FACTOR
from ..engine.solver import Solver
from ..steps.matrix_free import MatrixFree


@dataclass(frozen=True, kw_only=True)
class _StateWithHashes(State):
    """`visited (B, t)` holds a hash of each support so far, the current one last."""

    visited: Tensor


class Pursuit(Solver):
    """A solver whose next support depends only on the current one. A subclass defines `_choose`.

    These methods can stall for dozens of iterations and still find the solution, so a lack of
    progress does not stop them. A sample stops when `x` does not change. When a support repeats,
    `x` is left unchanged, since only the same cycle could follow.
    """

    _patience = sys.maxsize

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        depth: int = 50,
        tol: float | None = None,
        min_change: float | None = None,
        early_stop: bool = True,
    ) -> None:
        if early_stop and min_change is None:
            min_change = 0.0
        super().__init__(A, k, tol=tol, min_change=min_change, early_stop=early_stop)
        self.depth = check_integer("depth", depth, 1)

    def _choose(self, problem: Problem, state: State) -> Tensor:
        """The next support, `(B, w)`."""
        raise NotImplementedError

    def _steps(self) -> Iterable[Step]:
        return itertools.repeat(self._step, self.depth)

    def _step(self, problem: Problem, state: State) -> State:
        support = self._choose(problem, state)
        current = _hash(support)
        visited = state.visited if isinstance(state, _StateWithHashes) else _hash(state.support)
        is_new = (current != (visited if self.early_stop else visited[:, -1:])).all(-1)
        after = _refit(problem, state, support, is_new.nonzero()[:, 0])
        return _StateWithHashes(
            after.x, after.support, after.residual, visited=torch.cat([visited, current], -1)
        )


def fit(problem: Problem, support: Tensor, near: Tensor) -> State:
    """Least squares on a `support` that may have more than `k` columns. `near` is a guess."""
    projection = MatrixFree() if support.shape[-1] > LARGEST_FACTOR else problem.projection
    return projection.fit(problem, support, near)


def _refit(problem: Problem, state: State, support: Tensor, rows: Tensor) -> State:
    """`state`, with the samples at `rows` fitted on their new support."""
    if not len(rows):
        return state
    if len(rows) == len(support):
        return fit(problem, support, state.x)
    fitted = fit(problem.select(rows), support[rows], state.x[rows])
    width = max(state.support.shape[-1], fitted.support.shape[-1])
    old, new = supports.widen(state.support, width), supports.widen(fitted.support, width)
    return replace(
        state,
        x=state.x.index_copy(0, rows, fitted.x),
        support=old.index_copy(0, rows, new),
        residual=state.residual.index_copy(0, rows, fitted.residual),
    )


def _hash(support: Tensor) -> Tensor:
    """A 64-bit hash `(B, 1)` of each set of columns. Order and unused slots do not count."""
    mixed = support - supports.EMPTY
    for _ in range(3):
        mixed = mixed * 0x2545F4914F6CDD1D
        mixed = mixed ^ (mixed >> 29)
    return mixed.sum(-1, keepdim=True)
