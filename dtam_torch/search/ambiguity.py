"""Fits that other columns would give just as well, as under a duplicate column or a low rank.

A column in the span of a support can take the place of any column that it is made of, and no
residual shows that. It does show in that it is orthogonal to whatever the support is orthogonal to.
"""

import math

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch, select_rows
from ..core.scaling import divide, normalise
from ..engine.plan import chunk_size, is_matrix_free, operator_for
from ..operators import Dense, Operator
from .structure import packed

# So many samples are examined on behalf of all.
_EXAMINED = 16
# A column outside the span is all but never orthogonal to this many random vectors.
_PROBES = 4
_SPARE_ROWS = 32


def ambiguous_share(operator: Operator, batch: Batch, x: Tensor, samples: Tensor) -> Tensor | None:
    """The share of `‖x‖` that other columns could stand in for, in each of the `samples`.

    None if there is no sign of any, or the supports are too large to tell.
    """
    examined = samples[:: math.ceil(len(samples) / _EXAMINED)]
    width = int(x.index_select(0, examined).count_nonzero(-1).max())
    if is_matrix_free(operator, width):
        return None
    (m, n), screen, step = operator.shape, operator, 1
    entries = 4 * (width + 2 * _PROBES) * max(m, n) + (m * n if operator.batch_shape else 0)
    size = chunk_size(x, entries)
    if isinstance(operator, Dense):
        # A column in the span is so on any of the rows too, and a few take far less time.
        step = max(m // (width + _SPARE_ROWS), 1)
        screen = Dense(operator.matrix[..., ::step, :])

    def shares(operator: Operator, step: int, some: Tensor) -> Tensor:
        chunk = select_rows(batch, some)
        measured = None if chunk.mask is None else chunk.mask[:, None, ::step]
        return _examine(operator_for(operator, chunk), measured, x[some])

    if not any(shares(screen, step, some).any() for some in examined.split(size)):
        return None
    return torch.cat([shares(operator, 1, some) for some in samples.split(size)]).nan_to_num(0)


def _examine(operator: Operator, measured: Tensor | None, x: Tensor) -> Tensor:
    """The shares `(B,)`, with NaN where a support's own columns are dependent."""
    (m, n), support = operator.shape, packed(x != 0)
    used = support != supports.EMPTY
    kept = used[..., None] if measured is None else used[..., None] & measured
    atoms = normalise(operator.columns(support.clamp(min=0), x.dtype).mT * kept)[0]
    gram = atoms.conj() @ atoms.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(~used)
    factor, failed = torch.linalg.cholesky_ex(gram)

    def fit(vectors: Tensor) -> Tensor:
        return torch.cholesky_solve(atoms.conj() @ vectors.mT, factor).mT

    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(_PROBES, m, generator=generator, device="cpu").to(x).expand(len(x), -1, -1)
    outside = probes = probes if measured is None else probes * measured
    for _ in range(2):  # The second pass wins back the digits that the Gram matrix cost.
        outside = outside - fit(outside) @ atoms
    met = operator.adjoint(torch.cat([probes, outside], 1).transpose(0, 1)).abs()
    size, left = met.unflatten(0, (2, _PROBES)).amax(1)
    tolerance = torch.finfo(x.dtype).eps ** 0.7
    spanned = (left < tolerance * size) & (x == 0)
    share = x.real.new_zeros(len(x))
    if spanned.any():
        weights = 1 + torch.rand(n, generator=generator, device="cpu").to(x)
        recipe = fit(operator(divide(weights * spanned, size))[:, None])[:, 0].abs()
        replaceable = recipe > tolerance**0.5 * recipe.amax(-1, keepdim=True)
        share = normalise(normalise(supports.gather(x, support))[0] * replaceable)[1]
    return share.masked_fill(failed != 0, torch.nan)
