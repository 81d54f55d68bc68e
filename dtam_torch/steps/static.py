"""The steps in a fixed number of operations on fixed shapes: supports keep their unused slots.

A graph cannot switch TF32 off. So residuals and small products are sums of entrywise products,
which a compiler fuses, and each fit corrects the last one. The rounding is then a share of the
residual, and shrinks with it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.internals import in_transform
from ..core.problem import Problem
from ..core.scaling import normalise
from ..core.state import State
from ..numerics.implicit import is_differentiated
from ..numerics.least_squares import cholesky, cholesky_solve
from ..numerics.qp import QP, Multiply, Region, gradient_steps
from ..numerics.simplex import project_to_simplex_at_once
from .compression import keep_largest, relaxed_weights
from .projection import LeastSquares

# Each divides the error of the result by about 1000 under TF32, and by far more without.
_FINAL_PASSES = 2
# Where only one column can go, a gradient step this long finds it about as well as the QP does.
_LONE_STEP = 0.5
_MOST_QP_STEPS = 8
_MOST_COHERENCE = 0.65
_SAMPLED_COLUMNS = 256
# A squared pivot below this many ridges is that of a dependent column.
_DEPENDENT = 20


@dataclass(frozen=True)
class StaticProblem(Problem):
    """A problem with a stored `A`, and with `correlation` at hand."""

    # Whether no two columns are much alike, so that the QP is nearly diagonal.
    incoherent: bool = False

    def measure_on(self, support: Tensor, values: Tensor) -> Tensor:
        plain = not (values.is_complex() or self.dictionary.operator.batch_shape)
        plain = plain and not torch.onnx.is_in_onnx_export()  # There it is a loop over the samples.
        if plain and not (in_transform() or is_differentiated(values)):
            return self.combine_columns(support, values)
        return (self.atoms(support) * values[..., None]).sum(1)

    def correlate_on(self, support: Tensor, residual: Tensor) -> Tensor:
        return _times(self.atoms(support).conj(), residual)

    def gradient(self, state: State) -> Tensor:
        return self.correlate(state.residual) if state.gradient is None else state.gradient

    def misfit(self, support: Tensor, values: Tensor, gram: Tensor | None) -> Tensor:
        if gram is None:
            return super().misfit(support, values, gram)
        return supports.gather(cast(Tensor, self.correlation), support) - _times(gram, values)

    def gram(self, support: Tensor) -> Tensor:
        return self.gram_rows(support, support)

    def gram_rows(self, rows: Tensor, support: Tensor) -> Tensor:
        if self.dictionary.gram is None:
            return super().gram_rows(rows, support)
        return self.dictionary.gram[rows[:, :, None], support[:, None]]  # EMPTY reads the spare.


class Corrected(LeastSquares):
    """Least squares as a correction to the values before."""

    def refit(self, problem: Problem, support: Tensor, before: State) -> State:
        solve, support = _factorised(problem, support)
        old = cast(Tensor, before.values)
        # Until something has been cut, the old columns come first.
        if support.shape[-1] < problem.k or not old.shape[-1]:
            values = pad(old, (0, support.shape[-1] - old.shape[-1]))
            slope = supports.gather(problem.gradient(before), support)
        else:
            values = _times(support[:, :, None] == before.support[:, None], old)
            residual = problem.y - problem.measure_on(support, values)
            if torch.compiler.is_dynamo_compiling():
                slope = problem.correlate_on(support, residual)
            else:  # Without fusion, copying the columns costs more than a whole product.
                slope = supports.gather(problem.correlate(residual), support)
        values = (values + solve(slope)).masked_fill(support == supports.EMPTY, 0)
        return unpacked(problem, support, values, problem.y - problem.measure_on(support, values))

    def polish(self, problem: Problem, support: Tensor, values: Tensor) -> State:
        """The fit on `support (B, w)` from nearly right `values`, with its derivatives in `y`."""
        solve, support = _factorised(problem, support)
        values = values.masked_fill(support == supports.EMPTY, 0)
        for _ in range(_FINAL_PASSES):
            values = values + solve(problem.misfit(support, values, gram=None))
        return unpacked(problem, support, values, problem.y - problem.measure_on(support, values))


def unpacked(problem: Problem, support: Tensor, values: Tensor, residual: Tensor) -> State:
    """The state with `values (B, w)` on `support`. A compiler drops its `x` unless that is read."""
    return State(supports.scatter(values, support, problem.n), support, residual, values=values)


def compress(problem: StaticProblem, state: State, memory: Tensor, proposed: Tensor) -> Tensor:
    """Step 3 for every sample, whether or not it has more than `k` candidates."""
    if not state.support.shape[-1]:  # ONNX has `any` of nothing true.
        return proposed
    repeated = state.support[:, :, None] == proposed[:, None]
    held = (proposed[:, :, None] == state.support[:, None]).any(-1)
    fresh = proposed.masked_fill(held, supports.EMPTY)
    candidates = torch.cat([state.support, fresh], dim=-1)
    if candidates.shape[-1] <= problem.k:
        return candidates
    step = supports.gather(memory, proposed)
    u = torch.cat([cast(Tensor, state.values) + _times(repeated, step), step], dim=-1)
    if problem.incoherent and candidates.shape[-1] == problem.k + 1:
        slope = supports.gather(problem.gradient(state), candidates)
        weighted = u + _LONE_STEP * (slope - _times(problem.gram_rows(candidates, proposed), step))
    else:
        u = u.masked_fill(candidates == supports.EMPTY, 0)
        weighted = u * problem.relaxation(problem, candidates, u, 0)
    return keep_largest(candidates, weighted.abs(), problem.k)


def approximate_weights(problem: Problem, candidates: Tensor, u: Tensor, spare: int) -> Tensor:
    """`relaxed_weights` by a few gradient steps; all ones where there are at most `k`."""
    steps = _MOST_QP_STEPS
    if cast(StaticProblem, problem).incoherent:
        # Only the order of the weights counts, and the fewer must go, the sooner it is settled.
        steps = min(candidates.shape[-1] - problem.k + 1, steps)
    return relaxed_weights(problem, candidates, u, spare, partial(_approach_qp, steps=steps))


def is_incoherent(A: Tensor) -> bool:
    """Whether no two columns of `A (..., m, n)` are much alike, judged by a sample of them."""
    atoms = normalise(A.mT)[0]
    sample = atoms[..., :: math.ceil(atoms.shape[-2] / _SAMPLED_COLUMNS), :]
    alike = (sample.conj() @ atoms.mT).abs() > _MOST_COHERENCE
    return A.is_meta or bool((alike.sum(-1) <= 1).all())  # Each is like itself.


def largest(dense: Tensor, k: int, located: int | None = None) -> tuple[Tensor, Tensor]:
    """`supports.largest`, except that a tie among several goes whichever way the device has it."""
    magnitudes, index = dense.abs().max(-1, keepdim=True) if k == 1 else dense.abs().topk(k)
    return magnitudes, index.masked_fill(magnitudes == 0, supports.EMPTY)[:, : located or k]


def _factorised(problem: Problem, support: Tensor) -> tuple[Multiply, Tensor]:
    solve, used = _factorise(problem.gram(support))
    return solve, support.masked_fill(~used, supports.EMPTY)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`(B, p, w)` times `(B, w)`."""
    return (matrices * vectors[:, None]).sum(-1)


