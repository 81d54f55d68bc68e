"""A sample of a picture's patches, their cosine spectra, and the flattest of them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..patches import cosine_atoms

# Rings of frequencies, in cycles a pixel: their limits, and their middles.
_LIMITS = (0.095, 0.15, 0.21, 0.28, 0.37, 0.48)
FREQUENCIES = np.array([0.07, 0.125, 0.18, 0.245, 0.325, 0.425, 0.56])
# The share of all frequencies that lies in each.
SHARES = np.diff([0, *np.pi * np.square(_LIMITS), 1])
_TOLERATED_CLIPPING = 0.05
_FEW_COUNTS = 64
# Print has this many times more fine detail along its lines and columns than aslant.
_RULED = 2.5


def sample_patches(picture: Tensor, size: int, most: int) -> Tensor:
    """`(C, patches, size, size)` on the CPU, spread evenly over `picture (1, C, H, W)`."""
    # An odd stride keeps them off JPEG's blocks.
    stride = math.ceil(math.sqrt(math.prod(picture.shape[2:]) / most)) | 1
    patches = picture[0].detach().unfold(1, size, stride).unfold(2, size, stride)
    return patches.flatten(1, 2).cpu().float()


def has_blank_side(patches: Tensor) -> Tensor:
    """`(C, patches, size, size) -> (patches,)`: whether an outer row or column is of one colour."""
    last = patches.shape[-1] - 1
    sides = torch.cat([patches[:, :, ::last], patches.mT[:, :, ::last]], dim=2)
    return (sides.amax(3) == sides.amin(3)).all(0).any(1)


def has_few_values(picture: Tensor) -> bool:
    """Whether its values are few enough to be counts of photons, whose zeros are true ones."""
    return 2 < len(np.unique(sample_values(picture))) < _FEW_COUNTS


def sample_values(picture: Tensor) -> np.ndarray:
    """Some of its values, spread evenly."""
    return sample_patches(picture, 1, 20_000).flatten().numpy()


def telling_patches(picture: Tensor, size: int, most: int) -> Tensor:
    """A sample without the patches whose noise is hidden: blank, ruled and clipped ones."""
    patches = sample_patches(picture, size, most)
    patches = patches[:, ~(has_blank_side(patches) | is_ruled(patches.mean(0)))]
    if not patches.numel():
        return patches
    clipped = patches == 1
    if not has_few_values(picture):
        clipped |= patches == 0
    share = clipped.float().mean((2, 3)).amax(0)
    return patches[:, share <= tolerated_clipping(share)]


def tolerated_clipping(shares: Tensor) -> float:
    """The share of a patch that may be clipped, so that at least a quarter of them remain."""
    return max(float(np.quantile(shares, 0.25)), _TOLERATED_CLIPPING)


def is_ruled(patches: Tensor) -> Tensor:
    """`(patches, size, size) -> (patches,)`: whether the detail runs along rows and columns."""
    size = patches.shape[-1]
    energy = (patches.flatten(1) @ cosine_atoms(size, size, patches.device).float()).square()
    down, across = np.indices((size, size)).reshape(2, -1)
    fine = np.isin(np.digitize(np.hypot(down, across) / (2 * size), _LIMITS), (2, 3, 4))
    on_axes, aslant = (energy[:, fine & (on == (down * across == 0))].mean(1) for on in (1, 0))
    return on_axes > _RULED * aslant


@dataclass(frozen=True)
class Rings:
    """The cosine coefficients of patches, grouped by the size of their frequency.

    Each ring is split like a chessboard. Noise is independent between the two halves, so patches
    that are chosen for being flat in one half can be measured without bias in the other.

    Attributes:
        coefficients: `(C, patches, size²)`.
        members: `(2, size², rings)`, 1 where a coefficient belongs to that half of that ring.
    """

    coefficients: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, patches: Tensor) -> "Rings":
        """The rings of `patches (C, count, size, size)`."""
        size = patches.shape[-1]
        down, across = np.indices((size, size)).reshape(2, -1)
        ring = np.digitize(np.hypot(down, across) / (2 * size), _LIMITS)
        members = (ring[:, None] == np.arange(len(FREQUENCIES))) & (
            (down + across) % 2 == np.arange(2)[:, None]
        )[..., None]
        # Slopes, and upright and level edges, fall on the axes.
        members &= (down * across > 0)[:, None]
        coefficients = patches.flatten(2) @ cosine_atoms(size, size, patches.device).float()
        return cls(coefficients.numpy(), members.astype(np.float32))

    @property
    def sizes(self) -> np.ndarray:
        """How many coefficients each ring has."""
        return self.members.sum((0, 1))

    def energies(self) -> np.ndarray:
        """The mean square in each half of each ring, `(2, C, patches, rings)`."""
        means = self.members / self.members.sum(1, keepdims=True).clip(min=1)
        return np.square(self.coefficients) @ means[:, None]

    def covariances(self, chosen: np.ndarray) -> np.ndarray:
        """Between channels, `(rings, C, C)`, in the patches `chosen (2, count)` for each half."""
        total = sum(
            np.einsum("cpf,dpf->cdf", *[self.coefficients[:, patches].astype(float)] * 2) @ members
            for patches, members in zip(chosen, self.members, strict=True)
        )
        return np.moveaxis(total / (chosen.shape[1] * self.sizes), -1, 0)


def flattest(busyness: np.ndarray, count: int) -> np.ndarray:
    """From `(2, patches)`, the `count` patches to measure in each half, judged by the other."""
    return np.argsort(busyness[::-1], axis=1)[:, :count]
