"""The spectrum of noise, and whether it can be told from a picture's own texture."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..colour import to_opponent
from .flat_patches import FREQUENCIES, Rings, flattest

PATCH_SIZE, MOST_PATCHES = 16, 4000
# Patches this much busier than the flattest few may still hold nothing but noise.
_FLAT_SHARE, _SPREAD = 0.04, 1.5
# Texture shows most in the lower rings.
_TELLS_TEXTURE = np.array([1, 1, 1, 1, 0.5, 0.2, 0.1]) / 4.8
# Steepness is the fall of log amplitude with log frequency. Texture keeps to one steepness, near
# 1. Noise is level at first, and then bends down.
_LEVEL, _BEND, _BEND_IN_COLOUR = 0.27, 1.0, 0.55
# In a picture of this many pixels, texture bends by another 1 through chance alone.
_SMALL = 90**2
# Clean photographs have grain of their own, up to these amplitudes in the third ring.
_GRAIN, _GRAIN_IN_COLOUR = 7.5 / 255, 4.7 / 255
# Noise is everywhere: no patch is this much flatter than the rest of the flat ones.
_TOO_FLAT, _TOO_FLAT_IN_COLOUR = 0.25, 0.15
_COLOUR, _MOSTLY_GREY, _SOFT = 0.22, 1.5, 0.35
_MOST_HIDDEN, _TRUST_IN_TYPICAL, _SHARP = 1.8, 0.95, (1.05, 1.3)
_ALIKE = 1.35
_SKEWED = 0.35
_WHITE, _UNEQUAL_CHANNELS = 0.72, 2.6


@dataclass(frozen=True)
class Spectrum:
    """What the flattest patches hold.

    Attributes:
        covariances: between the opponent colours, `(rings, C, C)`.
        least: the energy of the flattest hundredth of the patches, relative to `covariances`.
        skewness: that of the brightness within a patch. Noise has none; ink and crevices do.
        energies: those of the brightness in every patch, likewise relative, `(patches, rings)`.
    """

    covariances: np.ndarray
    least: float
    skewness: float
    energies: np.ndarray

    @classmethod
    def of(cls, patches: Tensor) -> "Spectrum":
        """The spectrum in `patches (C, count, size, size)`."""
        rings = Rings.of(to_opponent(patches.flatten(2)[None])[0].view_as(patches))
        energies = rings.energies()
        floor = np.quantile(energies.mean(0), 0.2, axis=1)
        for _ in range(2):
            floor = floor + 1e-3 * floor[0] + 1e-20
            busyness = ((energies / floor[:, None]) @ _TELLS_TEXTURE).mean(1)
            flat = busyness <= _SPREAD * np.quantile(busyness, _FLAT_SHARE)
            covariances = rings.covariances(flattest(busyness, int(flat.sum()) // 2))
            floor = np.einsum("rcc->cr", covariances)
        relative = energies.mean(0)[0] / (floor[0] + 1e-20)
        least = np.quantile(relative @ _TELLS_TEXTURE, 0.01)
        values = patches.mean(0).flatten(1).numpy()[flat.any(0)]
        values = values - values.mean(1, keepdims=True)
        skewness = (values * values * values).mean(1) / (values.var(1) + 1e-20) ** 1.5
        return cls(covariances, float(least), float(np.median(skewness)), relative)

    @property
    def amplitudes(self) -> np.ndarray:
        """`(C, rings)`."""
        return np.sqrt(np.einsum("rcc->cr", self.covariances)) + 1e-10

    def is_correlated_noise(self, pixels: int, unit: float = 1.0) -> bool:
        """Whether this, times `unit`, is more than grain and is neither white nor texture."""
        brightness = self.amplitudes[0]
        in_colour = len(self.amplitudes) > 1
        strong = unit * brightness[2] > (_GRAIN_IN_COLOUR if in_colour else _GRAIN)
        if in_colour and self._has_colour_noise(unit):
            return True
        # A camera's noise has colour, and texture has little.
        has_colour = in_colour and self.amplitudes[1:, 0].mean() > _COLOUR * brightness[0]
        if not strong or abs(self.skewness) > _SKEWED:
            return False
        if self.least < (_TOO_FLAT_IN_COLOUR if has_colour else _TOO_FLAT):
            return False
        steepness = _steepness(brightness)
        if _is_white(brightness):
            variances = np.linalg.eigvalsh(self.covariances[3:].mean(0))
            return variances[-1] > _UNEQUAL_CHANNELS * variances[0]
        bend = (steepness - np.minimum.accumulate(steepness)).max() - min(_SMALL / pixels, 1)
        is_level_at_first = steepness[:3].min() < _LEVEL
        return (is_level_at_first and bend > 0) or bend > (_BEND_IN_COLOUR if has_colour else _BEND)

    def _has_colour_noise(self, unit: float) -> bool:
        """Strong, smoothed and alike in both colours, which shows even where there is texture."""
        weaker, stronger = np.sort(self.amplitudes[1:], 0)
        steepness = _steepness(weaker)
        is_bent = steepness[0] < _BEND < steepness.max() - _BEND
        return is_bent and unit * weaker[1] > max(_GRAIN, unit * stronger[1] / _ALIKE)

    def is_mostly_grey(self) -> bool:
        """Whether the channels' noise is mostly the same draw, as after demosaicing or JPEG."""
        brightness, *colours = self.amplitudes[:, 3:6].mean(1)
        return bool(colours) and bool(brightness > _MOSTLY_GREY * max(colours))

    def is_from_camera(self) -> bool:
        """Whether the noise is mostly grey, and has been smoothed as a camera smooths it."""
        return self.is_mostly_grey() and self.amplitudes[0, 5] < _SOFT * self.amplitudes[0, 1]

    def hidden_by_camera(self) -> float:
        """The typical level over that of the flattest areas, which a camera smooths most."""
        if not self.is_from_camera():
            return 1.0
        # A lens leaves little in the upper rings but noise, unless the picture was made smaller.
        typical = np.sqrt(np.median(self.energies, 0)[3:6].min()).clip(1, _MOST_HIDDEN)
        sharpness = np.sqrt(self.energies[:, 5].mean() / self.energies[:, 3].mean())
        return float(typical ** np.interp(sharpness, _SHARP, (_TRUST_IN_TYPICAL, 0)))

    def without_texture(self) -> np.ndarray:
        """The covariances, less the rise towards the lowest frequencies that texture adds."""
        brightness, *colours = self.amplitudes
        levelled = _levelled(brightness, 4 if self.is_from_camera() else 2, 1)
        # Colours are smoothed into blotches, whose spectrum goes on rising.
        kept = ([levelled, *(_levelled(colour, 2, 0) for colour in colours)] / self.amplitudes).T
        return self.covariances * kept[:, :, None] * kept[:, None]