def _approach_qp(qp: QP, steps: int) -> Tensor:
    """Where so many gradient steps lead, `(B, p)`; zeros if the total is not positive."""
    lengths = qp.hessian.diagonal(dim1=-2, dim2=-1).sqrt()
    region = _Region.of(lengths, qp.linear, qp.upper, qp.total)
    multiply = partial(_times, qp.hessian)
    return gradient_steps(multiply, region, region.start, multiply(region.start) + qp.linear, steps)


class _Region(Region):
    def descend(self, s: Tensor, gradient: Tensor, step: Tensor | float) -> tuple[Tensor, Tensor]:
        metric = self.unit.square() / step
        return project_to_simplex_at_once(metric * s - gradient, metric, self.upper, s)


def _factorise(gram: Tensor) -> tuple[Multiply, Tensor]:
    """For the Gram matrix of unit or zero columns: nearly `rhs ↦ G⁻¹ rhs`, and the columns used.

    One that depends on those before it is left out, and gets zero. All vectors are `(B, w)`.
    """
    width = gram.shape[-1]
    identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
    # The ridge outweighs round-off, so that a singular matrix has a factor too.
    ridge = (4 + width**0.5) * torch.finfo(gram.dtype).eps
    method = _by_elimination if torch.onnx.is_in_onnx_export() else _by_cholesky
    solve, used = method(gram + ridge * identity, identity, _DEPENDENT * ridge)
    return lambda rhs: solve(rhs.masked_fill(~used, 0)), used


def _by_cholesky(gram: Tensor, identity: Tensor, least: float) -> tuple[Multiply, Tensor]:
    lower, failed = cholesky(gram)
    pivots = lower.diagonal(dim1=-2, dim2=-1).real
    # Should it fail all the same, the columns before the failure are still factorised.
    places = torch.arange(1, len(identity) + 1, device=gram.device)
    reached = (failed == 0)[:, None] | (places < failed[:, None])
    used = reached & (pivots.square() > least)
    lower = torch.where(used[:, :, None] & used[:, None], lower, identity)
    return partial(cholesky_solve, lower), used


def _by_elimination(gram: Tensor, identity: Tensor, least: float) -> tuple[Multiply, Tensor]:
    """By Gauss–Jordan sweeps, as ONNX has no factorisation. The pivots are Cholesky's, squared."""
    pivots = []
    for slot in range(len(identity)):
        row = gram.narrow(1, slot, 1)
        pivots.append(pivot := row.narrow(2, slot, 1))
        # Taking 1 from the pivot's own entry makes the whole sweep one outer product.
        row = row - identity[slot]
        gram = gram - row.mT * (row / torch.where(pivot > least, pivot, torch.inf))
    used = torch.cat(pivots, dim=1)[..., 0] > least
    inverse = 2 * identity - gram
    return lambda rhs: _times(inverse, rhs).masked_fill(~used, 0), used
