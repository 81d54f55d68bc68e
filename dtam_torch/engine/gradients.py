"""Exact gradients in `y` and `A`.

A solver's output is least squares on a support, and small changes of `y` or `A` keep that support.
So its derivative is that of this one solve, and no iteration is stored for the backward pass. If a
user's code edits the iterates, the output may not be such a fit, and `OpenProblem` is used instead.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core import supports
from ..core.batch import Batch, select_rows
from ..core.dictionary import Dictionary, column_norms
from ..core.internals import held, in_transform
from ..core.precision import full_precision
from ..core.scaling import divide, norm
from ..numerics.implicit import (
    derivative,
    fit_derivative,
    is_differentiated,
    is_learned,
    matrix_free_fit_derivative,
    with_penalty,
)
from ..operators import Operator
from . import exchange_gradient, fixed_matrix
from .outcome import Entries
from .plan import Plan, operator_for


def recording(plan: Plan, trained: list[Tensor]) -> torch.set_grad_enabled:
    """The context for the steps: autograd records them only if they have something to train."""
    return torch.set_grad_enabled(torch.is_grad_enabled() and (plan.open or bool(trained)))


def with_gradients(
    plan: Plan, batch: Batch, x: Tensor, trained: list[Tensor], entries: Entries | None = None
) -> Tensor:
    """The result `x` of the steps, with the derivatives that autograd did not record.

    It is `(B, n)`, or under a sparse plan the `(B, k)` values of its `entries`.
    """
    if trained and not x.requires_grad:  # No step ran; backward must still work.
        x = x + sum(parameter.real.sum() for parameter in trained) * 0
    if plan.surrogate_pass is not None:
        x = plan.surrogate_pass.attach(x, trained)
    if not needs_gradients(plan.operator, batch.y):
        return x
    if plan.temperature:
        _check_temperature(plan)
    if plan.open and len(batch):
        return x
    entries = entries or _entries_of(x)
    x = _attach(plan, batch, x, entries)
    return _with_exchanges(plan, batch, x, entries) if plan.temperature and len(batch) else x


def needs_gradients(operator: Operator, y: Tensor) -> bool:
    """Whether `y` or `A` is being differentiated."""
    return is_differentiated(y) or is_learned(operator)


def attach_gradients(operator: Operator, batch: Batch, x: Tensor, k: int) -> Tensor:
    """Return `x (B, n)` unchanged in value, with its derivatives in `y` and `A`."""
    return _attach(Plan.of(operator, batch, k, width=k, gram=False), batch, x, _entries_of(x))


def _entries_of(x: Tensor) -> Entries:
    known = x.detach().nan_to_num(nan=0.0)
    support = supports.of_nonzeros(known) if len(x) else known.new_zeros(0, 1, dtype=torch.long)
    return Entries(support.clamp(min=0), supports.gather(known, support))


def _support_and_values(entries: Entries) -> tuple[Tensor, Tensor]:
    """The entries that have derivatives. A value of zero or NaN has none."""
    values = entries.values.detach().nan_to_num(nan=0.0)
    return entries.indices.masked_fill(values == 0, supports.EMPTY), values


def _attach(plan: Plan, batch: Batch, x: Tensor, entries: Entries) -> Tensor:
    def add_derivatives(x: Tensor, batch: Batch, entries: Entries) -> Tensor:
        step = _derivatives(plan, batch, entries)
        return x + step if plan.sparse else x.scatter_add(-1, entries.indices, step)

    if not fixed_matrix.applies(plan.operator, batch, x, entries.indices.shape[-1]):
        return add_derivatives(x, batch, entries)
    x, rows = fixed_matrix.attach(plan, batch.y, x, entries)
    if not len(rows):
        return x
    rest = Entries(entries.indices[rows], entries.values[rows])
    return x.index_copy(0, rows, add_derivatives(x[rows], select_rows(batch, rows), rest))


def _derivatives(plan: Plan, batch: Batch, entries: Entries) -> Tensor:
    """Zeros with the derivatives of the entries' values."""
    support, values = _support_and_values(entries)
    if not len(batch):
        return values + plan.operator.adjoint(batch.y.sum(0)).sum() * 0
    own = Plan.of(plan.operator, batch, plan.k, width=plan.k, gram=False)
    correct = _correction if own.projection.factorises else partial(_matrix_free_correction, own)
    return _in_chunks(partial(correct, plan.ridge), own, batch, support, values)


