"""`A` in coordinates where its rows are orthogonal.

There the signal in a residual can be told from the noise: its variance is proportional to each
row's energy, and that of white noise is constant.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.batch import select_rows
from ...core.problem import Problem
from ...core.scaling import divide
from ...operators import Dense, Operator
from ...operators.arrays import squared_magnitude, working_dtype
from ...operators.blocks import multiply
from ..devices import median

LONGEST_SIDE = 2048
MOST_ENTRIES = 2**25
# The ratios of noise to signal that are tried: powers of ten, times the largest row energy.
_DECADES = (-12, 2)
# A residual is read as signal unless the log-likelihood of noise is higher by this much.
_LIKELIHOOD_MARGIN = 2.0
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

    def select(self, rows: Tensor) -> "Spectrum":
        chosen = select_rows(self, rows)
        if not self.operator.batch_shape:
            return chosen
        return replace(chosen, operator=Dense(self.operator.to_dense()[rows]))

    def residual(self, x: Tensor) -> Tensor:
        """`(B, r)`, for an `x (B, n)` in the operator's own scale."""
        return (self.y - self.operator(x)) * (self.counts > 0)

    def noise_ratio(self, residual: Tensor, highest: bool = False) -> Tensor:
        """The ratio `(B, 1)` of the noise's variance to the signal's in a residual.

        Of those that are about as likely as any, it is the lowest, so that what may be signal is
        kept, or else the `highest`.
        """
        peak = self.energy.amax(-1, keepdim=True)
        decades = torch.arange(*_DECADES, device=peak.device, dtype=peak.dtype)
        ratios = peak.masked_fill(peak == 0, 1) * 10**decades
        if not isinstance(self.operator, Dense):  # All rows have one energy, so it cannot be told.
            return ratios[:, :1]
        if self.operator.batch_shape:
            spread = self.energy[..., None] + ratios[:, None]
        else:
            spread = self.energy[0, :, None] + ratios[0]
        count = self.counts.sum(-1, keepdim=True).clamp(min=1)
        variance = multiply(squared_magnitude(residual), 1 / spread) / count
        floor = torch.finfo(variance.dtype).tiny
        cost = multiply(self.counts, spread.log()) + count * variance.clamp(min=floor).log()
        likely = cost <= cost.amin(-1, keepdim=True) + 2 * _LIKELIHOOD_MARGIN
        chosen = ratios.where(likely, ratios[:, :1] if highest else ratios[:, -1:])
        return chosen.amax(-1, keepdim=True) if highest else chosen.amin(-1, keepdim=True)


class Spectra:
    """A cache of the spectra of a search's samples."""

    def __init__(self) -> None:
        self._shared: _Decomposition | None = None
        self._last: tuple[Tensor, Spectrum] | None = None

    def of(self, problem: Problem, rows: Tensor) -> Spectrum | None:
        """The spectrum of `problem`, which holds these `rows` of the search, in ascending order."""
        operator, mask = problem.dictionary.operator, problem.mask
        if not isinstance(operator, Dense):
            if not (gain := operator._row_gain):
                return None
            ones, scale = torch.ones_like(problem.y.real), gain**-0.5
            operator = operator if gain == 1 else operator * scale
            counts = ones if mask is None else mask
            return Spectrum(operator, ones, problem.y, counts, problem.column_norms * scale)
        if not has_spectrum(operator):
            return None
        if mask is None and not operator.batch_shape:
            self._shared = self._shared or _Decomposition.of(problem)
            return self._shared.spectrum(problem)
        if self._last is not None:
            known, spectrum = self._last
            places = torch.searchsorted(known, rows).clamp(max=len(known) - 1)
            if torch.equal(known[places], rows):
                return spectrum if len(rows) == len(known) else spectrum.select(places)
        self._last = rows, _Decomposition.of(problem).spectrum(problem)
        return self._last[1]


def has_spectrum(matrix: Dense) -> bool:
    """Whether a stored matrix is small enough to decompose."""
    return min(matrix.shape) <= LONGEST_SIDE and math.prod(matrix.shape) <= MOST_ENTRIES


def on_host(values: Tensor) -> Tensor:
    """`values` in double precision, for a decomposition. Apple's MPS has neither."""
    place = "cpu" if values.device.type == "mps" else values.device
    return values.to(place).to(working_dtype(values.dtype, torch.float64))


@dataclass(frozen=True)
class _Decomposition:
    """`A = basis @ matrix`, where `matrix` has orthogonal rows in ascending order of `energy`.

    One more row, of no energy, stands for all that lies beyond the range of a tall `A`.
    """

    basis: Tensor
    matrix: Tensor
    energy: Tensor
    scale: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "_Decomposition":
        y, mask = problem.y, problem.mask
        matrix = problem.dictionary.operator.to_dense(y.dtype)
        mask = mask[:1] if mask is not None and (mask == mask[:1]).all() else mask
        own = matrix.ndim > 2 or (mask is not None and len(mask) > 1)
        norms = problem.column_norms if own else problem.column_norms[:1]
        scale = divide(norms, median(norms))
        scale = scale.clamp(1 / _KEPT_SPREAD, _KEPT_SPREAD)
        unit = 1 if problem.column_scale is None else problem.column_scale[: len(scale)]
        matrix = matrix if mask is None else matrix * mask[..., None]
        # The Gram matrix squares the condition number.
        matrix = on_host(matrix) * on_host(scale * unit)[:, None]
        matrix, frame = matrix if own else matrix[0], None
        if matrix.shape[-2] > matrix.shape[-1]:
            frame, matrix = torch.linalg.qr(matrix)
        energy, basis = torch.linalg.eigh(matrix @ matrix.mH)
        matrix = pad(basis.mH @ matrix, (0, 0, 0, 1)).to(y.dtype).to(y.device)
        energy = pad(energy.clamp(min=0), (0, 1)).to(scale.dtype).to(y.device)
        return cls(basis if frame is None else frame @ basis, matrix, energy, scale)

    def spectrum(self, problem: Problem) -> Spectrum:
        y, (m, n), wide = problem.y, problem.dictionary.operator.shape, on_host(problem.y)
        inside = multiply(wide, self.basis.conj())
        coordinates = pad(inside, (0, 1))
        if m > n:
            coordinates[:, -1] = (wide - multiply(inside, self.basis.mT)).norm(dim=-1)
        coordinates, energy = coordinates.to(y.dtype).to(y.device), self.energy.expand(len(y), -1)

        # Masked rows, and rows that repeat others without noise, carry no information.
        mask = problem.mask
        rows = y.real.new_full((len(y), 1), m) if mask is None else mask.sum(-1, True)
        silent = coordinates.abs() <= 1e-6
        empty = silent & (energy <= 1e-13 * energy.amax(-1, keepdim=True))
        kept = (torch.arange(min(m, n), 0, -1, device=y.device) <= rows) & ~empty[:, :-1]
        counts = torch.cat([kept.to(rows.dtype), (rows - n).clamp(min=0)], -1)
        scale = self.scale.expand(len(y), -1)
        return Spectrum(Dense(self.matrix), energy, coordinates, counts, scale)
