"""`A` in coordinates where its rows are orthogonal.

There a residual tells signal from noise: what is left of the signal has a variance that follows
each row's energy, and white noise does not.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.batch import select_rows
from ..core.problem import Problem
from ..core.scaling import divide
from ..operators import Dense, Operator
from ..operators.arrays import squared_magnitude, working_dtype
from ..operators.blocks import multiply

LONGEST_SIDE = 2048
MOST_ENTRIES = 2**25
# The ratios of noise to signal that are tried: powers of ten, times the largest row energy.
_DECADES = (-12, 2)
# Columns within this factor of the median keep their norms, so that equal nonzeros stay equal.
_KEPT_SPREAD = 2.0


@dataclass(frozen=True)
class Spectrum:
    """The rows of a `Problem` as `y = operator(x / scale)`.

    Attributes:
        operator: `(r, n)`, with orthogonal rows whose squared norms are `energy (B, r)`.
        y: `(B, r)`.
        counts: `(B, r)`, how many measurements each coordinate stands for.
        scale: `(B, n)`.
    """

    operator: Operator
    energy: Tensor
    y: Tensor
    counts: Tensor
    scale: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Spectrum | None":
        """None where it would take too long to find."""
        operator = problem.dictionary.operator
        if isinstance(operator, Dense):
            small = min(operator.shape) <= LONGEST_SIDE
            return (
                _decomposed(problem)
                if small and problem.n * len(problem.y[0]) <= MOST_ENTRIES
                else None
            )
        if not (gain := operator._row_gain):
            return None
        ones = torch.ones_like(problem.y.real)
        counts = ones if problem.mask is None else problem.mask
        return cls(
            operator * gain**-0.5, ones, problem.y, counts, problem.column_norms * gain**-0.5
        )

    @property
    def stored(self) -> bool:
        """Whether this came from a matrix. Otherwise all rows have one energy."""
        return isinstance(self.operator, Dense)

    def select(self, rows: Tensor) -> "Spectrum":
        chosen = select_rows(self, rows)
        if not self.operator.batch_shape:
            return chosen
        return replace(chosen, operator=Dense(self.operator.to_dense()[rows]))

    def residual(self, x: Tensor) -> Tensor:
        """`(B, r)`, for an `x (B, n)` in the operator's own scale."""
        return (self.y - self.operator(x)) * (self.counts > 0)

    def split(self, residual: Tensor, doubt: float, favour_noise: bool) -> tuple[Tensor, Tensor]:
        """The ratio of noise to signal in a residual, and the signal's variance; both `(B, 1)`.

        Of the ratios whose log-likelihood is within `doubt` of the best, this takes the highest or
        the lowest.
        """
        decades = torch.arange(*_DECADES, device=residual.device, dtype=self.energy.dtype)
        decades = decades.flip(0) if favour_noise else decades
        peak = self.energy.amax(-1, keepdim=True)
        ratios = peak.masked_fill(peak == 0, 1) * 10 ** (decades if self.stored else decades[:1])
        shared = not self.operator.batch_shape
        spread = (
            self.energy[0, :, None] + ratios[0]
            if shared
            else self.energy[..., None] + ratios[:, None]
        )
        count = self.counts.sum(-1, keepdim=True).clamp(min=1)
        variance = multiply(squared_magnitude(residual), 1 / spread) / count
        floor = torch.finfo(variance.dtype).tiny
        cost = multiply(self.counts, spread.log()) + count * variance.clamp(min=floor).log()
        chosen = (cost <= cost.amin(-1, keepdim=True) + 2 * doubt).byte().argmax(-1, keepdim=True)
        return ratios.gather(-1, chosen), variance.gather(-1, chosen)


def _decomposed(problem: Problem) -> Spectrum:
    y, (m, n) = problem.y, problem.dictionary.operator.shape
    matrix = problem.dictionary.operator.to_dense(y.dtype)
    mask = problem.mask
    mask = mask[:1] if mask is not None and (mask == mask[:1]).all() else mask
    own = matrix.ndim > 2 or (mask is not None and len(mask) > 1)
    norms = problem.column_norms if own else problem.column_norms[:1]
    scale = divide(norms, norms.median(-1, keepdim=True).values)
    scale = scale.clamp(1 / _KEPT_SPREAD, _KEPT_SPREAD)
    factors = scale if problem.column_scale is None else scale * problem.column_scale[: len(scale)]
    # The Gram matrix squares the condition number. Apple's MPS has neither float64 nor `eigh`.
    place, wide = (
        "cpu" if y.device.type == "mps" else y.device,
        working_dtype(y.dtype, torch.float64),
    )
    matrix = matrix if mask is None else matrix * mask[..., None]
    matrix = matrix.to(place).to(wide) * factors.to(place)[:, None]
    parts = _orthogonal_rows(matrix if own else matrix[0], y.to(place).to(wide))
    matrix, coordinates, energy = (part.to(y.dtype).to(y.device) for part in parts)
    energy = energy.real.expand(len(y), -1)

    # Masked rows, and rows that repeat others without noise, tell nothing.
    rows = y.real.new_full((len(y), 1), m) if problem.mask is None else problem.mask.sum(-1, True)
    silent = coordinates.abs() <= torch.finfo(y.dtype).eps
    empty = silent & (energy <= 1e-14 * energy.amax(-1, keepdim=True))
    kept = (torch.arange(min(m, n), 0, -1, device=y.device) <= rows) & ~empty[:, :-1]
    counts = torch.cat([kept.to(rows.dtype), (rows - n).clamp(min=0)], -1)
    return Spectrum(Dense(matrix), energy, coordinates, counts, scale.expand(len(y), -1))


def _orthogonal_rows(matrix: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`UᴴA`, `Uᴴy` and the rows' energies, in ascending order.

    One more coordinate, of no energy, stands for all that lies beyond the range of a tall `A`.
    """
    beyond = torch.zeros_like(y[:, :1])
    if matrix.shape[-2] > matrix.shape[-1]:
        basis, matrix = torch.linalg.qr(matrix)
        inside = multiply(y, basis.conj())
        beyond += (y - multiply(inside, basis.mT)).norm(dim=-1, keepdim=True)
        y = inside
    energy, basis = torch.linalg.eigh(matrix @ matrix.mH)
    coordinates = torch.cat([multiply(y, basis.conj()), beyond], -1)
    return pad(basis.mH @ matrix, (0, 0, 0, 1)), coordinates, pad(energy.clamp(min=0), (0, 1))
