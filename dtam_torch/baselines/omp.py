"""Orthogonal matching pursuit."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import divide
from ..core.state import State
from ..numerics.least_squares import dependence_threshold
from ..operators import Operator
from .pursuit import Pursuit

# A matrix-free problem whose basis is larger than this, and than A, is refitted at every step.
_LARGEST_BASIS = 2**26
# Coefficients this much larger than y cancel, and an updated residual would hide their round-off.
_CANCELLATION = 10


@dataclass(frozen=True, kw_only=True)
class _FactoredState(State):
    """The support's QR factorisation, which grows in place by one slot a step.

    Attributes:
        basis: `(B, slots, m)`, orthonormal rows; zero for an unused slot.
        coefficients: `(B, slots, slots)`. Row `i` expresses `basis[i]` in the columns.
    """

    basis: Tensor
    coefficients: Tensor


class OMP(Pursuit):
    """Orthogonal matching pursuit: `k` times, add the best-correlated column and fit.

    >>> import torch
    >>> A = torch.cat([torch.eye(32), torch.ones(32, 1)], dim=1)
    >>> x = OMP(A, k=2)(2 * A[:, 7] - A[:, 20])
    >>> x.nonzero().flatten().tolist(), x[[7, 20]]
    ([7, 20], tensor([ 2., -1.]))

    `tol`, `min_change` and `early_stop` are those of `DTAMNet`.
    """

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        tol: float | None = None,
        min_change: float | None = None,
        early_stop: bool = True,
    ) -> None:
        super().__init__(A, k, tol=tol, min_change=min_change, early_stop=early_stop)
        self.depth = self.k

    def _start(self, problem: Problem, x0: Tensor | None) -> State:
        start = super()._start(problem, x0)
        given = start.support[:, :0] if x0 is None else supports.compact(start.support)
        (count, m), slots = problem.y.shape, given.shape[-1] + self.k
        room = max(_LARGEST_BASIS, problem.dictionary.operator.stored_entries)
        if not problem.projection.factorises and count * slots * m > room:
            return start
        state = _FactoredState(
            torch.zeros_like(start.x),
            given[:, :0],
            problem.y,
            basis=problem.y.new_empty(count, slots, m),
            coefficients=problem.y.new_zeros(count, slots, slots),
        )
        for slot in range(given.shape[-1]):
            state = _extend(problem, state, given[:, slot, None])
        return state

    def _step(self, problem: Problem, state: State) -> State:
        if isinstance(state, _FactoredState):
            return _extend(problem, state, self._best_column(problem, state))
        return super()._step(problem, state)

    def _choose(self, problem: Problem, state: State) -> Tensor:
        return supports.union(state.support, self._best_column(problem, state), problem.n)

    def _best_column(self, problem: Problem, state: State) -> Tensor:
        """`(B, 1)`. A column of the support is the best only if the residual is round-off."""
        size, column = problem.correlate(state.residual).abs().max(-1, keepdim=True)
        useless = (size == 0) | (state.support == column).any(-1, keepdim=True)
        full = supports.size(state.support)[:, None] >= self.k
        return column.masked_fill(useless | full, supports.EMPTY)

    def _width(self, operator: Operator) -> int:
        # Two square matrices of this width take as much memory as the factorisation.
        return math.isqrt(self.k * (self.k + operator.shape[0]) // 2)


def _extend(problem: Problem, state: _FactoredState, column: Tensor) -> _FactoredState:
    """Add `column (B, 1)` to the fit, unless it depends on the support."""
    slot = state.support.shape[-1]
    earlier = state.basis[:, :slot]
    rest, overlap = _orthogonalise(problem.atoms(column), earlier)
    length = torch.linalg.vector_norm(rest, dim=-1)
    independent = length > dependence_threshold(rest.dtype)
    scale = divide(independent.to(length.dtype), length)

    direction = rest[:, 0] * scale
    row = torch.cat([-(overlap @ state.coefficients[:, :slot, :slot])[:, 0] * scale, scale], dim=-1)
    state.basis[:, slot], state.coefficients[:, slot, : slot + 1] = direction, row

    support = torch.cat([state.support, column.masked_fill(~independent, supports.EMPTY)], dim=-1)
    amount = (direction.conj() * state.residual).sum(-1, keepdim=True)
    x = state.x.scatter_add(-1, support.clamp(min=0), amount * row)
    residual = state.residual - amount * direction
    cancels = supports.gather(x, support).abs().amax(-1, keepdim=True) > _CANCELLATION
    if cancels.any():
        residual = torch.where(cancels, problem.y - problem.measure(x), residual)
    return _FactoredState(x, support, residual, basis=state.basis, coefficients=state.coefficients)


def _orthogonalise(atom: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Split a unit `atom (B, 1, m)` into its remainder and its coordinates in `basis (B, w, m)`."""
    overlap = (atom.conj() @ basis.mT).conj()
    rest = atom - overlap @ basis
    # Gram–Schmidt loses orthogonality only where much cancels, and a second pass restores it.
    if (torch.linalg.vector_norm(overlap, dim=-1) > 0.7).any():
        again = (rest.conj() @ basis.mT).conj()
        return rest - again @ basis, overlap + again
    return rest, overlap
