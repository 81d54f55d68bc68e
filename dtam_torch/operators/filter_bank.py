"""A periodized two-channel filter bank: one level along one axis, and all levels over a grid.

Each level rewrites the corner of the grid at the origin.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import constant_like, corner

Filters = tuple[tuple[float, ...], tuple[float, ...]]

# Outputs per matrix product. A convolution with so few channels is several times slower.
_BLOCK = 32
# Up to this length, a product with the level's whole matrix beats cutting the axis into blocks.
_WHOLE = 128


class Level(NamedTuple):
    """Between `size` samples and their coefficients: the low half first, the high from `start`."""

    filters: Filters
    size: int
    start: int

    @property
    def half(self) -> int:
        """The length of each half."""
        return (self.size + 1) // 2

    def merge(self, x: Tensor, axis: int) -> Tensor:
        """Add up shifted copies of the filters: `start + half` values on `axis` become `size`."""
        if self.size <= _WHOLE:
            return _along(axis, _whole_matrix(self, False, x.dtype == torch.float64).T, x)
        halves = [x.narrow(axis, first, self.half) for first in (0, self.start)]
        both = torch.stack(halves, dim=axis).flatten(axis - 1, axis)
        return _circulate(axis, _band(self.filters, merging=True), both).narrow(axis, 0, self.size)

    def split(self, x: Tensor, axis: int, repeat_last: bool = False) -> Tensor:
        """Correlate with the filters, and keep every other value: the adjoint of `merge`.

        An odd length is made even by a zero, or else by repeating its last value.
        """
        if self.size <= _WHOLE:
            return _along(axis, _whole_matrix(self, repeat_last, x.dtype == torch.float64), x)
        if self.size % 2:
            last = x.narrow(axis, -1, 1)
            x = torch.cat([x, last if repeat_last else torch.zeros_like(last)], dim=axis)
        both = _circulate(axis, _band(self.filters, merging=False), x)
        low, high = both.unflatten(axis, (self.half, 2)).unbind(axis)
        gap = [torch.zeros_like(low.narrow(axis, 0, 1))] * (self.start - self.half)
        return torch.cat([low, *gap, high], dim=axis)


def _circulate(axis: int, band: np.ndarray, x: Tensor) -> Tensor:
    """Apply `band` to each block of a periodic axis that is longer than the filters."""
    length, window = x.shape[axis], band.shape[1]
    before = (window - _BLOCK) // 2
    after = before + -length % _BLOCK
    padded = torch.cat([x.narrow(axis, -before, before), x, x.narrow(axis, 0, after)], dim=axis)
    windows = padded.unfold(axis, window, _BLOCK).movedim(-1, axis).contiguous()
    return _along(axis, band, windows).flatten(axis - 1, axis).narrow(axis, 0, length)


def _along(axis: int, matrix: np.ndarray, x: Tensor) -> Tensor:
    """Apply `matrix` on the last axis, or on the one before it."""
    if axis == -1:
        return x.matmul(constant_like(matrix.T, x))
    # Expanded, as matmul would otherwise transpose and copy `x`.
    left = constant_like(matrix, x).expand(*x.shape[:-2], -1, -1)
    return left.bmm(x) if x.ndim == 3 else left.matmul(x)


@lru_cache(maxsize=128)
def _whole_matrix(level: Level, repeat_last: bool, double: bool) -> np.ndarray:
    """The matrix of `level.split`."""
    taps, half = np.array(level.filters), level.half
    rows = np.arange(half)[:, None]
    samples = (2 * rows + np.arange(taps.shape[1]) + 1 - taps.shape[1] // 2) % (2 * half)
    matrix = np.zeros((level.start + half, 2 * half))
    np.add.at(matrix, (rows, samples), taps[0])
    np.add.at(matrix, (rows + level.start, samples), taps[1])
    if repeat_last and level.size % 2:
        matrix[:, -2] += matrix[:, -1]
    return matrix[:, : level.size].astype(np.float64 if double else np.float32)


@lru_cache(maxsize=64)
def _band(filters: Filters, merging: bool) -> np.ndarray:
    """The matrix from a block with its two margins to that block's outputs."""
    taps = np.array(filters)
    margin = taps.shape[1] // 2
    inputs, outputs = np.arange(-margin, _BLOCK + margin)[:, None], np.arange(_BLOCK)[None, :]
    coefficient, sample = (inputs, outputs) if merging else (outputs, inputs)
    # Coefficients alternate low and high. The offset is that of PyWavelets' periodization.
    tap = sample - 2 * (coefficient // 2) + margin - 1
    inside = (tap >= 0) & (tap < taps.shape[1])
    return np.where(inside, taps[coefficient % 2, tap * inside], 0.0).T


class GridLevel(NamedTuple):
    """One level: its filter bank on each axis, and the shapes of its two sides."""

    banks: list[Level]
    samples: tuple[int, ...]
    bands: tuple[int, ...]


@lru_cache(maxsize=64)
def stages(filters: Filters, *shapes: tuple[int, ...]) -> list[GridLevel]:
    """From coarse to fine, for a signal whose smooth part has these ever smaller `shapes`."""
    found, starts = [], shapes[-1]
    for shape in shapes[-2::-1]:
        banks = [Level(filters, *axis) for axis in zip(shape, starts, strict=True)]
        starts = tuple(bank.start + bank.half for bank in banks)
        found.append(GridLevel(banks, shape, starts))
    return found


def synthesize(stages: list[GridLevel], coefficients: Tensor) -> Tensor:
    """From flat coefficients to the flat signal."""
    return _on_planes(partial(_synthesize, stages), coefficients, stages[-1].bands)


def decompose(stages: list[GridLevel], signal: Tensor, repeat_last: bool = False) -> Tensor:
    """The adjoint of `synthesize`, unless `repeat_last` is to make odd lengths even."""
    return _on_planes(partial(_decompose, stages, repeat_last), signal, stages[-1].samples)


def _on_planes(real_map: Callable[[Tensor], Tensor], x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Hand `real_map` a copy of `x` as `(batch, *shape)`, imaginary parts in the same batch."""
    planes = torch.view_as_real(x.resolve_conj()).movedim(-1, 0) if x.is_complex() else x
    grid = real_map(planes.reshape(-1, *shape).clone(memory_format=torch.contiguous_format))
    result = grid.reshape(*planes.shape[:-1], math.prod(grid.shape[1:])).to(planes.dtype)
    return torch.complex(*result) if x.is_complex() else result


def _synthesize(stages: list[GridLevel], grid: Tensor) -> Tensor:
    for stage in stages:
        part = grid[corner(stage.bands)]
        for axis, bank in enumerate(stage.banks, start=-len(stage.banks)):
            part = bank.merge(part, axis)
        if stage is not stages[-1]:
            grid[corner(stage.samples)] = part
    return part


def _decompose(stages: list[GridLevel], repeat_last: bool, grid: Tensor) -> Tensor:
    for stage in reversed(stages):
        part = grid[corner(stage.samples)]
        for axis, bank in enumerate(stage.banks, start=-len(stage.banks)):
            part = bank.split(part, axis, repeat_last)
        if stage is stages[-1]:
            grid = part
        else:
            grid[corner(stage.bands)] = part
    return grid
