"""A long convolution, cut into windows of columns that overlap by half.

A column touches only the rows near it, so windows that are far enough apart share no row, and all
those that lie clear of the ends have the same small matrix.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...operators import Convolution, HStack, Identity, Operator
from ...operators.algebra import Product
from ...operators.arrays import corner
from ...operators.diagonal import Diagonal, Scaling
from ..structure import Structure

# Up to this many columns, the other stages are fast on the stored matrix.
_SHORT = 512
# The shares of a kernel's energy that lie beyond each end of its body, and of a window's rows.
_BEYOND_BODY, _BEYOND_ROWS = 0.005, 1e-6
# A window is this many bodies wide, within these bounds on its columns and its matrix's entries.
# A wider one would hold several clusters of spikes, and its restarts would all fall in one.
_BODIES, _FEWEST, _MOST, _MOST_ENTRIES = 2, 24, 700, 2**24


class Group(NamedTuple):
    """`W` windows that share no row, of `R` rows and `C` columns each.

    Attributes:
        rows, columns: `(W, R)` and `(W, C)`, their places in `y` and in `x`.
        core: `(W, C)`, the columns that are nearer to this window's middle than to any other's.
        kind: groups of one kind have the same matrix.
    """

    rows: Tensor
    columns: Tensor
    core: Tensor
    kind: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Tiling:
    """Of `factors @ convolution`, where the `factors` are diagonal.

    Attributes:
        outliers: whether the identity stands beside that, with a further column for each row.
        widths: a window's columns on each axis.
        lags: on each axis, the least and the greatest `row − column` that a window takes in.
    """

    convolution: Convolution
    factors: Sequence[Operator]
    outliers: bool
    widths: Sequence[int]
    lags: Sequence[tuple[int, int]]

    @classmethod
    def of(cls, operator: Operator, structure: Structure) -> "Tiling | None":
        """None unless it is a long convolution with a local kernel, and a unit is one entry."""
        operator, *beside = operator._parts if isinstance(operator, HStack) else [operator]
        if not (outliers := [type(block) for block in beside] == [Identity]) and beside:
            return None
        *factors, last = operator._parts if isinstance(operator, Product) else [operator]
        diagonal = all(isinstance(factor, Diagonal | Scaling) for factor in factors)
        if type(last) is not Convolution or not diagonal or structure.grouped:
            return None
        if last.shape[1] <= _SHORT or not 0 < last.kernel.detach().abs().max() < math.inf:
            return None
        filtered = max(sum(taps > 1 for taps in last.kernel.shape), 1)
        fewest, most = (round(count ** (1 / filtered)) for count in (_FEWEST, _MOST))
        bodies, widths, lags = [], [], []
        axes = zip(_marginals(last.kernel), last.signal_shape, last._offsets, strict=True)
        for along, n, offset in axes:
            (first, end), (low, high) = (_span(along, s) for s in (_BEYOND_BODY, _BEYOND_ROWS))
            bodies.append(body := end - first + 1)
            width = min(max(_BODIES * body, fewest), most, n)
            widths.append(width if len(along) > 1 else 1)
            # A tail that falls slowly is left to the next sweep.
            lags.append((max(low, first - 2 * width) - offset, min(high, end + 2 * width) - offset))
        rows = math.prod(w + high - low for w, (low, high) in zip(widths, lags, strict=True))
        fits = rows * (math.prod(widths) + outliers * rows) <= _MOST_ENTRIES
        local = 3 * math.prod(bodies) <= last.shape[1]
        return cls(last, factors, outliers, widths, lags) if fits and local else None

    def groups(self, device: torch.device) -> Iterator[Group]:
        """Every window, once."""
        A = self.convolution
        for lines in product(*(self._lines(axis, device) for axis in range(len(self.widths)))):
            rows, columns, core, kind = lines[0]
            for line, m, n in zip(lines[1:], A.output_shape[1:], A.signal_shape[1:], strict=True):
                rows, columns = _outer(rows * m, line.rows), _outer(columns * n, line.columns)
                core, kind = ~_outer(~core, ~line.core), kind + line.kind
            if self.outliers:
                columns = torch.cat([columns, rows + A.shape[1]], -1)
                core = torch.cat([core, torch.ones_like(rows, dtype=torch.bool)], -1)
            yield Group(rows, columns, core, kind)

    def atoms(self, group: Group, response: Tensor) -> Tensor:
        """The convolution's columns in any window of the `group`, as rows."""
        A, atoms = self.convolution, response
        for (lag, count), width, period in zip(group.kind, self.widths, A._period, strict=True):
            rows, columns = (torch.arange(n, device=response.device) for n in (count, width))
            atoms = atoms[(lag + rows - columns[:, None]) % period].movedim((0, 1), (-2, -1))
        by_column = atoms.permute(*range(0, atoms.ndim, 2), *range(1, atoms.ndim, 2))
        return by_column.reshape(math.prod(self.widths), -1)

    def _lines(self, axis: int, device: torch.device) -> list[Group]:
        """The groups along one axis. Their `kind` is the first row's lag, and the count of rows."""
        A, width, (low, high) = self.convolution, self.widths[axis], self.lags[axis]
        m, n, step = A.output_shape[axis], A.signal_shape[axis], max(width // 2, 1)
        length = width + high - low
        if A.mode == "circular":
            apart = max(n // length, 1)
            phases = math.ceil(n / (apart * step)) if width < n else 1
            starts = np.arange(apart * phases) * n // (apart * phases)
            around = np.r_[starts[-1] - n, starts, n]
            top, bottom = starts + low, starts + low + min(length, n)
        else:
            gaps = math.ceil((n - width) / step)
            starts = np.arange(gaps + 1) * (n - width) // max(gaps, 1)
            phases = math.ceil(length / ((n - width) // gaps)) if gaps else 1
            around = np.r_[-width, starts, n + width]
            top, bottom = ((starts + lag).clip(0, m) for lag in (low, low + length))
        borders = torch.as_tensor((around[:-1] + around[1:] + width) // 2, device=device)[:, None]
        keys = np.stack([np.arange(len(starts)) % phases, top - starts, bottom - top])
        distinct, labels = np.unique(keys, axis=1, return_inverse=True)
        lines = []
        for label, (_, lag, count) in enumerate(distinct.T.tolist()):
            own = torch.as_tensor(np.flatnonzero(labels == label), device=device)
            first = torch.as_tensor(starts, device=device)[own, None]
            rows, columns = (first + torch.arange(size, device=device) for size in (count, width))
            core = (borders[own] <= columns) & (columns < borders[own + 1]) | (width == n)
            if count:
                lines.append(Group((rows + lag) % m, columns % n, core, ((lag, count),)))
        return lines


class Blockwise(Operator):
    """A tiling's operator for many products with rows like those of `y`, by overlap-save.

    Short transforms take a tenth of the time of one long one. Taps under round-off are left out.
    """

    def __init__(self, tiling: Tiling, y: Tensor) -> None:
        A, (m, n) = tiling.convolution, tiling.convolution.shape
        super().__init__(m, n + m * tiling.outliers)
        self.convolution, self.weights = A, torch.ones_like(y[0])
        for factor in tiling.factors:
            self.weights = factor(self.weights)
        self.lags, self.block, taps = [], [], A.kernel.to(y.device, y.dtype)
        for axis, (along, offset) in enumerate(zip(_marginals(taps), A._offsets, strict=True)):
            first, last = _span(along, torch.finfo(y.dtype).eps ** 2)
            first, last = min(first, offset), max(last, offset)
            taps, count = taps.narrow(axis, first, last - first + 1), last - first + 1
            whole = count + max(A.signal_shape[axis], A.output_shape[axis])
            self.lags.append((first - offset, last - offset))
            self.block.append(1 << (min(max(4 * count, 64), whole) - 1).bit_length())
        fft, axes = torch.fft, tuple(range(-taps.ndim, 0))
        pair = (fft.fftn, fft.ifftn) if y.is_complex() else (fft.rfftn, fft.irfftn)
        self.there, self.back = (partial(one, s=self.block, dim=axes) for one in pair)
        self.gains = self.there(taps), self.there(taps.flip(axes).conj())

    def forward(self, x: Tensor) -> Tensor:
        n = self.convolution.shape[1]
        y = self.weights * self._filter(x[:, :n], adjoint=False)
        return y + x[:, n:] if x.shape[-1] > n else y

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._filter(y * self.weights.conj(), adjoint=True)
        return torch.cat([x, y], -1) if x.shape[-1] < self.shape[1] else x

    def _filter(self, x: Tensor, adjoint: bool) -> Tensor:
        source, target = self.convolution._sides(adjoint)
        x, hops = x.unflatten(-1, source), []
        for lags, size, n, m in zip(self.lags, self.block, source, target, strict=True):
            low, high = (-lags[1], -lags[0]) if adjoint else lags
            hops.append(hop := size - high + low)
            axis, stop = len(hops), math.ceil(m / hop) * hop - low
            if self.convolution.mode == "circular":
                x = x.index_select(axis, torch.arange(-high, stop, device=x.device) % n)
            else:
                x = pad(x, (0, 0) * (x.ndim - 1 - axis) + (high, stop - n))
            x = x.unfold(axis, size, hop)
        x = self.back(self.there(x) * self.gains[adjoint])
        for axis, hop in enumerate(hops, 1):
            x = x.movedim(len(hops) + 1, axis + 1)
            x = x.narrow(axis + 1, x.shape[axis + 1] - hop, hop).flatten(axis, axis + 1)
        return x[corner(target)].flatten(1)


def _marginals(kernel: Tensor) -> list[np.ndarray]:
    """The energy of the taps along each axis, in any scale."""
    size = kernel.detach().abs().cpu().double().numpy()
    energy, axes = (size / size.max()) ** 2, set(range(size.ndim))
    return [energy.sum(tuple(axes - {axis})) for axis in range(size.ndim)]


def _span(energy: np.ndarray, beyond: float) -> tuple[int, int]:
    """The first and last tap, less those at each end that hold a share `beyond` of the `energy`."""
    first, last = (int((e.cumsum() <= beyond * e.sum()).sum()) for e in (energy, energy[::-1]))
    return first, len(energy) - 1 - last


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """Each sum of an entry of both: `(V, p)` and `(W, q)` give `(V·W, p·q)`."""
    return (left[:, None, :, None] + right[None, :, None, :]).flatten(2).flatten(0, 1)
