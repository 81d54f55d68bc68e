"""Correct a denoised image by its residual, which should look like noise.

In each frequency band, a fraction of the residual is added back, and a fraction of the estimate is
removed. The fractions minimise Stein's unbiased risk estimate (SURE). This family includes the
linear filters, so the result is about as good as the best of them, or better. The lowest
frequencies are always added back, which preserves local brightness under any noise model.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...operators import DCT
from ..colour import from_opponent, to_opponent
from ..patches import PROBE_SEED, cosine_frequencies
from ..tiles import by_tiles
from .flat_patches import at_frequencies, ring_amplitudes
from .model import NoiseModel
from .stabilising import FREQUENCY_STEPS, noise_through_whitening

# The bands' limits and middles, in cycles per pixel.
_LIMITS = np.array([0.012, 0.028, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4])
_MIDDLES = np.array([0.008, 0.02, 0.04, 0.065, 0.1, 0.15, 0.225, 0.335, 0.5])
_REACH = 64
# In a large image the error is estimated on this many blocks of this side along each axis.
_BLOCKS, _BLOCK = 3, 44
_PROBE_SIZE = 0.1
# The power of white and of correlated noise may exceed its estimate by these fractions.
_WHITE_ERROR, _CORRELATED_ERROR = 0.05, 0.2
# With heavy tails, as after JPEG, up to this fraction more noise remains than the probe shows.
_HEAVY_TAILS = 0.04
# The prior standard deviation of each fraction, which regularises nearly empty bands.
_PRIOR = 0.5

Denoise = Callable[[Tensor], Tensor]


def correct_by_residual(
    noisy: Tensor, clean: Tensor, noise: NoiseModel, denoise: Denoise
) -> Tensor:
    """`clean (1, C, H, W)`, which is `denoise(noisy)`, corrected by its residual."""
    shares = np.zeros((2, noisy.shape[1], len(_MIDDLES)))
    if noise.dominates:
        shares = _least_risk(noisy.detach(), clean.detach(), noise, denoise)
    shares[..., 0] = [[1], [0]]
    frequencies = np.arange(FREQUENCY_STEPS) / FREQUENCY_STEPS
    table = np.apply_along_axis(lambda row: np.interp(frequencies, _MIDDLES, row), -1, shares)

    def in_tile(clean: Tensor, noisy: Tensor) -> Tensor:
        steps = (FREQUENCY_STEPS * cosine_frequencies(clean)).long()
        back, out = clean.new_tensor(table)[..., steps]
        change = back * _spectrum(noisy - clean)
        if noise.dominates:
            change = change - out * _spectrum(clean)
        return clean + from_opponent(DCT(clean.shape[2:]).adjoint(change).view_as(clean))

    return by_tiles(in_tile, clean, noisy, reach=_REACH, larger=4)


@torch.no_grad()
def _least_risk(noisy: Tensor, clean: Tensor, noise: NoiseModel, denoise: Denoise) -> np.ndarray:
    """The fractions of the residual to add and of the estimate to remove, `(2, C, bands)`."""
    blank = torch.zeros_like(noisy[:, :1], dtype=torch.bool) if noise.blank is None else noise.blank
    if max(noisy.shape[2:]) > _BLOCKS * _BLOCK:
        noisy, blank = _some_blocks(noisy), _some_blocks(blank)
        clean = denoise(noisy)
    # A second run with a noise-like perturbation measures how much noise the denoiser passes.
    variances = noisy.new_tensor(noise.level.given(noisy.float().numpy(force=True))) * ~blank
    probe = _PROBE_SIZE * variances.sqrt() * noise_through_whitening(_random_signs, noisy, noise)
    response = denoise(noisy + probe) - clean
    clean = torch.where(blank, noisy, clean)

    images = (noisy - clean, clean, probe, response)
    removed, kept, probed, responded = (
        _spectrum(x).numpy(force=True).astype(float) for x in images
    )
    frequencies = cosine_frequencies(noisy).numpy(force=True)
    power, error = np.full_like(kept, float(variances.mean())), _WHITE_ERROR
    if noise.spectrum is not None:
        amplitudes = ring_amplitudes(noise.spectrum)
        power *= [at_frequencies(each, frequencies) ** 2 for each in amplitudes]
        error = _CORRELATED_ERROR
    bands = np.digitize(frequencies, _LIMITS)[:, None] == np.arange(len(_MIDDLES))
    sizes = bands.sum(0).clip(min=1)
    rr, rk, kk, total = np.array([removed**2, removed * kept, kept**2, power]) @ bands
    passed = ((probed * responded) @ bands / (probed**2 @ bands + 1e-30)).clip(0, 1)

    # The finest bands hold little but noise, and so correct its level.
    ratio = (rr / (total * (1 - passed) + 1e-30))[:, -3:].min(1, keepdims=True)
    total *= ratio if noise.spectrum is None else np.maximum(ratio, 1)
    in_removed = total * (1 - passed) * (1 + error + np.sqrt(2 / sizes))
    ridge = total / sizes / _PRIOR**2 + 1e-30
    back = out = np.zeros_like(rr)
    for _ in range(8):
        back = ((rr - in_removed + out * rk) / (rr + ridge)).clip(0, 1)
        out = ((total * passed - rk + back * rk) / (kk + ridge)).clip(0, 1)
    # Image spectra decay, so weak content above a band without signal is noise too.
    back[:, -3:] = np.minimum.accumulate(back[:, -3:], 1)
    faint = _HEAVY_TAILS * total / (kk + 1e-30)
    above = np.maximum.accumulate(out, 1)
    above[:, -2:] = np.maximum(above[:, -2:], 1 - (1 - above[:, -3:-2]) ** 2)
    out = np.maximum(out, np.minimum(above, faint))
    return np.array([back, out])


def _random_signs(like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(PROBE_SEED)
    return torch.randn(like.shape, generator=generator, device="cpu").sign().to(like)


def _some_blocks(image: Tensor) -> Tensor:
    """Blocks from all over `image`, side by side."""
    for axis in (2, 3):
        if (length := image.shape[axis]) > _BLOCKS * _BLOCK:
            starts = (np.arange(_BLOCKS) + 0.5) * length / _BLOCKS - _BLOCK / 2
            image = torch.cat([image.narrow(axis, int(start), _BLOCK) for start in starts], axis)
    return image


def _spectrum(image: Tensor) -> Tensor:
    """`(1, C, H, W) -> (C, H W)`, of the opponent colours."""
    return DCT(image.shape[2:])(to_opponent(image)[0].flatten(1))
