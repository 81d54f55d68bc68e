"""The power spectrum of the flattest patches, and how much of it is noise rather than texture."""

from dataclasses import dataclass

import numpy as np
import torch

from ..colour import to_opponent
from .flat_patches import (
    FREQUENCIES,
    HALVES,
    SHARES,
    SIZES,
    Patches,
    flattest,
    kurtosis,
    ramp,
    ring_amplitudes,
    ring_energies,
)

# Patches with up to this multiple of the activity of the flattest fraction, or pixels, are flat.
_SPREAD, _FLAT_SHARE, _MIN_PIXELS = 1.65, 0.02, 300
# In noise, one half of a patch's coefficients never has this many times the other's energy.
_HALF_RATIO = 8
# Texture shows most in the lower rings.
_TEXTURE_WEIGHTS = np.array([0.5, 1, 1, 1, 0.7, 0.4, 0.2]) / 4.8
# An image's own energy in the last ring, as a fraction of that in the one before.
_DECAY = 0.45
# The two differ by chance too, by this value over the square root of the pixels.
_CHANCE = 6.0
# Upper rings with this fraction of the middle ones' amplitude are white.
_WHITE = 0.72
# The range of evidence over which `noise_weight` goes from 0 to 1.
_EVIDENCE = (1.1, 1.5)
# The same for `certainty`.
_CERTAIN = (0.3, 3.3)
# Camera noise: its ratio of luminance to colour, its spectral decay, and its maximum level.
_MOSTLY_GREY, _SOFT, _CAMERA_LEVEL = 1.5, 0.35, 32 / 255
# It is measured at this quantile of the patches, at most this many times the flattest ones' level,
# unless the image is this sharp.
_TYPICAL, _MAX_HIDDEN, _SHARP = 0.6, 2.2, (1.4, 1.1)
# Beside edges, where it cannot be measured, a camera leaves more noise, and finer noise.
_BESIDE_EDGES = np.array([1.05, 1.05, 1.15, 1.25, 1.45, 1.65, 1.8])


