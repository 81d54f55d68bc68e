"""Plug-and-play ADMM, with a noise level for the denoiser that adapts to the data."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from ...operators import DCT
from ..colour import from_opponent, to_opponent
from ..denoiser import Denoiser
from ..patches import PatchGrid, cosine_atoms, cosine_frequencies
from ..tiles import Progress, by_tiles
from .data_term import DataTerm

_CALLS = 36
_AVERAGED = 8
# The denoiser's σ, at the first call and at the last, in units of `likely_error`.
_FIRST, _LAST = 3.0, 0.8
_RELAXATION = 1.7
_SOLVER_STEPS = 12
_SIZE, _STRIDE = 8, 4
# About this many measurements are needed to determine one coefficient.
_MEASUREMENTS_EACH = 3
_MIN_ERROR = 1e-4
# A patch or a spot whose mean is this many errors below black is truly negative.
_BELOW_BLACK, _SPOT_BELOW_BLACK = 0.15, 1.0
# The rough denoiser halves a coefficient c where |c / σ| to this power is at the knee.
_POWER, _KNEE = 3, 6.0
# The linear denoiser halves this frequency under unit noise, and its gain decays with this power.
_CUT_OFF, _FALL = 0.02, 2.5


class ADMM:
    """The iteration's state for measurements `y (..., rows)`. `x` is the estimate."""

    def __init__(self, data: DataTerm, y: Tensor, start: Tensor) -> None:
        self._data, self._y = data, y
        self.x = self._noisy = start
        self._correction: Tensor | None = None

    def step(self, denoise: Callable[[Tensor, float], Tensor], sigma: float, noise: float) -> None:
        """Denoise at `sigma`, then move towards measurements whose noise is `noise`."""
        clean = denoise(self._noisy, sigma)
        reflected = 2 * clean - self._noisy
        misfit = self._y - self._data.forward(reflected)
        self._correction = self._data.solve(
            misfit, (noise / sigma) ** 2, _SOLVER_STEPS, self._correction
        )
        self.x = reflected + self._correction
        self._noisy = self._noisy + _RELAXATION * (self.x - clean)


def plug_and_play(
    data: DataTerm, start: Tensor, noise: float, model: Denoiser, progress: Progress | None
) -> Tensor:
    """The image that `model` and the measurements agree on."""
    state, total = ADMM(data, data.y, start), torch.zeros_like(start)
    for call in range(_CALLS):
        factor = _FIRST * (_LAST / _FIRST) ** (call / (_CALLS - 1))
        error = likely_error(state.x, data.rate)
        sigma = math.hypot(factor * error, noise)
        floor = _floor(data, state.x, math.hypot(error, noise))
        state.step(partial(_denoise, model, call, floor), sigma, noise)
        if call >= _CALLS - _AVERAGED:
            total += state.x
        if progress:
            progress((call + 1) / _CALLS)
    return total / _AVERAGED


def likely_error(x: Tensor, rate: float) -> float:
    """The size of the detail in `x` that measurements at `rate` cannot determine."""
    planes = to_opponent(_as_images(x))
    sizes = (PatchGrid(planes, _SIZE, _SIZE).cut(planes) @ _cosines(x)).abs().flatten()
    smallest_known = sizes.kthvalue(math.ceil(len(sizes) * (1 - rate / _MEASUREMENTS_EACH))).values
    return max(float(sizes.minimum(smallest_known).square().mean().sqrt()), _MIN_ERROR)


def shrink_cosines(noisy: Tensor, sigma: float) -> Tensor:
    """A simple DCT shrinkage denoiser, which is much cheaper than `Denoiser`."""
    cosines = _cosines(noisy)

    def noise_in(patches: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = patches @ cosines
        removed = _KNEE / (_KNEE + (spectrum / sigma).abs() ** _POWER)
        weight = 1 / (_SIZE**2 - removed.sum(-1, keepdim=True))
        return (removed * spectrum) @ cosines.mT, weight.expand_as(patches)

    planes = to_opponent(_as_images(noisy))
    noise = PatchGrid(planes, _SIZE, _STRIDE).average(noise_in, planes)
    return noisy - from_opponent(noise).reshape(noisy.shape)


def shrink_spectrum(noisy: Tensor, sigma: float) -> Tensor:
    """Wiener's filter for a photograph's spectrum. Unlike patches, it sees the whole image."""
    cosines = DCT(noisy.shape[-2:])
    gains = 1 / (1 + sigma**2 * (cosine_frequencies(noisy) / _CUT_OFF) ** _FALL)
    return cosines.adjoint(gains * cosines(noisy.flatten(-2))).view_as(noisy)


def _floor(data: DataTerm, x: Tensor, error: float) -> Tensor | None:
    """A lower bound at black, which helps greatly, except where `x` is clearly negative."""
    local_means = avg_pool2d(x[0], min(_SIZE, *x.shape[-2:]))
    if not float(local_means.min()) > data.black - _BELOW_BLACK * error > -math.inf:
        return None
    spots = avg_pool2d(x, (3, 3), 1, 1, count_include_pad=False)
    is_negative = max_pool2d(-spots, 5, 1, 2) > _SPOT_BELOW_BLACK * error - data.black
    return torch.full_like(x, data.black).masked_fill(is_negative, -math.inf)


def _denoise(
    model: Denoiser, call: int, floor: Tensor | None, noisy: Tensor, sigma: float
) -> Tensor:
    """Each call flips, transposes and shifts the image differently, so errors average out."""
    axes = [axis for axis, bit in ((-1, 1), (-2, 2)) if call & bit]
    top, left = call % 3, call // 3 % 3
    images = _as_images(noisy).flip(axes)
    images = pad(images.mT if call & 4 else images, (left, 0, top, 0), "replicate")
    tiled = partial(by_tiles, lambda x: model(x, sigma), reach=model.reach, period=model.period)
    clean = torch.cat([tiled(image) for image in images.split(1)])[..., top:, left:]
    clean = (clean.mT if call & 4 else clean).flip(axes).reshape(noisy.shape)
    return clean if floor is None else clean.maximum(floor)


def _as_images(x: Tensor) -> Tensor:
    """`(..., C, H, W)` as `(B, 3, H, W)` if it is in colour, and otherwise as `(B, 1, H, W)`."""
    return x.reshape(-1, 3 if x.shape[-3] == 3 else 1, *x.shape[-2:])


def _cosines(like: Tensor) -> Tensor:
    return cosine_atoms(_SIZE, _SIZE, like.device)[:, 1:].to(like.dtype)
