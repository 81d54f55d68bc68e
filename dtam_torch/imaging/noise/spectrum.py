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

# Patches this much busier than the flattest share, or pixels, may still hold nothing but noise.
_SPREAD, _FLAT_SHARE, _FEWEST_PIXELS = 1.65, 0.02, 300
# In noise, one half of a patch's coefficients never has this many times the other's energy.
_HALF_RATIO = 8
# Texture shows most in the lower rings.
_TELLS_TEXTURE = np.array([0.5, 1, 1, 1, 0.7, 0.4, 0.2]) / 4.8
# A picture's own energy in the last ring, as a share of that in the one before.
_DECAY = 0.45
# The two differ by chance too, by this share over the square root of the pixels.
_CHANCE = 6.0
# Upper rings with this share of the middle ones' amplitude are white.
_WHITE = 0.72
# The evidence for noise that gives no belief, and that which gives full belief.
_EVIDENCE = (1.1, 1.5)
# Likewise for the certainty that none of it is texture.
_CERTAIN = (0.3, 3.3)
# A camera's noise is this much stronger in brightness than in colour, this soft, and this faint.
_MOSTLY_GREY, _SOFT, _CAMERA_LEVEL = 1.5, 0.35, 32 / 255
# It is typical at this quantile of the patches, up to this far above the flattest, unless the
# picture is this sharp.
_TYPICAL, _MOST_HIDDEN, _SHARP = 0.6, 2.2, (1.4, 1.1)
# Beside edges, where it cannot be measured, a camera leaves more noise, and finer noise.
_BESIDE_EDGES = np.array([1.05, 1.05, 1.15, 1.25, 1.45, 1.65, 1.8])


