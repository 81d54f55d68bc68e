"""What was found of a picture's noise."""

from dataclasses import dataclass
from typing import Literal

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
        sigma: the standard deviation of the noise in every pixel, as a share of full scale. If it
            changes with brightness, this is its root mean square over the picture.
        density: the share of the samples that impulses have replaced.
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
        # A picture on a scale of its own has no 8-bit steps.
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