def _steepness(amplitudes: np.ndarray) -> np.ndarray:
    return -np.diff(np.log(amplitudes)) / np.diff(np.log(FREQUENCIES))


def _levelled(amplitudes: np.ndarray, rings: int, rounding: int) -> np.ndarray:
    """Below its steepest part, the logarithm of a noise spectrum only grows more level.

    The slopes of so many of the lowest `rings` are held to those above them, times this power of
    the frequency, `rounding`, which is 1 for a Gaussian blur.
    """
    if _is_white(amplitudes):
        return np.minimum(amplitudes, np.median(amplitudes[3:]))
    slopes = -np.diff(np.log(amplitudes)) / np.diff(FREQUENCIES)
    pace = FREQUENCIES[1:] ** rounding
    for ring in reversed(range(min(rings, 1 + int(_steepness(amplitudes)[1:].argmax())))):
        above = (slopes / pace)[ring + 1 : ring + 4].max(initial=0)
        slopes[ring] = min(slopes[ring], pace[ring] * above)
    rises = np.cumsum((slopes * np.diff(FREQUENCIES))[::-1])[::-1]
    return amplitudes[-1] * np.exp(np.append(rises, 0))


def _is_white(amplitudes: np.ndarray) -> bool:
    return amplitudes[-2:].mean() > _WHITE * amplitudes[2:4].mean()