@dataclass(frozen=True)
class NoiseSpectrum:
    """What the flattest patches hold.

    Attributes:
        covariances: between the opponent colours, `(rings, C, C)`.
        energies: those of every patch, `(C, patches, rings)`.
        plateau: how near the flattest patches come to the next flattest. Noise alone gives 1.
        skewness: that of the brightness within them.
        kurtosis: that of their cosines. Lines and fibres, unlike noise, favour a few.
        pixels: how many they stand for.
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
        busyness = ((halves / floor[:, None]) @ _TELLS_TEXTURE).mean(1)
        # An edge through the centre of a patch is antisymmetric, so one half does not see it.
        busyness = np.maximum(busyness, busyness[::-1] / _HALF_RATIO)
        chosen = flattest(busyness, np.clip(_FEWEST_PIXELS / pixels, _FLAT_SHARE, 0.5), _SPREAD)
        total = 0.0
        for flat, members in zip(chosen, HALVES, strict=True):
            kept = coefficients[:, flat].astype(float)
            total += np.einsum("cpf,dpf->cdf", kept, kept) @ members / flat.sum()
        ranked = np.take_along_axis(busyness, busyness[::-1].argsort(1), 1).mean(0)
        flattest_few, middling = (
            ranked[int(start * len(ranked)) : int(end * len(ranked)) + 1].mean() + 1e-20
            for start, end in ((0, 0.08), (0.3, 0.6))
        )
        covariances = np.moveaxis(total / SIZES.sum(0), -1, 0)
        return cls(
            covariances,
            energies,
            float(flattest_few / middling),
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
        """That of the white noise beneath it: noise is level, where texture falls away."""
        before, last = np.square(self.amplitudes[:, -2:]).T
        # In a few patches, the rings also differ by chance.
        fall = (before - last * (1 + _CHANCE / np.sqrt(self.pixels))).clip(min=0)
        texture = fall * _DECAY / (1 - _DECAY)
        variances = (np.minimum(last, (before + last) / 2) - texture).clip(min=0)
        # Cameras and JPEG smooth the colours, which then say nothing of the brightness.
        return float(min(variances[variances >= variances[0] / 2].mean(), variances[0]))

    def belief(self, unit: float) -> float:
        """From 0 to 1: how surely all of this, times `unit`, is noise, beyond its white part."""
        level = 255 * unit * self.amplitudes[0, 2]
        if self.is_from_camera(unit):
            return ramp(self._evidence(unit) + 0.9 * ramp(level, 30, 14), *_EVIDENCE)
        # Faint grain that does not fill the picture is the photograph's own.
        is_foreign = max(ramp(level, 3.5, 7), ramp(self.plateau, 0.45, 0.7))
        return ramp(self._evidence(unit), *_EVIDENCE) * is_foreign

    def certainty(self, unit: float, freedom: float) -> float:
        """From 0 to 1: how surely there is no texture among what is believed to be noise.

        A level function that few pixels pin down gives texture the `freedom`, up to 1, to pass.
        """
        crevices, fibres = max(-self.skewness, 0), max(self.kurtosis - 3, 0)
        return ramp(self._evidence(unit) - 6 * crevices - 0.5 * fibres - 1.3 * freedom, *_CERTAIN)

    def _evidence(self, unit: float) -> float:
        """Texture keeps to one steepness, is grey, has crevices and varies from place to place.

        Noise is level at first and then bends down, has colour, is as often above its mean as
        below, and is the same everywhere. Each counts in units of steepness.
        """
        brightness, *colours = self.amplitudes
        if colours and is_white(brightness):
            # White noise may still differ between the channels.
            variances = np.linalg.eigvalsh(self.covariances[4:].mean(0))
            return _EVIDENCE[1] * ramp(variances[-1] / (variances[0] + 1e-20), 1, 3)
        steepness = _steepness(brightness)
        bend = (steepness - np.minimum.accumulate(steepness)).max()
        level_at_first = 0.8 - max(steepness[:3].min(), 0)
        colour = 0.0
        if colours and not is_white(weaker := np.minimum(*colours)):
            is_visible = ramp(255 * unit * weaker[1], 3, 7)
            is_level_too = ramp(_steepness(weaker)[0], 1.2, 0.8) * is_visible
            colour = 1.5 * weaker[2] / brightness[2] + is_level_too
        # Photons are skewed towards the bright, but less than spots are.
        lopsided = 1.5 * max(-self.skewness, self.skewness - 1.2, 0)
        return bend + level_at_first + colour - lopsided + 0.3 * ramp(self.plateau, 0.8, 0.95)

    def purity(self, covariances: np.ndarray) -> float:
        """How much of the flattest patches noise with these `covariances` explains, at best."""
        noise = np.einsum("rcc->cr", covariances)
        return float((np.minimum(noise / self.amplitudes**2, 1) @ SHARES).max())

    def share_of_detail(self, covariances: np.ndarray) -> float:
        """How much of all patches it explains, at the middle frequencies."""
        return float(np.mean(covariances[1:3, 0, 0] / (self.energies[0, :, 1:3].mean(0) + 1e-30)))

    def is_mostly_grey(self) -> bool:
        """Whether the channels' noise is mostly the same draw, as after demosaicing or JPEG."""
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
        """The covariances, less the rise towards the lowest frequencies that texture adds."""
        if self.is_from_camera(unit):
            return np.square(self._in_typical_patches(unit).T[..., None]) * np.eye(3)
        brightness, *colours = self.amplitudes
        # Colours are smoothed into blotches, whose spectrum goes on rising.
        levelled = [_levelled(brightness, 2, 1), *(_levelled(colour, 2, 0) for colour in colours)]
        kept = (levelled / self.amplitudes).T
        return self.covariances * kept[:, :, None] * kept[:, None]

    def _in_typical_patches(self, unit: float) -> np.ndarray:
        """A camera's amplitudes, which it hides in the flattest areas by smoothing them most."""
        flat, typical = self.amplitudes, np.sqrt(np.quantile(self.energies, _TYPICAL, axis=1))
        # A lens leaves little but noise in colours and upper rings, unless the picture was shrunk.
        relative = self.energies[0].mean(0) / flat[0] ** 2
        softness = ramp(np.sqrt(relative[5] / relative[3]), *_SHARP)
        # Stronger noise is smoothed less, or it would not be so strong.
        softness *= ramp(unit * flat[0, 2], _CAMERA_LEVEL, _CAMERA_LEVEL / 2)
        hidden = (typical[0] / flat[0])[3:6].min().clip(1, _MOST_HIDDEN)
        brightness = _levelled(flat[0], 4, 0.5) * hidden**softness
        colours = np.maximum(flat[1:], softness * np.minimum(typical[1:], brightness))
        return _BESIDE_EDGES**softness * np.vstack([brightness, colours])


def _steepness(amplitudes: np.ndarray) -> np.ndarray:
    return -np.diff(np.log(amplitudes)) / np.diff(np.log(FREQUENCIES))


def _levelled(amplitudes: np.ndarray, rings: int, rounding: float) -> np.ndarray:
    """Below its steepest part, the logarithm of a noise spectrum only grows more level.

    The slopes of so many of the lowest `rings` are held to those above them, times this power of
    the frequency, `rounding`, which is 1 for a Gaussian blur.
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


def is_white(amplitudes: np.ndarray) -> bool:
    return amplitudes[-2:].mean() > _WHITE * amplitudes[2:4].mean()