@dataclass(frozen=True)
class NoiseSpectrum:
    """The statistics of the flattest patches.

    Attributes:
        covariances: between the opponent colours, `(rings, C, C)`.
        energies: those of every patch, `(C, patches, rings)`.
        plateau: how near the flattest patches come to the next flattest. Noise alone gives 1.
        skewness: that of the brightness within them.
        kurtosis: that of their cosines. Lines and fibres, unlike noise, favour a few.
        pixels: the number of image pixels that they represent.
    """

    covariances: np.ndarray
    energies: np.ndarray
    plateau: float
    skewness: float
    kurtosis: float
    pixels: float

    @classmethod
    def of(cls, patches: Patches) -> "NoiseSpectrum":
        pixels, channels = patches.pixels, torch.from_numpy(patches.coefficients).float()
        coefficients = to_opponent(channels[None])[0].numpy()
        halves = ring_energies(coefficients)
        energies = halves.mean(0)
        floor = np.quantile(energies, 0.2, axis=1)
        floor = floor + 0.02 * floor[0] + 1e-20
        activity = ((halves / floor[:, None]) @ _TEXTURE_WEIGHTS).mean(1)
        # An edge through the centre of a patch is antisymmetric, so one half does not see it.
        activity = np.maximum(activity, activity[::-1] / _HALF_RATIO)
        chosen = flattest(activity, np.clip(_MIN_PIXELS / pixels, _FLAT_SHARE, 0.5), _SPREAD)
        total = 0.0
        for flat, members in zip(chosen, HALVES, strict=True):
            kept = coefficients[:, flat].astype(float)
            total += np.einsum("cpf,dpf->cdf", kept, kept) @ members / flat.sum()
        ranked = np.take_along_axis(activity, activity[::-1].argsort(1), 1).mean(0)
        flattest_few, middle = (
            ranked[int(start * len(ranked)) : int(end * len(ranked)) + 1].mean() + 1e-20
            for start, end in ((0, 0.08), (0.3, 0.6))
        )
        covariances = np.moveaxis(total / SIZES.sum(0), -1, 0)
        return cls(
            covariances,
            energies,
            float(flattest_few / middle),
            float(np.median(patches.skewness[chosen.any(0)])),
            kurtosis(coefficients[0, chosen.any(0)], np.sqrt(covariances[:, 0, 0]) + 1e-10),
            float(chosen.mean()) * pixels,
        )

    @property
    def amplitudes(self) -> np.ndarray:
        """`(C, rings)`."""
        return ring_amplitudes(self.covariances) + 1e-10

    @property
    def fall(self) -> float:
        """The brightness's amplitude in the last ring, over that two rings below."""
        return float(self.amplitudes[0, -1] / self.amplitudes[0, -3])

    def white_variance(self) -> float:
        """The variance of the white component: noise is flat, while texture decays."""
        before, last = np.square(self.amplitudes[:, -2:]).T
        # In a few patches, the rings also differ by chance.
        fall = (before - last * (1 + _CHANCE / np.sqrt(self.pixels))).clip(min=0)
        texture = fall * _DECAY / (1 - _DECAY)
        variances = (np.minimum(last, (before + last) / 2) - texture).clip(min=0)
        # Cameras and JPEG smooth the colours, which then say nothing of the brightness.
        return float(min(variances[variances >= variances[0] / 2].mean(), variances[0]))

    def noise_weight(self, unit: float) -> float:
        """From 0 to 1: the weight of the non-white part as noise, with amplitudes times `unit`."""
        level = 255 * unit * self.amplitudes[0, 2]
        if self.is_from_camera(unit):
            return ramp(self._evidence(unit) + 0.9 * ramp(level, 30, 14), *_EVIDENCE)
        # Faint grain that does not fill the image is part of the photograph.
        is_added = max(ramp(level, 3.5, 7), ramp(self.plateau, 0.45, 0.7))
        return ramp(self._evidence(unit), *_EVIDENCE) * is_added

    def certainty(self, unit: float, freedom: float) -> float:
        """From 0 to 1: the certainty that the estimated noise includes no texture.

        `freedom`, up to 1, lowers it when a level function is fitted to few pixels.
        """
        dark_lines, fibres = max(-self.skewness, 0), max(self.kurtosis - 3, 0)
        return ramp(self._evidence(unit) - 6 * dark_lines - 0.5 * fibres - 1.3 * freedom, *_CERTAIN)

    def _evidence(self, unit: float) -> float:
        """The evidence for noise over texture, in units of spectral slope.

        Texture has a constant slope, is grey and skewed, and varies across the image. Noise has a
        spectrum that is flat and then falls, has colour, is symmetric, and is stationary.
        """
        brightness, *colours = self.amplitudes
        if colours and is_white(brightness):
            # White noise may still differ between the channels.
            variances = np.linalg.eigvalsh(self.covariances[4:].mean(0))
            return _EVIDENCE[1] * ramp(variances[-1] / (variances[0] + 1e-20), 1, 3)
        steepness = _steepness(brightness)
        bend = (steepness - np.minimum.accumulate(steepness)).max()
        flat_start = 0.8 - max(steepness[:3].min(), 0)
        colour = 0.0
        if colours and not is_white(weaker := np.minimum(*colours)):
            is_visible = ramp(255 * unit * weaker[1], 3, 7)
            is_flat_too = ramp(_steepness(weaker)[0], 1.2, 0.8) * is_visible
            colour = 1.5 * weaker[2] / brightness[2] + is_flat_too
        # Photon noise has positive skew, but less than bright spots have.
        skew = 1.5 * max(-self.skewness, self.skewness - 1.2, 0)
        return bend + flat_start + colour - skew + 0.3 * ramp(self.plateau, 0.8, 0.95)

    def purity(self, covariances: np.ndarray) -> float:
        """How much of the flattest patches noise with these `covariances` explains, at best."""
        noise = np.einsum("rcc->cr", covariances)
        return float((np.minimum(noise / self.amplitudes**2, 1) @ SHARES).max())

    def share_of_detail(self, covariances: np.ndarray) -> float:
        """How much of all patches it explains, at the middle frequencies."""
        return float(np.mean(covariances[1:3, 0, 0] / (self.energies[0, :, 1:3].mean(0) + 1e-30)))

    def is_mostly_grey(self) -> bool:
        """Whether the noise is mostly the same in all channels, as after demosaicing or JPEG."""
        if len(self.energies) == 1:
            return False
        # Texture is grey too, so it must hold both in the flattest patches and in most others.
        flat, each = self.amplitudes[:, 3:6].mean(1), np.sqrt(self.energies[..., 3:6]).mean(2)
        return all(np.mean(x[0] > _MOSTLY_GREY * x[1:].max(0)) > 0.6 for x in (flat, each))

    def is_from_camera(self, unit: float) -> bool:
        """Whether the noise, times `unit`, is as grey, as soft and as faint as a camera's."""
        brightness = self.amplitudes[0]
        is_soft = brightness[5] < _SOFT * brightness[1]
        is_faint = unit * brightness[2] < _CAMERA_LEVEL
        return bool(is_soft and is_faint and self.is_mostly_grey())

    def without_texture(self, unit: float = 1.0) -> np.ndarray:
        """The covariances, without the rise towards the lowest frequencies that texture adds."""
        if self.is_from_camera(unit):
            return np.square(self._in_typical_patches(unit).T[..., None]) * np.eye(3)
        brightness, *colours = self.amplitudes
        # Colours are smoothed into blotches, whose spectrum goes on rising.
        flattened = [
            _flattened(brightness, 2, 1),
            *(_flattened(colour, 2, 0) for colour in colours),
        ]
        kept = (flattened / self.amplitudes).T
        return self.covariances * kept[:, :, None] * kept[:, None]

    def _in_typical_patches(self, unit: float) -> np.ndarray:
        """The amplitudes of camera noise in typical patches. Cameras smooth flat areas most."""
        flat, typical = self.amplitudes, np.sqrt(np.quantile(self.energies, _TYPICAL, axis=1))
        # A lens leaves little but noise in colours and upper rings, unless the image was shrunk.
        relative = self.energies[0].mean(0) / flat[0] ** 2
        softness = ramp(np.sqrt(relative[5] / relative[3]), *_SHARP)
        # Stronger noise is smoothed less, or it would not be so strong.
        softness *= ramp(unit * flat[0, 2], _CAMERA_LEVEL, _CAMERA_LEVEL / 2)
        hidden = (typical[0] / flat[0])[3:6].min().clip(1, _MAX_HIDDEN)
        brightness = _flattened(flat[0], 4, 0.5) * hidden**softness
        colours = np.maximum(flat[1:], softness * np.minimum(typical[1:], brightness))
        return _BESIDE_EDGES**softness * np.vstack([brightness, colours])