def _in_chunks(
    function: Callable[..., Tensor], plan: Plan, batch: Batch, *per_sample: Tensor
) -> Tensor:
    """`function(operator, batch, *per_sample)`, one chunk at a time."""
    pieces = []
    # Gathering the columns again in the backward pass keeps memory to one chunk. That needs
    # hooks, which torch.func does not allow.
    recomputes = not in_transform()
    operator = held(plan.operator)
    for rows, chunk in plan.chunks(batch):
        arguments = (operator_for(operator, chunk), chunk, *(part[rows] for part in per_sample))
        if recomputes and len(chunk) < len(batch):
            pieces.append(checkpoint(function, *arguments, use_reentrant=False))
        else:
            pieces.append(function(*arguments))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _unit_atoms(operator: Operator, batch: Batch, support: Tensor) -> tuple[Tensor, Tensor]:
    """The measured columns `(B, w, m)`, zero in unused slots, normalised; and their norms."""
    atoms = operator.columns(support.clamp(min=0), batch.y.dtype).mT
    if batch.mask is not None:
        atoms = atoms * batch.mask[:, None]
    norms = norm(atoms.detach())
    return atoms * divide((support != supports.EMPTY).to(norms.dtype), norms)[..., None], norms


def _correction(
    ridge: float, operator: Operator, batch: Batch, support: Tensor, values: Tensor
) -> Tensor:
    used = support != supports.EMPTY
    with full_precision(values.device):
        atoms, norms = _unit_atoms(operator, batch, support)
        values = values * norms
        residual = batch.measured()[0] - (values[:, None] @ atoms)[:, 0]
        if ridge:
            atoms, residual = with_penalty(atoms, residual, values, ridge)
        return divide(fit_derivative(atoms, used, residual), norms).masked_fill(~used, 0)


def _matrix_free_correction(
    plan: Plan, ridge: float, operator: Operator, batch: Batch, support: Tensor, values: Tensor
) -> Tensor:
    x = supports.scatter(values, support, operator.shape[1])
    with full_precision(x.device):
        problem = plan.problem(Dictionary.of(held(operator, Tensor.detach), x), batch)
        norms = supports.gather(problem.column_norms, support)
        penalty: Tensor | float = ridge
        if ridge and is_learned(operator):
            weights = norms.new_ones(operator.shape[0]) if problem.mask is None else problem.mask
            lengths = supports.gather(column_norms(operator, weights).expand_as(x), support)
            penalty = ridge * divide(lengths, norms).square()

        def correlate(residual: Tensor) -> Tensor:
            residual = residual if batch.mask is None else residual * batch.mask
            return divide(supports.gather(operator.adjoint(residual), support), norms)

        def learned_gram_times(values: Tensor) -> Tensor:
            spread = supports.scatter(divide(values, norms), support, x.shape[-1])
            return correlate(operator(spread)) + penalty * values

        step = matrix_free_fit_derivative(
            correlate(batch.measured()[0] - operator(x)) - penalty * values * norms,
            lambda values: problem.gram_times(support, values) + ridge * values,
            learned_gram_times if is_learned(operator) else None,
        )
    return divide(step, norms).masked_fill(support == supports.EMPTY, 0)


def _check_temperature(plan: Plan) -> None:
    if plan.sparse:
        cause = "a sparse result has no entries outside the support; pass sparse=False"
    elif plan.open:
        cause = "with a layer, hook or module of your own, x may not be a least-squares fit"
    elif not plan.projection.factorises:
        cause = f"at k = {plan.k} the supports of this A are too large to factorise"
    else:
        return
    raise ValueError(
        f"temperature cannot give the gradients of this call: {cause}. For the exact gradients, "
        "pass temperature=None. For no gradients, call the network under torch.no_grad()."
    )


def _with_exchanges(plan: Plan, batch: Batch, x: Tensor, entries: Entries) -> Tensor:
    """`x (B, n)`, with the derivatives that `temperature` adds to those of its fit."""
    width = entries.indices.shape[-1]

    def change(operator: Operator, batch: Batch, pool: Tensor) -> Tensor:
        used, y = pool != supports.EMPTY, batch.measured()[0]
        with full_precision(y.device):
            atoms, norms = _unit_atoms(operator, batch, pool)
            length = norm(y.detach())[:, None]
            step = exchange_gradient.mean_change(plan, atoms, used, divide(y, length), width)
        return divide(derivative(step) * length, norms).masked_fill(~used, 0)

    pool = exchange_gradient.pools(plan, batch, _support_and_values(entries)[0])
    chunked = Plan.of(plan.operator, batch, plan.k, width=2 * pool.shape[-1], gram=False)
    return x.scatter_add(-1, pool.clamp(min=0), _in_chunks(change, chunked, batch, pool))
