"""Step 4 of the static form: least squares, by iterative refinement of the previous values.

Rounding errors, such as TF32's, are then proportional to the residual, and shrink with it.
"""

from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.loops import Tensors, as_count, graph_can_loop, repeat
from ..core.state import State
from ..numerics.least_squares import cholesky, cholesky_solve
from ..numerics.qp import Multiply
from .static_problem import StaticProblem, times, unpacked

# Each divides the error of the result by about 1000 under TF32, and by far more without.
_FINAL_PASSES = 2
# A column is dependent if its squared pivot is below this multiple of the diagonal shift.
_DEPENDENT = 20
# How often a layer, and the final fit, drop the columns with a negative value and fit again.
_DROPS, _FINAL_DROPS = 3, 6


def refit(problem: StaticProblem, support: Tensor, before: State) -> State:
    """The fit on `support (B, w)`, from the values `before`. Unused slots stay in place."""
    gram, old = problem.gram(support), cast(Tensor, before.values)
    solve, support = _factorised(problem, gram, support)
    measure, correlate = problem.quick_products_on(support)
    # Until a column has been dropped, the old columns come first.
    if support.shape[-1] < problem.k or not old.shape[-1]:
        values = pad(old, (0, support.shape[-1] - old.shape[-1]))
        slope = supports.gather(problem.gradient(before), support)
    else:
        values = times(support[:, :, None] == before.support[:, None], old)
        slope = problem.penalised(correlate(problem.y - measure(values)), values)
    values = (values + solve(slope)).masked_fill(support == supports.EMPTY, 0)
    if problem.nonneg:
        support, values = _without_negatives(problem, gram, support, values, _DROPS)
    return unpacked(problem, support, values, problem.y - measure(values))


def polish(problem: StaticProblem, support: Tensor, values: Tensor, y: Tensor) -> State:
    """The fit on `support (B, w)` from approximate `values`, with its derivatives in `y`."""
    gram, (measure, correlate) = problem.gram(support), problem.products_on(support)

    def refine(support: Tensor, values: Tensor, y: Tensor, passes: int) -> Tensors:
        solve, support = _factorised(problem, gram, support)
        values = values.masked_fill(support == supports.EMPTY, 0)
        for _ in range(passes):
            values = values + solve(problem.penalised(correlate(y - measure(values)), values))
        return support, values

    if problem.nonneg:  # The layer may have reached its limit of drops.
        support, values = refine(support, values, problem.y, 1)
        support, values = _without_negatives(problem, gram, support, values, _FINAL_DROPS)
    support, values = refine(support, values, y, _FINAL_PASSES)
    values = problem.feasible(values)
    return State(values, support, y - measure(values), values=values)


def _without_negatives(
    problem: StaticProblem, gram: Tensor, support: Tensor, values: Tensor, rounds: int
) -> Tensors:
    """Drop negative values and refit, `rounds` times. Then drop the rest without a refit."""

    def drop(_: object, support: Tensor, values: Tensor) -> Tensors:
        solve, support = _factorised(problem, gram, support.masked_fill(values < 0, supports.EMPTY))
        dropped = support == supports.EMPTY
        return support, (values + solve(times(gram, values * dropped))).masked_fill(dropped, 0)

    def unfinished(_: Tensor, values: Tensor) -> Tensor:
        return (values < 0).any()

    count = as_count(min(rounds, support.shape[-1] - 1), values.device)
    support, values = repeat(drop, (support, values), count, unfinished)
    return support.masked_fill(values < 0, supports.EMPTY), values.relu()


def _factorised(problem: StaticProblem, gram: Tensor, support: Tensor) -> tuple[Multiply, Tensor]:
    """Nearly `rhs ↦ G⁻¹ rhs` on `support (B, w)`, and the support without dependent columns.

    `gram` is that of the support, or under `nonneg` of one from which columns have been dropped.
    """
    if problem.nonneg:
        kept = support != supports.EMPTY
        gram = gram * (kept[:, :, None] & kept[:, None])
    width = gram.shape[-1]
    identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
    # The shift is larger than round-off, so that a singular matrix has a factor too.
    shift = (4 + width**0.5) * torch.finfo(gram.dtype).eps
    method = _by_elimination if problem.onnx else _by_cholesky
    solve, used = method(gram + shift * identity, identity, _DEPENDENT * shift)
    return lambda rhs: solve(rhs.masked_fill(~used, 0)), support.masked_fill(~used, supports.EMPTY)


def _by_cholesky(gram: Tensor, identity: Tensor, least: float) -> tuple[Multiply, Tensor]:
    lower, failed = cholesky(gram)
    pivots = lower.diagonal(dim1=-2, dim2=-1).real
    # If it still fails, the columns before the failure are still factorised.
    places = torch.arange(1, len(identity) + 1, device=gram.device)
    reached = (failed == 0)[:, None] | (places < failed[:, None])
    used = reached & (pivots.square() > least)
    lower = torch.where(used[:, :, None] & used[:, None], lower, identity)
    return partial(cholesky_solve, lower), used


def _by_elimination(gram: Tensor, identity: Tensor, least: float) -> tuple[Multiply, Tensor]:
    """By Gauss–Jordan sweeps, as ONNX has no factorisation. The pivots are Cholesky's, squared."""
    places = torch.arange(len(identity), device=gram.device)

    def sweep(slot: int | Tensor, gram: Tensor, used: Tensor) -> Tensors:
        index = slot if isinstance(slot, Tensor) else places[slot : slot + 1]
        row = gram.index_select(1, index)
        pivot = row.index_select(2, index)
        # Subtracting 1 from the pivot's own entry makes the whole sweep one outer product.
        row, usable = row - identity.index_select(0, index), pivot > least
        gram = gram - row.mT * (row / torch.where(usable, pivot, torch.inf))
        return gram, used | (usable[:, 0] & (places == index))

    count: int | Tensor = len(places)
    if graph_can_loop():  # It can end after the last slot that any sample uses.
        count = ((gram.diagonal(dim1=-2, dim2=-1) > least).any(0) * (places + 1)).max()
    gram, used = repeat(sweep, (gram, torch.zeros_like(gram[:, 0], dtype=torch.bool)), count)
    inverse = 2 * identity - gram
    return lambda rhs: times(inverse, rhs).masked_fill(~used, 0), used
