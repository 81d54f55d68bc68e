"""Finding a picture's noise: impulses, then whatever lies in every pixel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..inpainting import mend_roughly
from ..tiles import by_tiles
from .drawings import find_drawn, is_bilevel, sigma_between_lines
from .flat_patches import has_few_values
from .grain import Grain, estimate_grain
from .impulses import find_impulses, impulse_densities
from .model import Noise
from .outliers import find_outliers, outlier_density, without_fine_detail

NOISES = ("auto", "gaussian", "poisson", "speckle", "correlated", "impulse")
_NO_GRAIN = Grain("gaussian", 0.0)
# Beneath salt and pepper or beside a drawing, noise up to this level is the photograph's own.
_OWN_GRAIN = 4.5 / 255
# Impulses that were blurred or compressed leave a little around them.
_RINGING = 2.5 / 255
_PARTLY_DRAWN, _ALL_DRAWN = 0.25, 0.9
# Pictures have up to these shares of dots of their own.
_OWN_DOTS, _OWN_DOTS_IN_PRINT = 0.005, 0.025
_DENSE_PEPPER = 0.02


@dataclass(frozen=True)
class Finding:
    """The `grain` in every pixel, and where `impulses` are, which are of this `density`."""

    grain: Grain
    impulses: Tensor | None = None
    density: float = 0.0
    any_value: bool = False

    def described(self, scale: float) -> Noise:
        """For users, to whom white is `scale`."""
        grain, sigma = self.grain, scale * self.grain.sigma
        kind: Any = grain.kind
        extremes = grain.extremes and (sigma * grain.extremes[0], sigma * grain.extremes[1])
        if self.impulses is None:
            return Noise(kind, sigma, extremes=extremes)
        return Noise("impulse", sigma, self.density, kind, self.any_value, extremes)


@torch.no_grad()
def identify(
    picture: Tensor, kind: str, sigma: float | None, missing: Tensor | None = None
) -> Finding:
    """The noise in `picture (1, C, H, W)`, taking as given whatever `kind` and `sigma` state.

    Black is 0 and white is 1. Pixels that are `missing` have been filled in, and say nothing.
    """
    if kind == "gaussian" and sigma is not None:
        return Finding(Grain(kind, sigma))
    drawn = find_drawn(picture)
    share = _share(drawn if missing is None else drawn[~missing.any(1, keepdim=True)])
    found = Finding(_NO_GRAIN)
    if kind in ("auto", "impulse"):
        found = _find_impulses(picture, kind == "auto", share > _PARTLY_DRAWN)
    if kind in ("auto", "impulse") and sigma is not None:
        return replace(found, grain=Grain("gaussian", sigma))
    if kind == "impulse":
        return found

    is_blind = kind in ("auto", "gaussian")
    if is_blind and (share > _ALL_DRAWN or is_bilevel(picture)):
        return found
    faintest = 0.0
    if found.impulses is not None:
        picture = by_tiles(mend_roughly, picture, found.impulses, reach=2)
        faintest = _RINGING if found.any_value else _OWN_GRAIN
    if is_blind and share > _PARTLY_DRAWN:
        faintest = _OWN_GRAIN
    most = sigma_between_lines(picture) if is_blind else None
    grain = estimate_grain(picture, kind if most is None else "gaussian")
    if sigma is None:
        # A mended pixel has lost its noise.
        sigma = grain.sigma if most is None else min(grain.sigma, most)
        sigma /= math.sqrt(max(1 - found.density, 0.25))
    return replace(found, grain=replace(grain, sigma=sigma) if sigma > faintest else _NO_GRAIN)


def _find_impulses(picture: Tensor, only_if_evident: bool, drawn: bool) -> Finding:
    density = outlier_density(picture, drawn)
    own_dots = _OWN_DOTS * (only_if_evident or drawn)
    if density and not drawn and sigma_between_lines(picture) is not None:
        own_dots = _OWN_DOTS_IN_PRINT
    if any_value := density > own_dots:
        suspects = find_outliers(picture, density)
    else:
        densities = impulse_densities(picture, only_if_evident, drawn)
        # Where no photon fell is not pepper.
        is_dim = densities[0] > _DENSE_PEPPER + 5 * densities[1] and has_few_values(picture)
        if only_if_evident and (is_dim or not any(densities)):
            return Finding(_NO_GRAIN)
        suspects, density = find_impulses(picture, densities), sum(densities)
    return Finding(_NO_GRAIN, without_fine_detail(picture, suspects, density), density, any_value)


def _share(marked: Tensor) -> float:
    return int(marked.count_nonzero()) / max(marked.numel(), 1)
