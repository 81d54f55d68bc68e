"""Convolution with a kernel, over any number of axes."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .arrays import as_array, as_shape, corner, squared_magnitude, working_dtype
from .base import Operator
from .blocks import slices

Shape = tuple[int, ...]

_MODES = ("same", "full", "valid", "circular")


class Convolution(Operator):
    """`scipy.signal.convolve(x, kernel, mode)` for a signal of `shape`, flattened row by row.

    Mode "circular" is "same" for a periodic signal. In these two modes, `offset` is the index of
    the kernel's centre, by default `(length - 1) // 2` on each axis; 0 gives a causal filter.
    It shares the memory of `kernel`, and trains it if it is an `nn.Parameter`.

    >>> echo = Convolution(4, torch.tensor([2.0, 1.0]), offset=0)
    >>> echo(torch.tensor([1.0, 1.0, 3.0, 1.0])).round(decimals=3)
    tensor([2., 3., 7., 5.])
    """

    kernel: Tensor
    _follows_input = True

    def __init__(
        self,
        shape: int | Sequence[int],
        kernel: Any,
        mode: str = "same",
        *,
        offset: int | Sequence[int] | None = None,
    ) -> None:
        from scipy.fft import next_fast_len

        sizes, kernel = as_shape(shape, "shape"), as_array(kernel, "kernel")
        outputs, offsets = _geometry(sizes, tuple(kernel.shape), mode, offset)
        super().__init__(math.prod(outputs), math.prod(sizes))
        self._borrow("kernel", kernel)
        self.signal_shape, self.output_shape, self.mode = sizes, outputs, mode
        self._offsets, self._period = offsets, sizes
        if mode != "circular":  # A period so long that nothing wraps into the outputs.
            self._period = tuple(
                next_fast_len(max(m + start, n + taps - 1 - start), real=True)
                for m, n, taps, start in zip(outputs, sizes, kernel.shape, offsets, strict=True)
            )

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x, self.shape[1])
        return self._filter(x, self._response(x.dtype, x.device), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._checked(y, self.shape[0])
        return self._filter(y, self._response(y.dtype, y.device), adjoint=True)

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self._shifts(index, dtype or self.dtype, adjoint=False)

    def column_energy(self, weights: Tensor) -> Tensor:
        return self._energy(weights, adjoint=False)

    def extra_repr(self) -> str:
        return f"{self.signal_shape}, kernel={tuple(self.kernel.shape)}, mode={self.mode!r}"

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self._shifts(index, dtype or self.dtype, adjoint=True)

    def _row_energy(self, weights: Tensor) -> Tensor:
        return self._energy(weights, adjoint=True)

    def _sides(self, adjoint: bool) -> tuple[Shape, Shape]:
        """The shapes of a product's input and of its result."""
        sides = self.signal_shape, self.output_shape
        return sides[::-1] if adjoint else sides

    def _response(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The kernel on one period, so that entry `(i, j)` of the matrix is at `i - j`."""
        grid = self.kernel.to(device, working_dtype(dtype.to_real(), self.dtype))
        for period, offset in zip(self._period, self._offsets, strict=True):
            line = grid.movedim(0, -1)
            laps = pad(line, (0, -line.shape[-1] % period)).unflatten(-1, (-1, period))
            grid = laps.sum(-2).roll(-offset, -1)
        return grid

    def _filter(self, x: Tensor, response: Tensor, adjoint: bool) -> Tensor:
        source, target = self._sides(adjoint)
        dtype = working_dtype(x.dtype, response.dtype)
        if not x.numel():  # FFT libraries refuse an empty batch.
            return x.new_zeros(*x.shape[:-1], math.prod(target), dtype=dtype)
        fft = torch.fft
        pair = (fft.fftn, fft.ifftn) if dtype.is_complex else (fft.rfftn, fft.irfftn)
        there, back = (partial(f, s=self._period, dim=tuple(range(-len(source), 0))) for f in pair)
        gain = there(response)
        grid = back(there(x.to(dtype).unflatten(-1, source)) * (gain.conj() if adjoint else gain))
        return grid[corner(target)].flatten(-len(target))

    def _shifts(self, index: Tensor, dtype: torch.dtype, adjoint: bool) -> Tensor:
        """Columns, read from the kernel so that their zeros are exact."""
        source, target = self._sides(adjoint)
        lags = []
        for axis, start in enumerate(_unravel(index, source)):
            lag = torch.arange(target[axis], device=index.device) - start[..., None]
            along = [size if other == axis else 1 for other, size in enumerate(target)]
            lags.append(((-lag if adjoint else lag) % self._period[axis]).unflatten(-1, along))
        atoms = self._response(dtype, index.device)[tuple(lags)].flatten(-len(target))
        return (atoms.conj().resolve_conj() if adjoint else atoms).mT.to(dtype)

    def _energy(self, weights: Tensor, adjoint: bool) -> Tensor:
        squares = squared_magnitude(self._response(weights.dtype, weights.device))
        energy = self._filter(weights, squares, not adjoint)
        # The FFT's round-off would dominate a column of small norm, so those are summed tap by tap.
        floor = 1e-2 * squares.sum() * weights.amax(-1, keepdim=True)
        faint = (energy < floor).reshape(-1, energy.shape[-1]).any(0).nonzero()[:, 0]
        if not len(faint):
            return energy
        source, target = self._sides(adjoint)
        grid = squares.new_zeros(*weights.shape[:-1], *self._period)
        grid[corner(target)] = weights.unflatten(-1, target)
        taps, energy = squares.nonzero(as_tuple=True), energy.clone()
        for run in slices(len(faint), len(taps[0]) * math.prod(weights.shape[:-1])):
            axes = zip(_unravel(faint[run, None], source), taps, self._period, strict=True)
            met: Any = [
                (start + (-tap if adjoint else tap)) % period for start, tap, period in axes
            ]
            energy[..., faint[run]] = (grid[(..., *met)] * squares[taps]).sum(-1)
        return energy


def _unravel(index: Tensor, shape: Shape) -> list[Tensor]:
    # `torch.unravel_index` builds tensors on the default device.
    return [index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]


def _geometry(sizes: Shape, taps: Shape, mode: str, offset: Any) -> tuple[Shape, Shape]:
    """The shape of the result, and where it starts within the full convolution."""
    if mode not in _MODES:
        raise ValueError(f"mode must be one of {_MODES}, but is {mode!r}")
    if len(taps) != len(sizes):
        raise ValueError(
            f"kernel needs one axis for each of shape {sizes}, but has shape {taps}; give it "
            "length 1 on an axis that is not filtered"
        )
    n, last = np.array(sizes), np.array(taps) - 1
    if mode in ("same", "circular"):
        outputs, start = n, last // 2 if offset is None else np.atleast_1d(offset)
        whole = start.dtype.kind in "iu" and start.shape in (n.shape, (1,))
        if not whole or (start < 0).any() or (start > last).any():
            raise ValueError(f"offset must index a kernel of shape {taps}, but is {offset!r}")
    elif offset is not None:
        raise ValueError(f"offset is for the modes 'same' and 'circular', but mode is {mode!r}")
    else:
        outputs, start = (n + last, 0 * last) if mode == "full" else (n - last, last)
    if (outputs < 1).any():
        raise ValueError(f"In mode 'valid' the kernel, {taps}, must fit the signal, {sizes}")
    return tuple(outputs.tolist()), tuple(np.broadcast_to(start, n.shape).tolist())
