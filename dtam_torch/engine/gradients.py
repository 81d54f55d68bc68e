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
from ..core.batch import Batch
from ..core.dictionary import Dictionary, held
from ..core.precision import full_precision
from ..core.scaling import divide, normalise
from ..numerics.implicit import (
    fit_derivative,
    is_differentiated,
    is_learned,
    matrix_free_fit_derivative,
)
from ..operators import Operator
from .plan import Plan, operator_for


def recording(plan: Plan, trained: list[Tensor]) -> torch.set_grad_enabled:
    """The context for the steps: autograd follows them only if it must."""
    return torch.set_grad_enabled(torch.is_grad_enabled() and (plan.open or bool(trained)))


def with_gradients(plan: Plan, batch: Batch, x: Tensor, trained: list[Tensor]) -> Tensor:
    """`x (B, n)` as the steps left it, with the derivatives that they did not record."""
    if trained and not x.requires_grad:  # No step ran; backward must still work.
        x = x + sum(parameter.real.sum() for parameter in trained) * 0
    if plan.steering is not None:
        x = plan.steering.attach(x, trained)
    if (plan.open and len(batch)) or not needs_gradients(plan.operator, batch.y):
        return x
    return attach_gradients(plan.operator, batch, x, plan.k)


def needs_gradients(operator: Operator, y: Tensor) -> bool:
    """Whether `y` or `A` is being differentiated."""
    return is_differentiated(y) or is_learned(operator)


def attach_gradients(operator: Operator, batch: Batch, x: Tensor, k: int) -> Tensor:
    """Return `x (B, n)` unchanged in value, with its derivatives in `y` and `A`."""
    if not len(batch):
        return x + operator.adjoint(batch.y.sum(0)).sum() * 0
    plan = Plan.of(operator, batch, k, width=k, gram=False)
    correct = _correction if plan.projection.factorises else partial(_matrix_free_correction, plan)
    known = x.detach().nan_to_num(nan=0.0)
    pieces = []
    # Gathering the columns again in the backward pass keeps memory to one chunk. That needs
    # hooks, which torch.func does not allow.
    regathers = not torch._C._are_functorch_transforms_active()
    operator = held(operator)
    for rows, chunk in plan.chunks(batch):
        arguments = (operator_for(operator, chunk), chunk, known[rows])
        if regathers and len(chunk) < len(batch):
            pieces.append(checkpoint(correct, *arguments, use_reentrant=False))
        else:
            pieces.append(correct(*arguments))
    return x + (pieces[0] if len(pieces) == 1 else torch.cat(pieces))


def _correction(operator: Operator, batch: Batch, x: Tensor) -> Tensor:
    support = supports.of_nonzeros(x)
    used = support != supports.EMPTY
    with full_precision(x.device):
        atoms = operator.columns(support.clamp(min=0), x.dtype).mT
        if batch.mask is not None:
            atoms = atoms * batch.mask[:, None]
        norms = normalise(atoms.detach())[1]
        atoms = atoms * divide(used.to(norms.dtype), norms)[..., None]
        values = supports.gather(x, support) * norms
        residual = batch.measured()[0] - (values[:, None] @ atoms)[:, 0]
        step = divide(fit_derivative(atoms, used, residual), norms)
    return supports.scatter(step, support, x.shape[-1])


def _matrix_free_correction(plan: Plan, operator: Operator, batch: Batch, x: Tensor) -> Tensor:
    support = supports.of_nonzeros(x)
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
    return spread(step)
