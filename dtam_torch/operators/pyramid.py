"""Run a wavelet's levels over a grid, in which each level rewrites the corner at the origin."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import corner
from .filter_bank import Filters, Level, whole_matrix
from .host import through_numpy

# On one picture up to this size torch spends longer in starting its steps than in them, and SciPy
# is quicker, unless the filters are long.
_HOST_SIDE = 256
_HOST_TAPS = 16
# NumPy multiplies a matrix this small without waking threads that would compete with torch's.
_HOST_DENSE_SIDE = 32


class Stage(NamedTuple):
    """One level: its filter bank on each axis, and the shapes of its two sides."""

    banks: list[Level]
    samples: tuple[int, ...]
    bands: tuple[int, ...]


@lru_cache(maxsize=64)
def stages(filters: Filters, *shapes: tuple[int, ...]) -> list[Stage]:
    """From coarse to fine, for a signal whose smooth part has these ever smaller `shapes`."""
    found, starts = [], shapes[-1]
    for shape in shapes[-2::-1]:
        banks = [Level(filters, *axis) for axis in zip(shape, starts, strict=True)]
        starts = tuple(bank.start + bank.half for bank in banks)
        found.append(Stage(banks, shape, starts))
    return found


def synthesize(stages: list[Stage], coefficients: Tensor) -> Tensor:
    """From flat coefficients to the flat signal."""
    if _suits_host(stages, coefficients):
        return through_numpy(coefficients, *_host_maps(stages))
    return _on_planes(partial(_synthesize, stages), coefficients, stages[-1].bands)


def decompose(stages: list[Stage], signal: Tensor, repeat_last: bool = False) -> Tensor:
    """The adjoint of `synthesize`, unless `repeat_last` is to make odd lengths even."""
    if not repeat_last and _suits_host(stages, signal):
        return through_numpy(signal, *reversed(_host_maps(stages)))
    return _on_planes(partial(_decompose, stages, repeat_last), signal, stages[-1].samples)


def _on_planes(real_map: Callable[[Tensor], Tensor], x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Hand `real_map` a copy of `x` as `(batch, *shape)`, imaginary parts in the same batch."""
    planes = torch.view_as_real(x.resolve_conj()).movedim(-1, 0) if x.is_complex() else x
    grid = real_map(planes.reshape(-1, *shape).clone(memory_format=torch.contiguous_format))
    result = grid.reshape(*planes.shape[:-1], math.prod(grid.shape[1:])).to(planes.dtype)
    return torch.complex(*result) if x.is_complex() else result


def _synthesize(stages: list[Stage], grid: Tensor) -> Tensor:
    for stage in stages:
        part = grid[corner(stage.bands)]
        for axis, bank in enumerate(stage.banks, start=-len(stage.banks)):
            part = bank.merge(part, axis)
        if stage is not stages[-1]:
            grid[corner(stage.samples)] = part
    return part


def _decompose(stages: list[Stage], repeat_last: bool, grid: Tensor) -> Tensor:
    for stage in reversed(stages):
        part = grid[corner(stage.samples)]
        for axis, bank in enumerate(stage.banks, start=-len(stage.banks)):
            part = bank.split(part, axis, repeat_last)
        if stage is stages[-1]:
            grid = part
        else:
            grid[corner(stage.bands)] = part
    return grid


def _suits_host(stages: list[Stage], x: Tensor) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # A graph cannot hold SciPy.
        return False
    shape, taps = stages[-1].samples, len(stages[-1].banks[0].filters[0])
    one_picture = len(shape) == 2 and x.numel() == x.shape[-1]
    return x.is_cpu and one_picture and max(shape) <= _HOST_SIDE and taps <= _HOST_TAPS


def _host_maps(stages: list[Stage]) -> list[Callable[[np.ndarray], np.ndarray]]:
    return [partial(_on_host, stages, merging) for merging in (True, False)]


def _on_host(stages: list[Stage], merging: bool, x: np.ndarray) -> np.ndarray:
    """Either product for pictures. With the batch in the middle, `.T` brings each axis in front."""
    finest, real = stages[-1], x.real.dtype
    grid = x.reshape(-1, *(finest.bands if merging else finest.samples)).swapaxes(0, 1)
    grid = grid.copy() if merging else grid
    for stage in stages if merging else reversed(stages):
        height, width = stage.bands if merging else stage.samples
        part = grid[:height, :, :width]
        for bank in reversed(stage.banks):
            rows = part.T.copy()
            product = _host_matrix(bank, merging, real) @ rows.reshape(len(rows), -1).view(real)
            part = product.view(x.dtype).reshape(-1, *rows.shape[1:])
        if stage is finest:
            grid = part
        else:
            grid[: len(part), :, : part.shape[2]] = part
    return np.ascontiguousarray(grid.swapaxes(0, 1)).reshape(*x.shape[:-1], -1)


@lru_cache(maxsize=128)
def _host_matrix(bank: Level, merging: bool, dtype: np.dtype) -> Any:
    from scipy.sparse import csr_array

    matrix = whole_matrix(bank, False, dtype == np.float64)
    matrix = matrix.T if merging else matrix
    return matrix if bank.size <= _HOST_DENSE_SIDE else csr_array(matrix)
