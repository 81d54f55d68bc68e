"""One level of a periodized two-channel filter bank, along the last axis."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

Filters = tuple[tuple[float, ...], tuple[float, ...]]

# Outputs per matrix product. A convolution with so few channels is several times slower.
_BLOCK = 32


def split(signal: Tensor, filters: Filters) -> tuple[Tensor, Tensor]:
    """Correlate with the low and high filters, and keep every other value.

    `(..., 2h) -> (..., h), (..., h)`. It is the adjoint of `merge` with the same filters.
    """
    both = _circulate(signal, _band(filters, merging=False))
    return both[..., 0::2], both[..., 1::2]


def merge(low: Tensor, high: Tensor, filters: Filters) -> Tensor:
    """Add up shifted copies of the two filters: `(..., h), (..., h) -> (..., 2h)`."""
    both = torch.stack([low, high], dim=-1).flatten(-2)
    return _circulate(both, _band(filters, merging=True))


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
    return np.where(inside, taps[coefficient % 2, tap * inside], 0.0)


def _circulate(x: Tensor, band: np.ndarray) -> Tensor:
    """Apply `band` to each block of the periodic sequence `x`."""
    length, window = x.shape[-1], band.shape[0]
    before = (window - _BLOCK) // 2
    after = before + -length % _BLOCK
    if after <= length:
        padded = torch.cat([x[..., length - before :], x, x[..., :after]], dim=-1)
    else:
        padded = x[..., torch.arange(-before, length + after, device=x.device) % length]
    windows = padded.unfold(-1, window, _BLOCK).contiguous()
    return (windows @ torch.from_numpy(band).to(x.device, x.dtype)).flatten(-2)[..., :length]
