"""Wavelet synthesis in one and two dimensions, equal to PyWavelets' in mode "periodization"."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import pywt
import torch
from torch import Tensor
from torch.nn.functional import pad

from .arrays import as_shape, as_size, by_parts
from .base import Operator
from .blocks import slices
from .filter_bank import Filters, merge, split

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
        return by_parts(self._synthesize, self._checked(x, self.shape[1]))

    def adjoint(self, y: Tensor) -> Tensor:
        decompose = partial(self._decompose, filters=self._synthesis, repeat_last=False)
        return by_parts(decompose, self._checked(y, self.shape[0]))

    def analyze(self, signal: Tensor) -> Tensor:
        """The coefficients that synthesize a flat `signal`: `(..., m) -> (..., n)`.

        It equals `adjoint` only for an orthogonal wavelet on sizes that `2**levels` divides.
        """
        decompose = partial(self._decompose, filters=self._analysis, repeat_last=True)
        return by_parts(decompose, self._checked(signal, self.shape[0]))

    def column_energy(self, weights: Tensor) -> Tensor:
        if self._keeps_norms and bool((weights == 1).all()):
            return torch.ones_like(weights)
        grid = weights.to(torch.float64).unflatten(-1, self.signal_shape)
        energy = grid.new_zeros(*weights.shape[:-1], *self.coefficient_shape)
        for level in range(1, self.levels + 1):
            for band, place in self._places(level):
                part = grid
                for axis, high in enumerate(band, start=-len(band)):
                    part = self._axis_energy(part.movedim(axis, -1), level, high).movedim(-1, axis)
                energy[place] = part
        return energy.flatten(-len(self.signal_shape)).to(weights.dtype)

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

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        grid = coefficients.unflatten(-1, self.coefficient_shape)
        axes = len(self.signal_shape)
        bands: dict[Band, Tensor] = {}
        for level in range(self.levels, 0, -1):
            bands |= {band: grid[place] for band, place in self._places(level)}
            for axis in range(-1, -axes - 1, -1):
                size = self._sizes[level - 1][axis]
                bands = {
                    band: merge(
                        bands[*band, 0].movedim(axis, -1),
                        bands[*band, 1].movedim(axis, -1),
                        self._synthesis,
                    )[..., :size].movedim(-1, axis)
                    for band in product((0, 1), repeat=axes + axis)
                }
            bands = {(0,) * axes: bands[()]}
        return bands[(0,) * axes].flatten(-axes)

    def _decompose(self, signal: Tensor, filters: Filters, repeat_last: bool) -> Tensor:
        """An odd length is made even by repeating its last value, or, in the adjoint, by a zero."""
        axes = len(self.signal_shape)
        grid = signal.new_zeros(*signal.shape[:-1], *self.coefficient_shape)
        smooth = signal.unflatten(-1, self.signal_shape)
        for level in range(1, self.levels + 1):
            bands: dict[Band, Tensor] = {(): smooth}
            for axis in range(-axes, 0):
                bands = {
                    (*band, high): half.movedim(-1, axis)
                    for band, part in bands.items()
                    for high, half in enumerate(
                        split(_made_even(part.movedim(axis, -1), repeat_last), filters)
                    )
                }
            for band, place in self._places(level):
                grid[place] = bands[band]
            smooth = bands[(0,) * axes]
        return grid.flatten(-axes)

    def _axis_energy(self, weights: Tensor, level: int, high: int) -> Tensor:
        """The weighted energy of one band's 1-D atoms: `(..., length) -> (..., atoms)`.

        The atoms are shifts of one another, so one correlation gives them all. Where a level has
        an odd length, those that wrap around are not shifts, and are worked out one by one.
        """
        length, stride = weights.shape[-1], 2**level
        count = -(-length // stride)
        index = torch.arange(count, device=weights.device)

        def squared_atoms(chosen: Tensor) -> Tensor:
            units = (chosen[:, None] == index).to(weights.dtype)
            for finer in range(level - 1, -1, -1):
                pair = [units, torch.zeros_like(units)]
                low, detail = reversed(pair) if high and finer == level - 1 else pair
                units = merge(low, detail, self._synthesis)[..., : -(-length // 2**finer)]
            return units.square()

        if not weights.numel():
            return weights[..., :count]
        middle = count // 2
        first = squared_atoms(index[middle, None])[0].roll(-middle * stride)
        spectrum = torch.fft.rfft(weights) * torch.fft.rfft(first).conj()
        energy = torch.fft.irfft(spectrum, length)[..., ::stride]
        # An atom that meets no weight must get zero, not the FFT's round-off.
        energy = energy.where(energy > 1e-14 * weights.amax(-1, keepdim=True), 0)
        if length % stride:
            reach = len(self._synthesis[0]) // 2 + 2
            edge = index if count <= 2 * reach else torch.cat([index[:reach], index[-reach:]])
            for run in slices(len(edge), length):
                energy[..., edge[run]] = weights @ squared_atoms(edge[run]).T
        return energy


class Wavelet(_Pyramid):
    """From wavelet coefficients to a signal of length `n`, as `pywt.waverec` does.

    The coefficients run from coarse to fine. There are `n` where `2**levels` divides `n`, and a
    few more otherwise. `wavelet` is a PyWavelets name; `levels` defaults to its `dwt_max_level`.
    """

    def __init__(self, n: int, wavelet: str = "db4", levels: int | None = None) -> None:
        super().__init__((as_size(n, "n"),), wavelet, levels)


class Wavelet2D(_Pyramid):
    """From wavelet coefficients to a picture of `shape = (h, w)`, as `pywt.waverec2` does.

    Both are flattened row by row. Reshaped to `coefficient_shape`, the coefficients form the
    usual pyramid, with the coarsest band at the top left.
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


def _made_even(signal: Tensor, repeat_last: bool) -> Tensor:
    if signal.shape[-1] % 2 == 0:
        return signal
    return torch.cat([signal, signal[..., -1:]], dim=-1) if repeat_last else pad(signal, (0, 1))
