"""How the variance of noise changes with brightness."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .flat_patches import Rings, flattest

PATCH_SIZE, MOST_PATCHES = 8, 16_000
_MOST_BINS, _FEWEST_IN_BIN = 14, 40
_FLAT_SHARE = 0.25
# The powers of brightness that the variance of each kind of noise is made of.
_POWERS = {"gaussian": (0,), "poisson": (0, 1), "speckle": (0, 2), "correlated": (0, 1, 2)}
# Texture only adds energy, so a bin above the curve counts for less than one below it.
_SCATTER_ABOVE, _SCATTER_BELOW = 0.15, 0.4
_LOWEST = 0.05


@dataclass(frozen=True)
class Curve:
    """`variance = a + b x + c x²`, and its mean logarithmic `misfit` to the measurements."""

    coefficients: np.ndarray
    misfit: float

    def __call__(self, brightness: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(brightness, self.coefficients)


@dataclass(frozen=True)
class Levels:
    """The `variances` that the flattest patches have at several `brightnesses`."""

    brightnesses: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, patches: Tensor, spectrum: np.ndarray) -> "Levels":
        """From `patches (count, size, size)`, whose noise has about this `spectrum (rings,)`."""
        rings = Rings.of(patches[None])
        spectrum = spectrum / np.average(spectrum, weights=rings.sizes)
        energies = rings.energies()[:, 0] / spectrum
        sizes = rings.members.sum(1)
        # Measure where there is much noise and little else.
        typical = np.mean(energies * sizes[:, None], 1).sum(0) / rings.sizes + 1e-20
        weights = sizes * spectrum * (typical.min() / typical) ** 2
        measured = np.einsum("hpr,hr->hp", energies, weights / weights.sum(1, keepdims=True))
        busyness = np.einsum("hpr,hr->hp", energies, sizes * spectrum)

        means = patches.mean((1, 2)).numpy()
        found = []
        for members in _bins(means):
            chosen = members[flattest(busyness[:, members], int(_FLAT_SHARE * len(members)) + 1)]
            found.append((means[chosen].mean(), np.take_along_axis(measured, chosen, 1).mean()))
        brightnesses, variances = np.array(found, float).T
        return cls(brightnesses, variances + 1e-20)

    def fit(self, kind: str) -> Curve:
        """The curve of this kind of noise that lies along the lower edge of the measurements."""
        powers = list(_POWERS[kind][: len(self.variances)])
        terms = self.brightnesses[:, None] ** np.array(powers)
        fitted, trust = self.variances, np.ones_like(self.variances)
        for _ in range(12):
            weights = np.sqrt(trust / (fitted * self.variances))
            solution = np.linalg.lstsq(terms * weights[:, None], self.variances * weights, None)[0]
            fitted = (terms @ solution).clip(min=_LOWEST * self.variances.min())
            excess = np.log(self.variances / fitted)
            trust = 1 / (1 + (excess / np.where(excess > 0, _SCATTER_ABOVE, _SCATTER_BELOW)) ** 2)
        coefficients = np.zeros(3)
        coefficients[powers] = solution
        return Curve(coefficients, float(np.abs(excess).clip(max=0.7).mean()))


def _bins(means: np.ndarray) -> list[np.ndarray]:
    """Patches of like brightness. The edges lie between those of equal widths and equal counts."""
    count = np.clip(len(means) // (3 * _FEWEST_IN_BIN), 1, _MOST_BINS)
    steps = np.linspace(0, 1, count + 1)
    edges = np.quantile(means, steps)
    edges = (edges + edges[0] + steps * (edges[-1] - edges[0])) / 2
    labels = np.digitize(means, edges[1:-1])
    bins = [np.flatnonzero(labels == label) for label in range(count)]
    return [members for members in bins if len(members) >= min(_FEWEST_IN_BIN, len(means))]
