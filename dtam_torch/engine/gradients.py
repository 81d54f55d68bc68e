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
from ..core.dictionary import Dictionary
from ..core.scaling import divide, normalise
from ..numerics.implicit import fit_derivative, is_differentiated, matrix_free_fit_derivative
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
    return is_differentiated(y, *operator.parameters(), *operator.buffers())


def attach_gradients(operator: Operator, batch: Batch, x: Tensor, k: int) -> Tensor:
    """Return `x (B, n)` unchanged in value, with its derivatives in `y` and `A`."""
    if not len(batch):
        return x + operator.adjoint(batch.y.sum(0)).sum() * 0
    plan = Plan.of(operator, batch, k, width=k, gram=False)
    correct = _correction if plan.projection.factorises else partial(_matrix_free_correction, plan)
    known = x.detach().nan_to_num(nan=0.0)
    pieces = []
    for rows, chunk in plan.chunks(batch):
        arguments = (operator_for(operator, chunk), chunk, known[rows])
        if len(chunk) == len(batch):
            pieces.append(correct(*arguments))
        else:
            # Gathering the columns again in the backward pass keeps memory to one chunk.
            pieces.append(checkpoint(correct, *arguments, use_reentrant=False))
    return x + (pieces[0] if len(pieces) == 1 else torch.cat(pieces))


def _correction(operator: Operator, batch: Batch, x: Tensor) -> Tensor:
    support = supports.of_nonzeros(x)
    used = support != supports.EMPTY
    with torch.autocast(x.device.type, enabled=False):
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
    with torch.autocast(x.device.type, enabled=False):
        with torch.no_grad():
            problem = plan.problem(Dictionary.of(operator, x), batch)
        residual = batch.measured()[0] - operator(x)
        if batch.mask is not None:
            residual = residual * batch.mask
        norms = supports.gather(problem.column_norms, support)
        rhs = divide(supports.gather(operator.adjoint(residual), support), norms)
    step = matrix_free_fit_derivative(rhs, partial(problem.gram_times, support))
    return supports.scatter(divide(step, norms), support, x.shape[-1])
