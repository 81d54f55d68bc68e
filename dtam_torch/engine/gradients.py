"""Exact gradients in `y` and `A`.

A solver's output is least squares on a support that small changes do not move. Its derivative is
that of this one solve, however the support was found, so no iteration is kept for the backward
pass. Where a user's code handles the iterates that need not hold, and `OpenProblem` serves instead.
"""

from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core import supports
from ..core.batch import Batch, select_rows
from ..core.dictionary import Dictionary
from ..core.internals import held, in_transform
from ..core.precision import full_precision
from ..core.scaling import divide, normalise
from ..numerics.implicit import (
    fit_derivative,
    is_differentiated,
    is_learned,
    matrix_free_fit_derivative,
)
from ..operators import Operator
from . import fixed_matrix
from .outcome import Entries
from .plan import Plan, operator_for


def recording(plan: Plan, trained: list[Tensor]) -> torch.set_grad_enabled:
    """The context for the steps: autograd follows them only if it must."""
    return torch.set_grad_enabled(torch.is_grad_enabled() and (plan.open or bool(trained)))


def with_gradients(
    plan: Plan, batch: Batch, x: Tensor, trained: list[Tensor], entries: Entries | None = None
) -> Tensor:
    """`x` as the steps left it, with the derivatives that they did not record.

    It is `(B, n)`, or under a sparse plan the `(B, k)` values of its `entries`.
    """
    if trained and not x.requires_grad:  # No step ran; backward must still work.
        x = x + sum(parameter.real.sum() for parameter in trained) * 0
    if plan.steering is not None:
        x = plan.steering.attach(x, trained)
    if (plan.open and len(batch)) or not needs_gradients(plan.operator, batch.y):
        return x
    if entries is None:
        return attach_gradients(plan.operator, batch, x, plan.k)
    return _attach(plan.operator, batch, x, entries, plan.k, plan.sparse)


def needs_gradients(operator: Operator, y: Tensor) -> bool:
    """Whether `y` or `A` is being differentiated."""
    return is_differentiated(y) or is_learned(operator)


def attach_gradients(operator: Operator, batch: Batch, x: Tensor, k: int) -> Tensor:
    """Return `x (B, n)` unchanged in value, with its derivatives in `y` and `A`."""
    known = x.detach().nan_to_num(nan=0.0)
    support = supports.of_nonzeros(known) if len(batch) else known.new_zeros(0, 1, dtype=torch.long)
    entries = Entries(support.clamp(min=0), supports.gather(known, support))
    return _attach(operator, batch, x, entries, k, sparse=False)


def _attach(
    operator: Operator, batch: Batch, x: Tensor, entries: Entries, k: int, sparse: bool
) -> Tensor:
    def add_derivatives(x: Tensor, batch: Batch, entries: Entries) -> Tensor:
        step = _derivatives(operator, batch, entries, k)
        return x + step if sparse else x.scatter_add(-1, entries.indices, step)

    if not fixed_matrix.suits(operator, batch, x, entries.indices.shape[-1]):
        return add_derivatives(x, batch, entries)
    x, rows = fixed_matrix.attach(operator, batch.y, x, entries, sparse)
    if not len(rows):
        return x
    rest = Entries(entries.indices[rows], entries.values[rows])
    return x.index_copy(0, rows, add_derivatives(x[rows], select_rows(batch, rows), rest))


def _derivatives(operator: Operator, batch: Batch, entries: Entries, k: int) -> Tensor:
    """Zeros with the derivatives of the entries' values. A value of zero has none."""
    values = entries.values.detach().nan_to_num(nan=0.0)
    if not len(batch):
        return values + operator.adjoint(batch.y.sum(0)).sum() * 0
    support = entries.indices.masked_fill(values == 0, supports.EMPTY)
    plan = Plan.of(operator, batch, k, width=k, gram=False)
    correct = _correction if plan.projection.factorises else partial(_matrix_free_correction, plan)
    pieces = []
    # Gathering the columns again in the backward pass keeps memory to one chunk. That needs
    # hooks, which torch.func does not allow.
    regathers = not in_transform()
    operator = held(operator)
    for rows, chunk in plan.chunks(batch):
        arguments = (operator_for(operator, chunk), chunk, support[rows], values[rows])
        if regathers and len(chunk) < len(batch):
            pieces.append(checkpoint(correct, *arguments, use_reentrant=False))
        else:
            pieces.append(correct(*arguments))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _correction(operator: Operator, batch: Batch, support: Tensor, values: Tensor) -> Tensor:
    used = support != supports.EMPTY
    with full_precision(values.device):
        atoms = operator.columns(support.clamp(min=0), values.dtype).mT
        if batch.mask is not None:
            atoms = atoms * batch.mask[:, None]
        norms = normalise(atoms.detach())[1]
        atoms = atoms * divide(used.to(norms.dtype), norms)[..., None]
        residual = batch.measured()[0] - ((values * norms)[:, None] @ atoms)[:, 0]
        return divide(fit_derivative(atoms, used, residual), norms) * used


def _matrix_free_correction(
    plan: Plan, operator: Operator, batch: Batch, support: Tensor, values: Tensor
) -> Tensor:
    x = supports.scatter(values, support, operator.shape[1])
    with full_precision(x.device):
        problem = plan.problem(Dictionary.of(held(operator, Tensor.detach), x), batch)
        norms = supports.gather(problem.column_norms, support)

        def correlate(residual: Tensor) -> Tensor:
            residual = residual if batch.mask is None else residual * batch.mask
            return divide(supports.gather(operator.adjoint(residual), support), norms)

        def spread(values: Tensor) -> Tensor:
            return supports.scatter(divide(values, norms), support, x.shape[-1])

        step = matrix_free_fit_derivative(
            correlate(batch.measured()[0] - operator(x)),
            partial(problem.gram_times, support),
            (lambda v: correlate(operator(spread(v)))) if is_learned(operator) else None,
        )
    return divide(step, norms) * (support != supports.EMPTY)
