"""Finding the kind and level of a picture's noise."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .arguments import as_pictures, check_values, distinct_channels
from .gaussian import estimate_sigma
from .impulses import find_impulses, impulse_densities
from .tiles import by_tiles

# Beneath impulses, Gaussian noise up to this level is left: good pixels then stay as they are.
_GRAIN = 3 / 255


@dataclass(frozen=True)
class Noise:
    """What `estimate_noise` found.

    Attributes:
        kind: "impulse" if there is salt and pepper, otherwise "gaussian".
        sigma: the standard deviation of the Gaussian noise, which may lie beneath impulses.
        density: the share of the samples that impulses have replaced.
    """

    kind: Literal["gaussian", "impulse"]
    sigma: float
    density: float = 0.0

    def __str__(self) -> str:
        gaussian = f"Gaussian noise, sigma {255 * self.sigma:.3g}/255"
        if self.kind == "gaussian":
            return gaussian
        impulses = f"salt and pepper, {100 * self.density:.3g}% of samples"
        return f"{impulses}, over {gaussian}" if self.sigma else impulses


def estimate_noise(image: Any) -> Noise:
    """The kind and level of noise in `image`: `(H, W)` or `(C, H, W)`, floats in [0, 1]."""
    picture = as_pictures(image)
    check_values(picture)
    return identify(distinct_channels(picture.detach()))[0]


@torch.no_grad()
def identify(
    picture: Tensor, kind: str = "auto", sigma: float | None = None
) -> tuple[Noise, Tensor | None]:
    """The noise in `picture (1, C, H, W)`, taking as given whatever `kind` and `sigma` state.

    Also returns where the impulses are, or None for Gaussian noise.
    """
    densities = (0.0, 0.0)
    if kind != "gaussian":
        densities = impulse_densities(picture, only_if_evident=kind == "auto")
    if kind != "impulse" and not any(densities):
        return Noise("gaussian", estimate_sigma(picture) if sigma is None else sigma), None
    impulses = find_impulses(picture, densities)
    if sigma is None and kind == "auto":
        mended = by_tiles(_mend_roughly, picture, impulses, reach=2)
        # A mended pixel has lost its noise.
        beneath = estimate_sigma(mended) / math.sqrt(max(1 - sum(densities), 0.25))
        sigma = beneath if beneath > _GRAIN else 0.0
    return Noise("impulse", sigma or 0.0, sum(densities)), impulses


def _mend_roughly(tile: Tensor, impulses: Tensor) -> Tensor:
    good = (~impulses).to(tile.dtype)
    total, count = (avg_pool2d(part, 5, 1, 2) for part in (tile * good, good))
    return torch.where(impulses & (count > 0), total / count, tile)
