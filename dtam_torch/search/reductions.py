"""Requests restated as simpler ones with the same answer: one matrix, no weights, few snapshots."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..core.checks import check_finite
from ..core.scaling import divide
from ..engine.plan import chunk_size
from ..operators import Dense, Diagonal
from .arguments import Request
from .message_passing.spectrum import on_host

# Where a group's copies of its matrix have fewer entries, they cost less than a search of its own.
_FEWEST_ENTRIES = 2**17


def by_matrix(request: Request) -> tuple[Iterable[Request], Tensor | None]:
    """A request for each matrix that many samples share, and each sample's place among theirs."""
    operator, batch = request.operator, request.batch
    count = math.prod(operator.batch_shape)
    if batch.matrix_index is None or not len(batch) or len(batch) == count:
        return [request], None
    if len(batch) // count * math.prod(operator.shape) < _FEWEST_ENTRIES:
        return [request], None
    check_finite("A", stack := operator.to_dense())
    order = batch.matrix_index[:: request.structure.snapshots].argsort(stable=True)
    shared = replace(request, batch=replace(batch, matrix_index=None))
    groups = zip(stack.flatten(0, -3).unbind(), order.view(count, -1), strict=True)
    parts = (replace(shared, operator=Dense(matrix)).select(samples) for matrix, samples in groups)
    return parts, order.argsort()


def unweighted_parts(request: Request) -> Iterator[Request]:
    """Chunks of samples that fit in memory, with `A` and `y` times the roots of their weights."""
    (m, n), batch, weights = request.operator.shape, request.batch, request.weights
    own = weights is not None and weights.ndim > 1
    entries = 4 * m + (0 if batch.mask is None else 4 * n)
    entries += 8 * m * n if own or request.operator.batch_shape else 0
    size = chunk_size(batch.y, entries * request.structure.snapshots)
    if own and not isinstance(request.operator, Dense):
        size = 1
    for samples in torch.arange(len(request), device=batch.y.device).split(size):
        yield _unweighted(request.select(samples))


def _unweighted(request: Request) -> Request:
    operator, batch, weights = request.operator, request.batch, request.weights
    if weights is None or not len(batch):
        return request
    measured = (weights > 0).expand_as(batch.y)
    measured = measured if batch.mask is None else measured & batch.mask
    # The fills keep the root's infinite slope, and whatever was not measured, from the gradients.
    root = weights.masked_fill(weights == 0, 1).sqrt()
    y, index = batch.y.masked_fill(~measured, 0) * root, batch.matrix_index
    if not isinstance(operator, Dense) and (root.ndim == 1 or len(root) == 1):
        operator = Diagonal(root) @ operator
    else:
        operator = Dense(root[..., None] * operator.to_dense(y.dtype, y.device))
        index = torch.arange(len(y), device=y.device) if operator.batch_shape else None
    batch = replace(batch, y=y, mask=None if measured.all() else measured, matrix_index=index)
    return replace(request, operator=operator, batch=batch, weights=None)


def condensed(request: Request) -> tuple[Request, Tensor | None]:
    """The request with no more snapshots than rows, and the basis `Q` if that changed it.

    Snapshots `Y = QP`, where `Q` has orthonormal columns, leave the same residual on any support as
    the square `P` does, and their values are `Q` times its own.
    A sample with an invalid snapshot becomes zero.
    """
    structure, batch, m = request.structure, request.batch, request.operator.shape[0]
    if structure.snapshots == 1:
        return request, None
    y, valid = (part.unflatten(0, (len(request), -1)) for part in batch.measured())
    y = y * valid.all(-1)[:, None, None]
    mask = None if batch.mask is None else batch.mask.view(y.shape)
    one_mask = mask is None or (mask == mask[:, :1]).all()
    allowed = one_mask and not (structure.nonneg or request.operator.batch_shape)
    if structure.snapshots <= 2 * m or not allowed:
        return replace(request, batch=replace(batch, y=y.flatten(0, 1))), None
    peak = y.abs().amax((1, 2), keepdim=True)
    left, singular, right = torch.linalg.svd(on_host(divide(y, peak)), full_matrices=False)
    basis = (left @ right).to(y.dtype).to(y.device)
    y = ((right.mH * singular[:, None]) @ right).to(y.dtype).to(y.device) * peak
    mask = None if mask is None else mask[:, :m].flatten(0, 1)
    rows = len(request) * m
    batch = replace(batch, y=y.flatten(0, 1), tol=batch.tol[:rows], mask=mask, shape=(rows,))
    structure = replace(structure, snapshots=m, copies=structure.snapshots / m)
    return replace(request, batch=batch, structure=structure), basis
