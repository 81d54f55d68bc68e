"""One model of all noise but impulses: a level at each brightness, and a spectrum."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from . import level, spectrum
from .flat_patches import SHARES, sample_values, telling_patches
from .gaussian import estimate_sigma
from .level import Levels
from .spectrum import Spectrum
from .stabilising import BRIGHTNESSES, Stabiliser

_FEWEST_PATCHES, _FEWEST_PIXELS = 100, 64**2
# Noise grows with brightness if it does so by this factor, to this level, and a curve shows it.
_GROWTH, _CLEAR_LEVEL, _MISFIT, _BETTER_FIT = 1.4, 8 / 255, 0.33, 0.6
# Correlated noise is measured among more texture.
_ONCE_CORRELATED = 1.3
_FAINTEST_SHARE = 0.1
# A camera's noise peaks in the middle tones, so less proof is asked of it.
_CAMERA_BETTER_FIT = 0.85


@dataclass(frozen=True)
class Grain:
    """Noise that is in every pixel.

    Attributes:
        kind: "gaussian", "poisson", "speckle" or "correlated".
        sigma: its root mean square over the picture.
        variances: relative to `sigma²`, at each of `BRIGHTNESSES`; None if it is of one level.
        covariances: relative to the variance, as in `Spectrum`; None if it is white.
        extremes: its least and greatest level in the picture, relative to `sigma`, if they differ.
        together: whether the channels' noise is mostly the same draw.
    """

    kind: str
    sigma: float
    variances: np.ndarray | None = None
    covariances: np.ndarray | None = None
    extremes: tuple[float, float] | None = None
    together: bool = False

    def stabiliser(self) -> Stabiliser | None:
        """What evens out its level, if that changes."""
        if self.variances is None:
            return None
        return Stabiliser(self.sigma**2 * self.variances, self.together)


def estimate_grain(picture: Tensor, kind: str) -> Grain:
    """The noise in `picture (1, C, H, W)`, of the `kind` given, or of any for "auto"."""
    found = None if kind == "gaussian" else _beyond_white(picture, kind)
    return found or Grain("gaussian", estimate_sigma(picture))


def _beyond_white(picture: Tensor, kind: str) -> Grain | None:
    """None if the noise may as well be white and of one level, or there is too little to go on."""
    pixels = picture[0, 0].numel()
    if min(picture.shape[2:]) < spectrum.PATCH_SIZE or (kind == "auto" and pixels < _FEWEST_PIXELS):
        return None
    large = telling_patches(picture, spectrum.PATCH_SIZE, spectrum.MOST_PATCHES)
    small = telling_patches(picture, level.PATCH_SIZE, level.MOST_PATCHES)
    if min(large.shape[1], small.shape[1]) < _FEWEST_PATCHES:
        return None
    raw = Spectrum.of(large)
    correlated = kind == "correlated" or (kind == "auto" and raw.is_correlated_noise(pixels))
    shape = raw.without_texture()[:, 0, 0] + 1e-20 if correlated else np.ones_like(SHARES)
    levels = Levels.of(small.flatten(0, 1), shape)
    if kind in ("poisson", "speckle"):
        return _following(levels, kind, picture)

    grain = _likeliest_level(levels, picture, correlated, together=False)
    found = _evened(raw, large, grain)
    may_be_white = kind == "auto" and grain.kind in ("poisson", "speckle")
    # The flattest patches are the darkest, so channels can only be compared once they are evened.
    if found.is_mostly_grey() or (raw.is_from_camera() and correlated):
        levels = Levels.of(small.mean(0), shape)
        grain = _likeliest_level(levels, picture, correlated, together=True)
        found = _evened(raw, large, grain)
    elif may_be_white and not found.is_correlated_noise(pixels, grain.sigma):
        return grain
    if grain.kind == "gaussian":
        return None
    covariances = found.without_texture()
    variance = np.einsum("r,rcc->", SHARES, covariances) / covariances.shape[1] + 1e-20
    sigma = grain.sigma * float(np.sqrt(variance)) * raw.hidden_by_camera()
    return replace(grain, kind="correlated", sigma=sigma, covariances=covariances / variance)


def _likeliest_level(levels: Levels, picture: Tensor, correlated: bool, together: bool) -> Grain:
    """Noise of the simplest level that fits. One that is even has a `sigma` of 1."""
    kind = _growing_kind(levels, lenience=_ONCE_CORRELATED if correlated else 1.0)
    if not kind and correlated:
        needed = _CAMERA_BETTER_FIT if together else _BETTER_FIT / 2
        if levels.fit("correlated").misfit < needed * levels.fit("gaussian").misfit:
            kind = "correlated"
    if not kind:
        return Grain("correlated" if correlated else "gaussian", 1.0, together=together)
    return replace(_following(levels, kind, picture), together=together)


def _evened(raw: Spectrum, patches: Tensor, grain: Grain) -> Spectrum:
    """The spectrum of `patches` once the level of `grain` is evened out; before, it is `raw`."""
    stabiliser = grain.stabiliser()
    if stabiliser is None:
        return raw
    return Spectrum.of(stabiliser.stabilised(patches.transpose(0, 1)).transpose(0, 1))


def _growing_kind(levels: Levels, lenience: float) -> str | None:
    """Photon noise or speckle, if the noise clearly grows with brightness as that kind does."""
    curves = {kind: levels.fit(kind) for kind in ("poisson", "speckle")}
    kind = min(curves, key=lambda kind: curves[kind].misfit)
    dark, bright = np.sqrt(curves[kind](levels.brightnesses[[0, -1]]).clip(min=0))
    # Texture can mimic a faint curve, which must therefore fit more closely.
    allowed = _MISFIT * min(bright / _CLEAR_LEVEL, 1) ** 2
    allowed = min(allowed, _BETTER_FIT * levels.fit("gaussian").misfit)
    return kind if bright > _GROWTH * dark and curves[kind].misfit < lenience * allowed else None


def _following(levels: Levels, kind: str, picture: Tensor) -> Grain:
    """White noise whose variance follows the curve of this `kind` through the `levels`."""
    # Only the physical kinds say anything of brightnesses that were not measured.
    ends = levels.brightnesses[[0, -1]] if kind == "correlated" else (0, 1)
    variances = levels.fit(kind)(BRIGHTNESSES.clip(*ends))
    variances = variances.clip(min=_FAINTEST_SHARE * levels.variances.min())
    present = np.interp(sample_values(picture), BRIGHTNESSES, variances)
    mean = float(present.mean())
    least, greatest = np.sqrt(np.quantile(present, (0.01, 0.99)) / mean).tolist()
    return Grain(kind, mean**0.5, variances / mean, extremes=(least, greatest))
