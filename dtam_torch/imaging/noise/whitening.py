"""Making correlated noise white, so that a denoiser for white noise can find it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..colour import from_opponent, to_opponent
from .flat_patches import at_frequencies

# The filters have no sharp end, but next to nothing of them lies beyond this.
WHITENING_REACH = 12
# Where there is hardly any noise, whitening would sharpen the picture beyond recognition.
# These are the least variances of the opponent colours, as shares of that of coarse brightness.
_FAINTEST = np.array([0.005, 0.12, 0.12])
_STEPS, _ROUND = 256, 16


def noise_through_whitening(
    white_noise_in: Callable[[Tensor], Tensor], picture: Tensor, covariances: np.ndarray
) -> Tensor:
    """The noise in `picture (1, C, H, W)`, whose opponent colours have these `covariances`.

    `white_noise_in` returns the noise in a picture whose noise is white and of unit variance.
    """
    extended = _mirrored(to_opponent(picture))
    shape = extended.shape[2:]
    down, across = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
    steps = (_STEPS * torch.hypot(down[:, None], across)).round().long().to(picture.device)
    colouring = _colouring(covariances)

    def filtered(planes: Tensor, matrices: np.ndarray) -> Tensor:
        table, spectrum = planes.new_tensor(matrices.tolist()), rfft2(planes[0])
        rows = [
            sum(table[:, row, column][steps] * spectrum[column] for column in range(row, channels))
            for row in range(channels)
        ]
        return irfft2(torch.stack(rows), shape)[None]  # type: ignore[arg-type]

    channels = picture.shape[1]
    white = from_opponent(filtered(extended, np.linalg.inv(colouring)))
    noise = filtered(to_opponent(white_noise_in(white)), colouring)
    height, width = picture.shape[2:]
    return from_opponent(noise[..., WHITENING_REACH:, WHITENING_REACH:][..., :height, :width])


def _colouring(covariances: np.ndarray) -> np.ndarray:
    """For each step in frequency, the matrix that turns white noise into this noise.

    It is upper triangular, so that a grey edge is still grey after whitening.
    """
    floor = _FAINTEST * covariances[:3, 0, 0].mean() + 1e-6 * covariances.max()
    floored = covariances + np.diag(floor[: covariances.shape[1]])
    factors = np.linalg.cholesky(floored[:, ::-1, ::-1])[:, ::-1, ::-1]
    frequencies = np.arange(_STEPS) / _STEPS
    return np.apply_along_axis(at_frequencies, 0, factors, frequencies)


def _mirrored(picture: Tensor) -> Tensor:
    """With a mirrored margin, and sides whose Fourier transforms are quick."""
    for axis in (2, 3):
        length = picture.shape[axis]
        extended = _ROUND * math.ceil((length + 2 * WHITENING_REACH) / _ROUND)
        places = (torch.arange(extended, device=picture.device) - WHITENING_REACH) % (2 * length)
        picture = picture.index_select(axis, torch.minimum(places, 2 * length - 1 - places))
    return picture
