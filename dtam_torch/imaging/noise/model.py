"""The estimated noise: the internal model, and the summary that users get."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .level_function import LevelFunction

_NAMES = {
    "gaussian": "Gaussian noise",
    "poisson": "photon noise",
    "speckle": "speckle",
    "correlated": "correlated noise",
}


@dataclass(frozen=True)
class Noise:
    """What `estimate_noise` found. With no noise, `kind` is "gaussian" and `sigma` is 0.

    Attributes:
        kind: "impulse" if there are impulses, and otherwise the kind of the noise in every pixel.
        sigma: the standard deviation of the noise in every pixel, as a fraction of full scale. If
            it changes with brightness, this is its root mean square over the image.
        density: the fraction of the samples that impulses have replaced.
        beneath: the kind of the noise beneath impulses.
        any_value: whether impulses take other values than black and white.
        extremes: the least and the greatest `sigma`, if it changes with brightness.

    >>> import torch
    >>> from dtam_torch import estimate_noise
    >>> noise = estimate_noise(0.5 + 0.1 * torch.randn(64, 64))
    >>> round(noise.sigma, 1), noise.density
    (0.1, 0.0)
    """

    kind: Literal["gaussian", "poisson", "speckle", "correlated", "impulse"]
    sigma: float
    density: float = 0.0
    beneath: str = "gaussian"
    any_value: bool = False
    extremes: tuple[float, float] | None = None

    def __str__(self) -> str:
        name = _NAMES[self.beneath if self.kind == "impulse" else self.kind]
        # An image on a scale of its own has no 8-bit steps.
        steps, unit = (255, "/255") if self.sigma <= 1 else (1, "")
        grain = f"{name}, sigma {steps * self.sigma:.3g}{unit}"
        if self.extremes:
            least, greatest = (f"{steps * sigma:.3g}" for sigma in self.extremes)
            grain += f" (from {least} to {greatest}, by brightness)"
        if self.kind != "impulse":
            return grain if self.sigma else "no noise"
        impulses = "impulses of any value" if self.any_value else "salt and pepper"
        impulses += f", {100 * self.density:.3g}% of samples"
        return f"{impulses}, over {grain}" if self.sigma else impulses


@dataclass(frozen=True)
class NoiseModel:
    """Noise in every pixel, with a level at each brightness and a spectrum, and any impulses.

    Attributes:
        level: its variance at each brightness.
        spectrum: the covariances of the opponent colours in each ring of frequencies, relative to
            that variance, `(rings, C, C)`; None if it is white.
        together: whether the noise is mostly the same in all channels.
        brightnesses: a sample of the image's.
        confidence: the fraction of the level to remove. It is below 1 if even the flattest patches
            hold much texture, so that the level is uncertain and there is little to gain.
        is_doubtful: whether much of it may be the image's texture.
        dominates: whether it is about as strong as the image's detail, or stronger.
        has_blotches: whether its power still rises at scales above a patch, as a camera's does.
        blank: where the image is of one flat colour, and so has none of it.
        impulses: where they are. `density` and `any_value` are as in `Noise`.
    """

    level: LevelFunction
    spectrum: np.ndarray | None = None
    together: bool = False
    brightnesses: np.ndarray = field(default_factory=lambda: np.zeros(1))
    confidence: float = 1.0
    is_doubtful: bool = False
    dominates: bool = False
    has_blotches: bool = False
    blank: Tensor | None = None
    impulses: Tensor | None = None
    density: float = 0.0
    any_value: bool = False

    @classmethod
    def white(cls, sigma: float) -> "NoiseModel":
        return cls(LevelFunction("gaussian", np.array([sigma**2, 0, 0])))

    @property
    def sigma(self) -> float:
        """The root mean square over the image."""
        return math.sqrt(self.level(self.brightnesses).mean())

    def times(self, factor: float) -> "NoiseModel":
        """The same noise, with its standard deviation multiplied by `factor`."""
        return replace(self, level=self.level.times(factor**2))

    def described(self, scale: float) -> Noise:
        """The summary for users, on a scale where white is `scale`."""
        sigma, extremes = scale * self.sigma, None
        kind: Any = self.level.kind if self.spectrum is None else "correlated"
        if not sigma:
            kind = "gaussian"
        elif self.level.kind != "gaussian":
            least, greatest = np.quantile(self.level(self.brightnesses), (0.01, 0.99))
            extremes = scale * math.sqrt(least), scale * math.sqrt(greatest)
        if self.impulses is None:
            return Noise(kind, sigma, extremes=extremes)
        return Noise("impulse", sigma, self.density, kind, self.any_value, extremes)
