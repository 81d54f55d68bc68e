"""Fast unitary transforms: Fourier, cosine and Hadamard."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from .arrays import as_shape, as_size, by_parts, constant_like, through_numpy
from .base import Operator

_HADAMARD_RADIX = 32


class _Unitary(Operator):
    """A square transform of a signal of `shape`, flattened row by row."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        sizes = as_shape(shape, "shape")
        super().__init__(math.prod(sizes), math.prod(sizes))
        self.signal_shape = sizes

    def forward(self, x: Tensor) -> Tensor:
        return self._on_grid(partial(self._transform, inverse=False), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._on_grid(partial(self._transform, inverse=True), y)

    def column_energy(self, weights: Tensor) -> Tensor:
        # Correct where all entries have one magnitude.
        return weights.mean(-1, keepdim=True).expand_as(weights).contiguous()

    def extra_repr(self) -> str:
        return str(self.signal_shape)

    @property
    def _keeps_norms(self) -> bool:
        return True

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.signal_shape), 0))

    def _row_energy(self, weights: Tensor) -> Tensor:
        return self.column_energy(weights)

    def _transform(self, grid: Tensor, inverse: bool) -> Tensor:
        raise NotImplementedError

    def _on_grid(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        x = self._checked(x, self.shape[1])
        if not x.numel():  # FFT libraries refuse an empty batch.
            return x.to(torch.promote_types(x.dtype, self.dtype))
        return function(x.unflatten(-1, self.signal_shape)).flatten(self._axes[0])


class FFT(_Unitary):
    """The unitary discrete Fourier transform, `numpy.fft.fftn(x, norm="ortho")`.

    `shape` is a length, or the shape of an image or volume that is flattened row by row.

    >>> FFT(4)(torch.ones(4)).abs()
    tensor([2., 0., 0., 0.])
    """

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64

    def _transform(self, grid: Tensor, inverse: bool) -> Tensor:
        transform = torch.fft.ifftn if inverse else torch.fft.fftn
        return transform(grid, dim=self._axes, norm="ortho").resolve_conj()


class DCT(_Unitary):
    """The orthonormal cosine transform of type II, `scipy.fft.dctn(x, norm="ortho")`.

    `shape` is as for `FFT`. For a signal with few cosine coefficients, the basis is `DCT(n).H`.

    >>> DCT(4).H(torch.tensor([2.0, 0.0, 0.0, 0.0])).round(decimals=3)
    tensor([1., 1., 1., 1.])
    """

    def column_energy(self, weights: Tensor) -> Tensor:
        return self._energy(_cosine_column_energy, weights)

    def _row_energy(self, weights: Tensor) -> Tensor:
        return self._energy(_cosine_row_energy, weights)

    def _energy(self, along_axis: Callable[[Tensor], Tensor], weights: Tensor) -> Tensor:
        if not weights.numel():
            return weights
        energy = self._on_grid(partial(self._along_axes, along_axis), weights)
        # A column whose rows all have zero weight must get zero, not the FFT's round-off.
        noise = 16 * torch.finfo(energy.dtype).eps * energy.amax(-1, keepdim=True)
        return energy.where(energy > noise, 0)

    def _transform(self, grid: Tensor, inverse: bool) -> Tensor:
        if not grid.is_cpu:
            return self._transform_by_fft(grid, inverse)
        # SciPy keeps its plans between calls, which makes it several times faster than torch.fft.
        from scipy.fft import dctn, idctn

        pair = [
            partial(transform, axes=self._axes, norm="ortho", workers=torch.get_num_threads())
            for transform in (dctn, idctn)
        ]
        return through_numpy(grid, *(reversed(pair) if inverse else pair))

    def _transform_by_fft(self, grid: Tensor, inverse: bool) -> Tensor:
        return by_parts(partial(self._along_axes, _inverse_cosine if inverse else _cosine), grid)

    def _along_axes(self, function: Callable[[Tensor], Tensor], grid: Tensor) -> Tensor:
        for axis in self._axes:
            grid = function(grid.movedim(axis, -1)).movedim(-1, axis)
        return grid


class Hadamard(_Unitary):
    """The orthonormal Walsh-Hadamard transform, `scipy.linalg.hadamard(n) / √n`.

    >>> Hadamard(4)(torch.tensor([0.0, 2.0, 0.0, 0.0])).round(decimals=3)
    tensor([ 1., -1.,  1., -1.])
    """

    def __init__(self, n: int) -> None:
        if as_size(n, "n").bit_count() != 1:
            raise ValueError(f"n must be a power of two, but is {n}")
        super().__init__(n)

    def _transform(self, grid: Tensor, inverse: bool) -> Tensor:
        return by_parts(_hadamard, grid)


def _hadamard(x: Tensor) -> Tensor:
    """Transform the index one digit at a time: the matrix is a Kronecker product of small ones."""
    remaining = x.shape[-1]
    while remaining > 1:
        radix = min(_HADAMARD_RADIX, remaining)
        factor = constant_like(_hadamard_matrix(radix), x)
        x = (x.unflatten(-1, (-1, radix)) @ factor).mT.flatten(-2)
        remaining //= radix
    return x


@lru_cache
def _hadamard_matrix(n: int) -> np.ndarray:
    signs = [[(-1) ** (row & column).bit_count() for column in range(n)] for row in range(n)]
    return np.array(signs) / math.sqrt(n)


def _phases(like: Tensor, step: float) -> Tensor:
    """`exp(iπ · step · j / n)` for each position `j` of the last axis."""
    n = like.shape[-1]
    angle = torch.arange(n, dtype=like.dtype, device=like.device) * (math.pi * step / n)
    return torch.complex(angle.cos(), angle.sin())


def _cosine_factors(like: Tensor) -> Tensor:
    factors = _phases(like, -0.5)
    factors[1:] *= math.sqrt(2)
    return factors


def _cosine(x: Tensor) -> Tensor:
    """The real part of a phase-shifted FFT of the even samples and then the odd ones reversed."""
    folded = torch.cat([x[..., 0::2], x[..., 1::2].flip(-1)], dim=-1)
    return (torch.fft.fft(folded, norm="ortho") * _cosine_factors(x)).real


def _inverse_cosine(y: Tensor) -> Tensor:
    folded = torch.fft.fft(y * _cosine_factors(y), norm="ortho").real
    return torch.stack([folded, folded.flip(-1)], dim=-1).flatten(-2)[..., : y.shape[-1]]


# Squared, entry (i, j) of the DCT is (1 + cos(π i (2j + 1) / n)) / n, and 1 / n in row 0.
def _cosine_column_energy(weights: Tensor) -> Tensor:
    waves = torch.fft.fft(weights * _phases(weights, -1)).real - weights[..., :1]
    return (weights.sum(-1, keepdim=True) + waves) / weights.shape[-1]


def _cosine_row_energy(weights: Tensor) -> Tensor:
    phases = _phases(weights, -1)
    phases[0] = 0
    waves = (torch.fft.fft(weights) * phases).real
    return (weights.sum(-1, keepdim=True) + waves) / weights.shape[-1]
