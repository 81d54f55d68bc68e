"""What dropping, adding or exchanging one unit would do to a fit's squared residual."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import select_rows
from ..core.problem import Problem
from ..operators.arrays import squared_magnitude
from .task import Fit, Task

# Exchanges are priced for at most this many pairs of columns a sample, a cache-sized run at a time.
MOST_PAIRS = 2**22
_RUN_ENTRIES = 2**20


@dataclass(frozen=True)
class Prices:
    """For `B` samples that hold `units (B, w)`.

    Attributes:
        loss: `(B, w)`, the rise from dropping each.
        gain: `(B, G)`, the fall from adding each other unit.
        amplification: `(B·L, n)`, each fitted entry's variance under noise of variance 1.
        swap_gain, swap_to: `(B, w)`, the fall from each unit's best exchange, and for which. The
            fall is minus infinity where exchanges are not priced.
    """

    units: Tensor
    loss: Tensor
    gain: Tensor
    amplification: Tensor
    swap_gain: Tensor
    swap_to: Tensor


def price(task: Task, fit: Fit, exchanges: bool = False) -> Prices:
    """Exact where the columns are coherent and few; elsewhere, as for random columns."""
    units = task.structure.units(fit.rows)
    width = task.structure.widest(units.shape[-1])
    across = task.problem.n if task.coherent else task.problem.y.shape[-1]
    run = max(_RUN_ENTRIES // (task.structure.snapshots * width * across), 1)
    parts = [
        _price(task.select(samples), select_rows(fit, samples), units[samples], exchanges)
        for samples in task.everyone().split(run)
    ]
    return Prices(*(torch.cat([getattr(p, field.name) for p in parts]) for field in fields(Prices)))


def _price(task: Task, fit: Fit, units: Tensor, exchanges: bool) -> Prices:
    structure, support = task.structure, task.structure.columns(units)
    problem, n = task.sized(support.shape[-1]), task.problem.n
    values = supports.gather(fit.rows, support)
    gradient = problem.correlate(fit.residual.flatten(0, 1))
    # The share of a column that lies outside the span of the support.
    spare = 1 - task.fitted(fit) / task.measured.clamp(min=1)
    outside = structure.repeat(spare.clamp(min=0.05))[:, None]
    swap_gain, swap_to = torch.full_like(units, -torch.inf, dtype=outside.dtype), units

    if problem.projection.factorises:
        whitener = _whitener(problem, support)
        amplification = squared_magnitude(whitener).sum(-2)
    else:
        amplification = (1 / outside).expand_as(support)
    loss = squared_magnitude(values) / amplification
    if problem.projection.factorises and structure.labels is not None:
        loss = _block_loss(whitener, structure.labels[support], values)
    if problem.projection.factorises and task.coherent and support.shape[-1] * n <= MOST_PAIRS:
        inside = whitener @ problem.overlaps(support)
        outside = (1 - torch.linalg.vecdot(inside, inside, dim=-2).real).clamp(min=30 * task.eps)
        if exchanges and structure.labels is None:
            recipes = (whitener * amplification.rsqrt()[:, None]).mH @ inside
            # With column i gone, column j meets this gradient and has this much of its own.
            slope = torch.addcmul(
                gradient[:, None], recipes.conj(), (values * amplification.rsqrt())[..., None]
            )
            own = torch.addcmul(outside[:, None], recipes.conj(), recipes).real
            falls = structure.total(squared_magnitude(structure.allowed(slope)).div_(own))
            held = units.where(units != supports.EMPTY, units[:, :1].clamp(min=0))[:, None]
            falls.scatter_(-1, held.expand(-1, units.shape[-1], -1), -torch.inf)
            fall, swap_to = falls.max(-1)
            swap_gain = (fall - structure.total(loss)).masked_fill(
                units == supports.EMPTY, -torch.inf
            )

    gain = structure.pool(squared_magnitude(structure.allowed(gradient)) / outside)
    return Prices(
        units,
        supports.gather(structure.pool(supports.scatter(loss, support, n)), units),
        gain.masked_fill(supports.scatter(units != supports.EMPTY, units, structure.count), 0),
        supports.scatter(amplification * (values != 0), support, n),
        swap_gain,
        swap_to,
    )


def _whitener(problem: Problem, support: Tensor) -> Tensor:
    """`L⁻¹`, where `LLᴴ` is the support's Gram matrix with just enough ridge to factorise."""
    gram = problem.gram(support)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    ridge = gram.real.new_full((len(gram), 1, 1), torch.finfo(gram.dtype).eps)
    while True:
        factor, failed = torch.linalg.cholesky_ex(gram + ridge * identity)
        if not ((failed != 0) & (ridge[:, 0, 0] < 1)).any():
            return torch.linalg.solve_triangular(factor, identity, upper=False)
        ridge = torch.where(failed[:, None, None] != 0, 10 * ridge, ridge)


def _block_loss(whitener: Tensor, labels: Tensor, values: Tensor) -> Tensor:
    """Each column's share `(B, w)` of the rise from dropping all those of its label."""
    blocks = (whitener.mH @ whitener) * (labels[:, :, None] == labels[:, None, :])
    blocks.diagonal(dim1=-2, dim2=-1).mul_(1 + 100 * torch.finfo(values.dtype).eps)
    solved = torch.cholesky_solve(values[..., None], torch.linalg.cholesky_ex(blocks).L)[..., 0]
    return (values.conj() * solved).real.nan_to_num(0, 0, 0)
