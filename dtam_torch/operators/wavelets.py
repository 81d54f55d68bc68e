"""Wavelet synthesis in one and two dimensions, equal to PyWavelets' in mode "periodization"."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import pywt
import torch
from torch import Tensor
from torch.nn.functional import pad

from .arrays import as_shape, as_size, working_dtype
from .base import Operator
from .blocks import slices
from .filter_bank import Filters, Level, decompose, stages, synthesize

# One entry per axis: 0 for the low-pass half, 1 for the high-pass half.
Band = tuple[int, ...]


class _Pyramid(Operator):
    """Synthesis over any number of axes, from coefficients laid out by `pywt.coeffs_to_array`."""

    def __init__(self, shape: tuple[int, ...], wavelet: str, levels: int | None) -> None:
        bank = _filter_bank(wavelet)
        if levels is None:
            levels = max(1, pywt.dwt_max_level(min(shape), bank.dec_len))
        levels, deepest = as_size(levels, "levels"), max(1, (max(shape) - 1).bit_length())
        if levels > deepest:
            raise ValueError(f"levels must be from 1 to {deepest} for {shape}, but is {levels}")
        sizes = [tuple(-(-size // 2**level) for size in shape) for level in range(levels + 1)]
        layout = tuple(sum(axis[1:]) + axis[-1] for axis in zip(*sizes, strict=True))
        super().__init__(math.prod(shape), math.prod(layout))
        self.wavelet, self.levels = bank.name, levels
        self.signal_shape, self.coefficient_shape = shape, layout
        self._sizes = sizes
        self._synthesis: Filters = (tuple(bank.rec_lo), tuple(bank.rec_hi))
        self._analysis: Filters = (tuple(bank.dec_lo[::-1]), tuple(bank.dec_hi[::-1]))
        # The discrete Meyer filters claim to be orthogonal, but are so only roughly.
        self._orthogonal = bank.orthogonal and bank.short_family_name != "dmey"

    def forward(self, x: Tensor) -> Tensor:
        return synthesize(stages(self._synthesis, *self._sizes), self._checked(x, self.shape[1]))

    def adjoint(self, y: Tensor) -> Tensor:
        return decompose(stages(self._synthesis, *self._sizes), self._checked(y, self.shape[0]))

    def analyze(self, signal: Tensor) -> Tensor:
        """The coefficients that synthesize a flat `signal`: `(..., m) -> (..., n)`.

        It equals `adjoint` only for an orthogonal wavelet on sizes that `2**levels` divides.
        """
        signal = self._checked(signal, self.shape[0])
        return decompose(stages(self._analysis, *self._sizes), signal, repeat_last=True)

    def column_energy(self, weights: Tensor) -> Tensor:
        if self._keeps_norms and bool((weights == 1).all()):
            return torch.ones_like(weights)
        grid = weights.to(working_dtype(weights.dtype)).unflatten(-1, self.signal_shape)
        energy = grid.new_zeros(*weights.shape[:-1], *self.coefficient_shape)
        for level in range(1, self.levels + 1):
            for band, place in self._places(level):
                part = grid
                for axis, high in enumerate(band, start=-len(band)):
                    part = self._axis_energy(part.movedim(axis, -1), level, high).movedim(-1, axis)
                energy[place] = part
        return energy.flatten(-len(self.signal_shape))

    def extra_repr(self) -> str:
        return f"{self.signal_shape}, wavelet={self.wavelet!r}, levels={self.levels}"

    @property
    def _keeps_norms(self) -> bool:
        return self._orthogonal and self.shape[0] == self.shape[1]

    @property
    def _row_gain(self) -> float | None:
        # Cropping to an odd size only drops rows of an orthogonal matrix.
        return 1.0 if self._orthogonal else None

    def _bands(self) -> Tensor:
        """From coarse to fine. The zero columns in the layout's gaps come last."""
        places = [at for level in range(self.levels, 0, -1) for _, at in self._places(level)]
        labels = torch.full(self.coefficient_shape, len(places), device="cpu")
        for label, place in enumerate(places):
            labels[place] = label
        return labels.flatten()

    def _places(self, level: int) -> Iterator[tuple[Band, tuple[Any, ...]]]:
        """The bands stored for `level`, each with its place among the coefficients."""
        starts = map(sum, zip(self._sizes[-1], *self._sizes[level + 1 :], strict=True))
        halves = [
            (slice(size), slice(start, start + size))
            for start, size in zip(starts, self._sizes[level], strict=True)
        ]
        for band in product((0, 1), repeat=len(halves)):
            if any(band) or level == self.levels:
                yield band, (..., *(half[high] for half, high in zip(halves, band, strict=True)))

    def _axis_energy(self, weights: Tensor, level: int, high: int) -> Tensor:
        """The weighted energy of one band's 1-D atoms: `(..., length) -> (..., atoms)`.

        The atoms are shifts of one another, so one correlation gives them all. Where a level has
        an odd length, those that wrap around are not shifts, and are computed one by one.
        """
        length, stride = weights.shape[-1], 2**level
        count = -(-length // stride)
        index = torch.arange(count, device=weights.device)

        def squared_atoms(chosen: Tensor) -> Tensor:
            units = (chosen[:, None] == index).to(weights.dtype)
            for finer in range(level - 1, -1, -1):
                half = units.shape[-1]
                units = pad(units, (half, 0) if high and finer == level - 1 else (0, half))
                units = Level(self._synthesis, -(-length // 2**finer), half).merge(units, -1)
            return units.square()

        def in_strides(values: Tensor) -> Tensor:
            return pad(values, (0, -length % stride)).unflatten(-1, (count, stride))

        # Plain sums, as an FFT's round-off would dominate an atom with little or no weight.
        middle, reach = count // 2, len(self._synthesis[0]) // 2 + 2
        near = index[max(middle - reach, 0) : middle + reach + 1]
        overlaps = in_strides(weights) @ in_strides(squared_atoms(index[middle, None])[0])[near].T
        met = (index[:, None] + near - middle) % count
        energy = overlaps.gather(-2, met.expand_as(overlaps)).sum(-1)
        if length % stride:
            edge = index if count <= 2 * reach else torch.cat([index[:reach], index[-reach:]])
            for run in slices(len(edge), length):
                energy[..., edge[run]] = weights @ squared_atoms(edge[run]).T
        return energy


class Wavelet(_Pyramid):
    """From wavelet coefficients to a signal of length `n`, as `pywt.waverec` does.

    The coefficients run from coarse to fine. There are `n` where `2**levels` divides `n`, and a
    few more otherwise. `wavelet` is a PyWavelets name; `levels` defaults to its `dwt_max_level`.

    >>> Wavelet(4, "haar")(torch.tensor([2.0, 0.0, 0.0, 0.0])).round(decimals=3)
    tensor([1., 1., 1., 1.])
    """

    def __init__(self, n: int, wavelet: str = "db4", levels: int | None = None) -> None:
        super().__init__((as_size(n, "n"),), wavelet, levels)


class Wavelet2D(_Pyramid):
    """From wavelet coefficients to an image of `shape = (h, w)`, as `pywt.waverec2` does.

    Both are flattened row by row. Reshaped to `coefficient_shape`, the coefficients form the
    usual pyramid, with the coarsest band at the top left.

    >>> basis = Wavelet2D((2, 2), "haar")
    >>> basis.adjoint(torch.ones(4)).view(basis.coefficient_shape).abs().round()
    tensor([[2., 0.],
            [0., 0.]])
    """

    def __init__(
        self, shape: Sequence[int], wavelet: str = "db4", levels: int | None = None
    ) -> None:
        sizes = as_shape(shape, "shape")
        if len(sizes) != 2:
            raise ValueError(f"shape must be (height, width), but is {shape!r}")
        super().__init__(sizes, wavelet, levels)


def _filter_bank(name: str) -> pywt.Wavelet:
    if not isinstance(name, str) or name.lower() not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"wavelet must be a name from pywt.wavelist(kind='discrete'), such as 'haar', 'db4' "
            f"or 'sym8', but is {name!r}"
        )
    return pywt.Wavelet(name)
