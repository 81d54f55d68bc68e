"""The noise level function: how the variance of noise changes with brightness."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .flat_patches import SIZES, Patches, flattest, ramp, ring_energies

_MAX_BINS, _MIN_BIN_SIZE = 12, 12
# In a bin, patches with up to this multiple of the activity at this quantile count as flat.
_FLAT_SHARE, _SPREAD = 0.2, 1.5
# A ring's energy varies this much by chance. Rings below this fraction of the peak are ignored.
_CHANCE, _FAINT_RING = 1.15, 0.05
# Over this range of the middle rings' energy, a bin's variance goes from texture to noise.
_PURE = (0.45, 0.8)
# The powers of brightness that the variance of each kind of noise is made of.
_POWERS = {"gaussian": [0], "poisson": [0, 1], "speckle": [0, 2], "correlated": [0, 1, 2]}
# Texture only adds energy, so a bin above the curve counts for less than one below it.
_SCATTER_ABOVE, _SCATTER_BELOW = 0.15, 0.4
# No curve falls below this fraction of the smallest variance that was measured.
_FLOOR = 0.25
# Signal-dependent noise grows by this factor, reaches this level, and fits a curve this closely.
_GROWTH, _CLEAR_LEVEL, _MISFIT = 1.4, 8 / 255, 0.33
# Where a few bright targets set the range, that level is this fraction of the rest's brightness.
_CLEAR_SHARE = 0.15
_BETTER_FIT, _CAMERA_BETTER_FIT = 0.6, 0.85
# Correlated noise is measured among more texture.
_LENIENCE = 1.4
# Signal-dependent noise has positive skew. Over this range of skewness a looser fit is accepted, as
# is needed when the bright parts are small spots.
_SKEWED, _SKEWED_MISFIT = (0.4, 0.8), 0.6


@dataclass(frozen=True)
class LevelFunction:
    """`variance = a + b x + c x²`, constant beyond its `ends` and at least `floor`.

    `misfit` is its mean logarithmic distance from the measurements.
    """

    kind: str
    coefficients: np.ndarray
    ends: tuple[float, float] = (0.0, 0.0)
    floor: float = 0.0
    misfit: float = 0.0

    def __call__(self, brightness: np.ndarray) -> np.ndarray:
        return polyval(brightness.clip(*self.ends), self.coefficients).clip(min=self.floor)

    def given(self, noisy: np.ndarray) -> np.ndarray:
        """The variance given noisy values, corrected for the bias of their squares."""
        return self(noisy) / (1 + max(self.coefficients[2], 0))

    def gain(self, brightness: np.ndarray) -> np.ndarray:
        """The slope, which for photons is the brightness of one."""
        return polyval(brightness.clip(*self.ends), polyder(self.coefficients))

    def at_black_and_white(self) -> tuple[float, float]:
        """The standard deviations at 0 and 1. Photon noise is 0 at black, so it is not clipped."""
        black, white = np.sqrt(polyval([0, 1], self.coefficients).clip(min=1e-12)).tolist()
        return black, white

    def times(self, factor: float) -> "LevelFunction":
        return replace(self, coefficients=factor * self.coefficients, floor=factor * self.floor)


@dataclass(frozen=True)
class Levels:
    """The `variances` of the flattest patches at several `brightnesses`.

    `squares` are the mean squares of the image there, and `purities` say, from 0 to 1, how surely
    each variance is noise alone. `counts` are those of the patches that were measured, and
    `darkest` is the brightness of the darkest patches.
    """

    brightnesses: np.ndarray
    variances: np.ndarray
    squares: np.ndarray
    purities: np.ndarray
    counts: np.ndarray
    darkest: float

    @classmethod
    def of(cls, patches: Patches, spectrum: np.ndarray) -> "Levels":
        """From `patches`, whose noise has about this `spectrum (rings,)`."""
        means, spreads = patches.means.ravel(), patches.variances.ravel()
        spectrum = spectrum / np.average(spectrum, weights=SIZES.sum(0))
        energies = ring_energies(np.concatenate(patches.coefficients)) / spectrum
        # Measure where there is much noise and little else.
        typical = energies.mean((0, 1)) + 1e-20
        weights = SIZES * spectrum * (typical.min() / typical) ** 2
        measured = np.einsum("hpr,hr->hp", energies, weights / weights.sum(1, keepdims=True))
        activity = np.einsum("hpr,hr->hp", energies, SIZES * spectrum)
        reliable = (spectrum > _FAINT_RING * spectrum.max()) & (SIZES.sum(0) > SIZES.sum() / 12)
        reliable[2] |= not reliable.any()
        found = []
        for members in _bins(means):
            chosen = flattest(activity[:, members], _FLAT_SHARE, _SPREAD)
            # Noise is in every ring, so any excess over the weakest ring is texture.
            rings = energies[:, members][chosen].mean(0)
            variance = min(measured[:, members][chosen].mean(), _CHANCE * rings[reliable].min())
            purity = ramp(variance / (rings[3:5].mean() + 1e-20), *_PURE)
            flat = members[chosen.any(0)]
            mean, detail = means[flat].mean(), max(spreads[flat].mean() - variance, 0)
            found.append((mean, variance + 1e-20, mean**2 + detail, purity, len(flat)))
        brightnesses, variances, squares, purities, counts = np.array(found, float).T
        darkest = float(np.quantile(means, 0.01))
        return cls(brightnesses, variances, squares, purities, counts, darkest)

    def fit(self, kind: str) -> LevelFunction:
        """The curve of this kind of noise that lies along the lower edge of the measurements."""
        powers = _POWERS[kind][: len(self.variances)]
        terms = np.c_[np.ones_like(self.squares), self.brightnesses, self.squares][:, powers]
        floor = _FLOOR * self.variances.min()
        fitted, robustness = self.variances, np.ones_like(self.variances)
        for _ in range(12):
            weights = np.sqrt(robustness * np.sqrt(self.counts) / (fitted * self.variances))
            solution = np.linalg.lstsq(terms * weights[:, None], self.variances * weights, None)[0]
            fitted = (terms @ solution).clip(min=floor)
            excess = np.log(self.variances / fitted)
            robustness = 1 / (
                1 + (excess / np.where(excess > 0, _SCATTER_ABOVE, _SCATTER_BELOW)) ** 2
            )
        coefficients = np.zeros(3)
        coefficients[powers] = solution
        # Only the physical models extrapolate to brightnesses that were not measured.
        ends = self.brightnesses[[0, -1]] if kind == "correlated" else (self.darkest, np.inf)
        # Bins that may be texture do not count against a constant level.
        misses = np.abs(excess).clip(max=0.7)
        if kind == "gaussian":
            misses *= np.where(excess > 0, self.purities, 1)
        return LevelFunction(kind, coefficients, (ends[0], ends[1]), floor, float(misses.mean()))

    def best_curve(
        self, is_white: bool, from_camera: bool, skewness: float
    ) -> LevelFunction | None:
        """The curve that the measurements show, or None if one level explains them.

        `skewness` is that of the flattest patches.
        """
        even = self.fit("gaussian").misfit
        curve = min(map(self.fit, ("poisson", "speckle")), key=lambda curve: curve.misfit)
        dark, bright = np.sqrt(curve(self.brightnesses[[0, -1]]))
        # Texture can mimic a faint curve, which must therefore fit more closely.
        clarity = bright / min(_CLEAR_LEVEL, _CLEAR_SHARE * abs(self.brightnesses[-1]) + 1e-20)
        allowed = min(_MISFIT * min(clarity, 1) ** 2, _BETTER_FIT * even)
        allowed *= 1 if is_white else _LENIENCE
        allowed = max(allowed, _SKEWED_MISFIT * ramp(skewness, *_SKEWED))
        if bright > _GROWTH * dark and curve.misfit < allowed:
            return curve
        # A camera's noise peaks in the middle tones, so it needs less evidence.
        curve = self.fit("correlated")
        return curve if from_camera and curve.misfit < _CAMERA_BETTER_FIT * even else None


def _bins(means: np.ndarray) -> list[np.ndarray]:
    """Bin patches by brightness, with edges between those of equal widths and of equal counts."""
    count = np.clip(len(means) // (6 * _MIN_BIN_SIZE), 1, _MAX_BINS)
    steps = np.linspace(0, 1, count + 1)
    edges = np.quantile(means, 0.98 * steps)
    edges = (edges + edges[0] + steps * (edges[-1] - edges[0])) / 2
    labels = np.digitize(means, edges[1:-1])
    bins = [np.flatnonzero(labels == label) for label in range(count)]
    return [members for members in bins if len(members) >= min(_MIN_BIN_SIZE, len(means))]
