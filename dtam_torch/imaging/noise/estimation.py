"""Noise estimation: first impulses, then a level function and a spectrum for the rest."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..inpainting import fill_by_mean
from ..tiles import by_tiles
from .flat_patches import DRAWN, SHARES, SIZE, Patches, find_blank, leakage, ramp, ring_amplitudes
from .impulses import find_impulses
from .level_function import Levels
from .model import NoiseModel
from .spectrum import NoiseSpectrum, flatness, is_white

NOISES = ("auto", "gaussian", "poisson", "speckle", "correlated", "impulse")
# With salt and pepper or in a drawing, noise up to this level is the image's natural grain.
_OWN_GRAIN = 4.5 / 255
# Blurred or compressed impulses leave ringing of up to this level.
_RINGING = 2.5 / 255
# A spectrum within this fraction of flat is treated as white, which is faster.
_NEARLY_WHITE = 0.4
# With fewer pixels, texture can match any spectrum or level function by chance.
_ENOUGH_PIXELS = (32**2, 50**2)
# Over this range of impulse densities, filling them starts to distort the spectrum.
_DENSE = (0.1, 0.2)
# The range of `purity` from no confidence to full; the `share_of_detail` of dominant noise.
_PURE, _DOMINANT = (0.2, 0.65), 0.3
# Along a short line, correlated noise may show only this fraction of its level.
_ALONG_A_LINE = 0.5
# A kurtosis that indicates fibrous texture. JPEG also causes it, but only below these levels.
_FIBROUS, _BEYOND_JPEG = (3.4, 3.7), (3 / 255, 5 / 255)
# A lower confidence or certainty causes a warning.
_CONFIDENT, _CERTAIN = 0.8, 0.2
# With fewer pixels, signal-dependent noise may be texture, unless its spectrum is this flat.
_SMALL, _FLAT_SPECTRUM = 150**2, 0.87
# So may noise that is below this skewness and this `share_of_detail`.
_LIKE_TEXTURE = (-0.25, 0.06)
# For `_is_faint_and_uneven`: the level that is too low to matter, the `share_of_detail` of faint
# noise, the `plateau` of noise that varies with position, and the `flatness` of correlated noise.
_VISIBLE, _FAINT, _UNEVEN, _CORRELATED = 2 / 255, (0.02, 0.08), (0.45, 0.85), 0.6
# Above this fraction of the brightness, noise is too strong for variance stabilisation.
_STRONG = 0.3


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def identify(image: Tensor, kind: str, sigma: float | None) -> NoiseModel:
    """The noise in `image (1, C, H, W)`, treating any stated `kind` and `sigma` as known.

    Black is 0 and white is 1.
    """
    if kind == "gaussian" and sigma is not None:
        return NoiseModel.white(sigma)
    patches = Patches.of(image) if min(image.shape[2:]) >= SIZE else None
    blank = find_blank(image, patches.are_counts) if patches and patches.has_blanks else None
    impulses, density, any_value = None, 0.0, False
    # Single photons would look like impulses.
    if kind == "impulse" or (kind == "auto" and not (patches and patches.are_counts)):
        impulses, density, any_value = find_impulses(
            image, patches, blank, only_if_evident=kind == "auto"
        )

    if kind == "impulse" or (kind == "auto" and sigma is not None):
        found = NoiseModel.white(sigma or 0)
    elif patches is None:
        found = NoiseModel.white(_sigma_of_thin_image(image) if sigma is None else sigma)
    else:
        own_grain = _OWN_GRAIN * ramp(patches.drawn, DRAWN / 2, DRAWN)
        if impulses is not None:
            patches = Patches.of(by_tiles(fill_by_mean, image, impulses, reach=2))
            own_grain = max(own_grain, _RINGING if any_value else _OWN_GRAIN)
        # A filled pixel has lost its noise.
        found = _dense_noise(patches, kind, density).times(max(1 - density, 0.25) ** -0.5)
        found = replace(found, blank=blank)
        if sigma is not None:
            found = found.times(sigma / found.sigma) if found.sigma else NoiseModel.white(sigma)
            found = replace(found, confidence=1.0, is_doubtful=False, dominates=False)
        elif own_grain and kind in ("auto", "gaussian"):
            # A few bright targets may have set the range, and left the rest dark.
            own_grain *= max(ramp(float(image.mean()), 0, 0.2), 1e-3)
            found = found.times(ramp(found.sigma / own_grain, 0.9, 1.3))
    return replace(found, impulses=impulses, density=density, any_value=any_value)


def _dense_noise(patches: Patches, kind: str, density: float) -> NoiseModel:
    if not patches.usable:
        return NoiseModel.white(0)
    if kind == "auto" and patches.are_counts:
        kind = "poisson"
    if kind not in ("auto", "gaussian"):
        found = _measured(patches, kind, float(kind == "correlated"))
        return replace(found, confidence=1.0, is_doubtful=False)

    reliability = ramp(patches.pixels, *_ENOUGH_PIXELS) * (1 - ramp(density, *_DENSE))
    if patches.pixels < _ENOUGH_PIXELS[0]:
        kind = "gaussian"
    found = _measured(patches, kind, reliability * (kind == "auto"))
    quiet = math.inf if patches.between_lines is None else patches.between_lines
    if quiet < found.sigma * (1 if found.spectrum is None else _ALONG_A_LINE):
        found = _measured(patches, "gaussian", 0)
        found = found if found.sigma < quiet else NoiseModel.white(quiet)
    # In a drawing, a few patches look like noise by chance.
    return found.times(ramp(patches.usable / (patches.usable + patches.drawn), 0.1, 0.2))


def _measured(patches: Patches, kind: str, noise_weight: float) -> NoiseModel:
    """White noise, plus the fraction `noise_weight` of the rest of the flattest patches' spectrum.

    For "auto", that fraction is reduced if the patches look like texture.
    """
    found, spectrum, white = _level_and_spectrum(patches, kind)
    unit, identity = found.sigma, np.eye(len(patches.means))
    has_curve = found.level.kind != "gaussian"
    if kind == "auto":
        noise_weight *= spectrum.noise_weight(unit)
        if not noise_weight and found.level.kind == "correlated":  # The curve also fitted texture.
            return _measured(patches, "gaussian", 0)
    covariances = (
        noise_weight * spectrum.without_texture(unit) + (1 - noise_weight) * white * identity
    )
    variance, confidence = _variance(covariances), ramp(spectrum.purity(covariances), *_PURE)
    certainty = 1.0
    if np.abs(np.linalg.eigvalsh(covariances[1:]) / variance - 1).max() < _NEARLY_WHITE:
        # With texture, only the highest ring is reliable, but JPEG attenuates it.
        variance = white + max(variance - white, 0) * ramp(spectrum.plateau, 0.7, 0.9)
    elif spectrum.is_from_camera(unit):
        found = replace(found, spectrum=covariances / variance, has_blotches=True)
        beyond_jpeg = ramp(unit * math.sqrt(variance), *_BEYOND_JPEG)
        confidence *= 1 - ramp(spectrum.kurtosis, *_FIBROUS) * beyond_jpeg / 2
    else:
        freedom = has_curve * (1 - ramp(patches.pixels, _SMALL, 2 * _SMALL))
        certainty = spectrum.certainty(unit, freedom)
        amplitudes = ring_amplitudes(covariances) + 1e-10
        # Leakage lowers the first rings and texture raises them, by about as much.
        gains = np.transpose([leakage(each) for each in amplitudes]) ** (2 * certainty - 1)
        corrected = covariances * gains[:, :, None] * gains[:, None]
        variance = _variance(corrected)
        found = replace(found, spectrum=corrected / variance)
    found = found.times(math.sqrt(variance) if variance > 1e-20 else 0)

    typical = np.median(found.brightnesses)
    is_strong = has_curve and bool(found.level(typical) > (_STRONG * typical) ** 2)
    share = spectrum.share_of_detail(covariances)
    is_uneven = has_curve or (spectrum.skewness < _LIKE_TEXTURE[0] and share < _LIKE_TEXTURE[1])
    may_be_texture = is_uneven and spectrum.fall < _FLAT_SPECTRUM and patches.pixels < _SMALL
    is_unsure = _is_faint_and_uneven(found, spectrum, unit)
    is_doubtful = confidence < _CONFIDENT or certainty < _CERTAIN or may_be_texture or is_unsure
    return replace(
        found,
        confidence=confidence,
        is_doubtful=confidence > 0 and is_doubtful,
        dominates=is_strong or share > _DOMINANT,
    )


def _is_faint_and_uneven(found: NoiseModel, spectrum: NoiseSpectrum, unit: float) -> bool:
    """Whether noise is correlated, small beside the detail, and not the same in all patches."""
    is_correlated = found.spectrum is not None or flatness(spectrum.amplitudes[0]) < _CORRELATED
    if not is_correlated or spectrum.plateau > _UNEVEN[1]:
        return False
    share = spectrum.share_of_detail(spectrum.covariances)
    if found.spectrum is not None and not found.has_blotches and spectrum.plateau > _UNEVEN[0]:
        return share < _FAINT[1]  # As after back-projection.
    if found.has_blotches:  # Its level is extrapolated from the flattest patches.
        return share < _FAINT[1] and unit**2 * _variance(spectrum.covariances) > _VISIBLE**2
    return share < _FAINT[0] and found.sigma > _VISIBLE


def _variance(covariances: np.ndarray) -> float:
    return float(np.einsum("r,rcc->", SHARES, covariances)) / covariances.shape[1] + 1e-30


def _level_and_spectrum(patches: Patches, kind: str) -> tuple[NoiseModel, NoiseSpectrum, float]:
    """The level function; and, in its units, the flattest patches' spectrum and its white part."""
    raw = NoiseSpectrum.of(patches)
    together = raw.is_mostly_grey() and not patches.are_counts
    measured = patches.as_grey() if together else patches
    means, shape, curve = measured.means, np.ones_like(SHARES), None
    if together or kind == "correlated" or (kind == "auto" and raw.noise_weight(1)):
        shape = raw.without_texture()[:, 0, 0] + 1e-20
    if kind != "gaussian":
        levels = Levels.of(measured, shape)
        if kind in ("poisson", "speckle"):
            curve = levels.fit(kind)
        else:
            curve = levels.best_curve(is_white(np.sqrt(shape)), together, raw.skewness)
    if curve is None:
        return NoiseModel.white(1), raw, raw.white_variance()

    # Patches where the curve is too high would look flattest, so cap it at the measured levels.
    variances = np.interp(means, levels.brightnesses, levels.variances, right=np.inf)
    kept = means.mean(0) >= min(levels.brightnesses[0], np.median(means.mean(0)))
    spectrum = NoiseSpectrum.of(
        patches.normalised(np.sqrt(np.minimum(curve(means), variances)), kept)
    )
    white = spectrum.white_variance()
    if is_white(np.sqrt(shape)) and not together:
        # The curve estimates white noise better, apart from the texture that it includes.
        white = max(white / spectrum.amplitudes[0, -1] ** 2, 0.5)
    return NoiseModel(curve, together=together, brightnesses=means.ravel()), spectrum, white


def _sigma_of_thin_image(image: Tensor) -> float:
    """For an image narrower than a patch: from the median second difference along its length."""
    axis = 2 if image.shape[2] > image.shape[3] else 3
    if image.shape[axis] < 3:
        return 0.0
    differences = image.detach().cpu().float().diff(n=2, dim=axis).abs()
    return float(differences.median()) / (0.6745 * math.sqrt(6))