def _steepness(amplitudes: np.ndarray) -> np.ndarray:
    return -np.diff(np.log(amplitudes)) / np.diff(np.log(FREQUENCIES))


def _flattened(amplitudes: np.ndarray, rings: int, rounding: float) -> np.ndarray:
    """Below its steepest part, the logarithm of a noise spectrum must become flatter.

    The slopes of the lowest `rings` are limited by those above them, times the frequency to the
    power `rounding`, which is 1 for a Gaussian blur.
    """
    if is_white(amplitudes):
        return np.minimum(amplitudes, np.median(amplitudes[3:]))
    slopes = -np.diff(np.log(amplitudes)) / np.diff(FREQUENCIES)
    pace = FREQUENCIES[1:] ** rounding
    for ring in reversed(range(min(rings, 1 + int(_steepness(amplitudes)[1:].argmax())))):
        above = (slopes / pace)[ring + 1 : ring + 4].max(initial=0)
        slopes[ring] = min(slopes[ring], pace[ring] * above)
    rises = np.cumsum((slopes * np.diff(FREQUENCIES))[::-1])[::-1]
    return amplitudes[-1] * np.exp(np.append(rises, 0))


def flatness(amplitudes: np.ndarray) -> float:
    """The amplitude of the upper rings, relative to that of the middle ones."""
    return amplitudes[-2:].mean() / (amplitudes[2:4].mean() + 1e-30)


def is_white(amplitudes: np.ndarray) -> bool:
    return flatness(amplitudes) > _WHITE
