"""Select the patches in which noise can be measured, and compute their cosine spectra."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..patches import box_sum, cosine_atoms
from ..tiles import by_tiles

SIZE, _MAX_PATCHES = 12, 5000
# Rings of frequencies, in cycles per pixel: their limits, their middles, and their areas.
_LIMITS = (0.095, 0.155, 0.21, 0.28, 0.37, 0.48)
FREQUENCIES = np.array([0.08, 0.135, 0.19, 0.245, 0.325, 0.425, 0.56])
SHARES = np.diff([0, *np.pi * np.square(_LIMITS), 1])

_DOWN, _ACROSS = np.indices((SIZE, SIZE)).reshape(2, -1)
_RING = np.digitize(np.hypot(_DOWN, _ACROSS) / (2 * SIZE), _LIMITS)
# Gradients and vertical or horizontal edges fall on the frequency axes, which are left out.
_OFF_AXIS = _DOWN * _ACROSS > 0
# Each ring is split like a chessboard, `(2, coefficients, rings)`. Noise is independent between
# the halves, so patches chosen for being flat in one are measured without bias in the other.
_PARITY = (_DOWN + _ACROSS)[_OFF_AXIS, None] % 2
_IN_RING = _RING[_OFF_AXIS, None] == np.arange(len(SHARES))
HALVES = np.array([_IN_RING * (1 - _PARITY), _IN_RING * _PARITY], np.float32)
SIZES = HALVES.sum(1)

# An image is a drawing if this fraction of its patches are line art.
DRAWN = 0.2
_TOLERATED_CLIPPING = 0.05
# In a drawn patch, this fraction of the pixels equal their neighbour, despite this contrast.
_TIES, _CONTRAST = 0.3, 0.04
# In printed text, this fraction of patches has this ratio of on-axis to off-axis fine detail.
_PRINTED, _RULED = 0.4, 2.5
# For white noise, the 10% quantile of a patch's line variances is this fraction of the variance.
_QUIET_VARIANCE = 0.5
# A patch with more of its pixels black or white than this is dithered.
_BILEVEL = 0.9
# A noisy image has no constant box of this radius.
_BOX = 3
# Photon counts have few, evenly spaced values, a variance near the mean, and no correlation.
_FEW_VALUES, _EVEN, _DISPERSION, _INDEPENDENT = 64, 0.2, (0.5, 1.5), 0.7


def ramp(value: float, zero: float, one: float) -> float:
    """A soft threshold: 0 at `zero`, 1 at `one`, and linear between them."""
    return float(np.clip((value - zero) / (one - zero), 0, 1))


def sample_patches(image: Tensor, size: int, most: int) -> Tensor:
    """`(C, patches, size, size)` on the CPU, spread evenly over `image (1, C, H, W)`."""
    # An odd stride avoids alignment with JPEG's blocks.
    stride = math.ceil(math.sqrt(math.prod(image.shape[2:]) / most)) | 1
    patches = image[0].detach().unfold(1, size, stride).unfold(2, size, stride)
    return patches.flatten(1, 2).cpu().float()


@dataclass(frozen=True)
class Patches:
    """A sample of an image's patches, without blank, drawn or clipped ones, which hide noise.

    Attributes:
        coefficients: the cosines off the axes, `(C, patches, coefficients)`.
        means, variances: those of the pixels, `(C, patches)`.
        skewness: that of the brightness within each patch. It is large for ink and dark lines.
        pixels: the number of image pixels that they represent.
        drawn: the share of the whole sample that is drawn, and `usable` the share kept.
        has_blanks: whether any of it was blank.
        are_counts: whether the pixels count photons, so that zeros and ties are genuine.
        between_lines: in print, which has no flat patch, the noise's level in its gaps.
    """

    coefficients: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    skewness: np.ndarray
    pixels: float
    drawn: float
    usable: float
    has_blanks: bool
    are_counts: bool
    between_lines: float | None

    @classmethod
    def of(cls, image: Tensor) -> "Patches":
        """From `image (1, C, H, W)`, which is at least `SIZE` a side."""
        patches = sample_patches(image, SIZE, _MAX_PATCHES)
        cosines = (patches.flatten(2) @ cosine_atoms(SIZE, SIZE, patches.device).float()).numpy()
        pixels = patches.numpy()
        grey = pixels.mean(0).reshape(-1, SIZE**2)
        grey = grey - grey.mean(1, keepdims=True)
        squares = np.square(grey)
        contrast = np.sqrt(squares.mean(1))

        are_counts = _are_counts(pixels)
        clipped = (pixels == 1) | ((pixels == 0) & (not are_counts))
        blank, drawn = _blank_and_drawn(pixels, clipped, contrast, are_counts)
        usable = ~(blank | drawn)
        shares = clipped.mean((2, 3)) * (pixels.min() >= 0 and pixels.max() <= 1)
        if usable.any():
            worst = shares.max(0)
            usable &= worst <= max(np.quantile(worst[usable], 0.25), _TOLERATED_CLIPPING)
        gains = _clipped_variance(torch.from_numpy(np.float32(shares[:, usable]))).numpy() ** -0.5
        return cls(
            coefficients=cosines[:, usable][..., _OFF_AXIS] * gains[..., None],
            means=cosines[:, usable, 0] / SIZE,
            variances=np.square(cosines[..., 1:]).mean(2)[:, usable],
            skewness=(squares * grey).mean(1)[usable] / (contrast[usable] ** 3 + 1e-30),
            pixels=float(usable.mean()) * image[0, 0].numel(),
            drawn=float(drawn.mean()),
            usable=float(usable.mean()),
            has_blanks=bool(blank.any()),
            are_counts=are_counts,
            between_lines=_between_lines(pixels, cosines.mean(0), contrast),
        )

    def as_grey(self) -> "Patches":
        """Their brightness alone, on the scale of the first opponent colour."""
        coefficients = self.coefficients.sum(0)[None] / math.sqrt(len(self.means))
        means, variances = self.means.mean(0)[None], self.variances.mean(0)[None]
        return replace(self, coefficients=coefficients, means=means, variances=variances)

    def normalised(self, sigmas: np.ndarray, kept: np.ndarray) -> "Patches":
        """Those that are `kept`, with their coefficients in units of `sigmas (C, patches)`."""
        coefficients, pixels = self.coefficients / sigmas[..., None], self.pixels * kept.mean()
        return replace(
            self, coefficients=coefficients[:, kept], skewness=self.skewness[kept], pixels=pixels
        )


def find_blank(image: Tensor, are_counts: bool) -> Tensor:
    """Where `image (1, C, H, W)` is of one colour over a whole box, as `(1, 1, H, W)`."""
    unlit = float(image.amin()) if are_counts else -math.inf

    def in_tile(_: Tensor, tile: Tensor) -> Tensor:
        beside = pad(tile, (0, 1, 0, 1), "replicate")
        differs = (tile != beside[..., 1:, :-1]) | (tile != beside[..., :-1, 1:])
        varies = differs.any(1, keepdim=True) | (tile <= unlit).all(1, keepdim=True)
        return box_sum(box_sum(varies, _BOX, _BOX) == 0, _BOX, _BOX) > 0

    return by_tiles(in_tile, image[:, :1], image, reach=2 * _BOX + 1, dtype=torch.bool)


def ring_amplitudes(covariances: np.ndarray) -> np.ndarray:
    """`(rings, C, C) -> (C, rings)`: each colour's standard deviation."""
    return np.sqrt(np.einsum("rcc->cr", covariances))


def at_frequencies(rings: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Interpolate a spectrum between its `rings`. A falling one is rounded off towards 0."""
    rise = (rings[0] / rings[1]) ** 0.5 if rings[0] > rings[1] > 0 else 1
    return np.interp(frequencies, [0, *FREQUENCIES], [rings[0] * min(rise, 2), *rings])


def leakage(measured: np.ndarray) -> np.ndarray:
    """How much greater a spectrum's amplitudes are than those `measured` in patches, `(rings,)`.

    A patch is so short that its lowest cosines miss up to half of the power of a steep spectrum.
    """
    axis = (np.arange(4 * SIZE) + 0.5) / (8 * SIZE)
    waves = np.cos(np.pi / SIZE * np.outer(np.arange(SIZE), np.arange(SIZE) + 0.5))
    gains = np.abs(waves @ np.exp(2j * np.pi * np.outer(np.arange(SIZE), axis))) ** 2
    gains /= gains.sum(1, keepdims=True)
    amplitudes = measured.astype(float)
    for _ in range(3):
        power = at_frequencies(amplitudes, np.hypot(axis[:, None], axis)) ** 2
        seen = (gains @ power @ gains.T).ravel()[_OFF_AXIS] @ _IN_RING / SIZES.sum(0)
        amplitudes[:3] *= measured[:3] / np.sqrt(seen[:3])
    return amplitudes / measured


def ring_energies(coefficients: np.ndarray) -> np.ndarray:
    """`(..., patches, coefficients) -> (2, ..., patches, rings)`: each half's mean square."""
    squares = np.square(coefficients)
    return np.stack([squares @ (half / half.sum(0)) for half in HALVES])


def kurtosis(coefficients: np.ndarray, amplitudes: np.ndarray) -> float:
    """The kurtosis of a patch's middle frequencies, normalised by ring. Gaussian noise gives 3."""
    squares = np.square(coefficients / (_IN_RING @ amplitudes))[:, _IN_RING[:, 1:5].any(1)]
    return float(np.mean(np.square(squares).mean(1) / (squares.mean(1) ** 2 + 1e-30)))


def flattest(activity: np.ndarray, share: float, spread: float) -> np.ndarray:
    """Select from `(2, patches)` those within `spread` × the `share` quantile of the other half."""
    return activity[::-1] <= spread * np.quantile(activity[::-1], share, axis=1, keepdims=True)


def _blank_and_drawn(
    pixels: np.ndarray, clipped: np.ndarray, contrast: np.ndarray, are_counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The patches that have a line of one colour, and those of sharp shapes in flat colours."""
    # A line where no photon fell is not blank.
    lit = (pixels > pixels.min()).any(0) | (not are_counts)
    across = (pixels[..., 1:] == pixels[..., :-1]).all(0) & lit[..., 1:]
    down = (pixels[:, :, 1:] == pixels[:, :, :-1]).all(0) & lit[:, 1:]
    blank = across.all(2).any(1) | down.all(1).any(1) | (contrast < 1e-7)
    ties = np.maximum(across.mean((1, 2)), down.mean((1, 2)))
    by_clipping = np.square(clipped.all(0).mean((1, 2)))
    is_tied = blank | (ties > _TIES + (1 - _TIES) * by_clipping)
    is_dithered = clipped.mean((0, 2, 3)) > _BILEVEL
    return blank, (contrast > _CONTRAST) & (is_tied | is_dithered) & (not are_counts)


def _are_counts(pixels: np.ndarray) -> bool:
    some = pixels[:, :: 1 + pixels.shape[1] // 500].reshape(-1, SIZE, SIZE)
    # The colour of a blank area need not be a count.
    differs = np.diff(some) != 0
    values = np.unique(np.append(some[..., 1:-1][differs[..., 1:] & differs[..., :-1]], some.min()))
    if not 2 < len(values) < _FEW_VALUES:
        return False
    steps = np.diff(values) / (step := np.median(np.diff(values)))
    if np.median(np.abs(steps - 1)) > _EVEN:
        return False
    counts = (some[np.ptp(some, (1, 2)) > 0] - values[0]) / step
    lines = np.concatenate([counts, counts.swapaxes(1, 2)], axis=1)
    near, far = (np.square(lines[..., lag:] - lines[..., :-lag]).mean((1, 2)) for lag in (1, 4))
    low, high = _DISPERSION
    dispersion = near / 2 / counts.mean((1, 2))
    fits = (low < dispersion) & (dispersion < high) & (near > _INDEPENDENT * far)
    return 2 * int(fits.sum()) > len(fits)


def _between_lines(pixels: np.ndarray, cosines: np.ndarray, contrast: np.ndarray) -> float | None:
    fine = np.isin(_RING, (2, 3, 4))
    on_axes, off_axes = (np.square(cosines[:, fine & at]).mean(1) for at in (~_OFF_AXIS, _OFF_AXIS))
    if np.mean((on_axes > _RULED * off_axes) & (contrast > 0.1)) < _PRINTED:
        return None
    quiet = min(float(np.quantile(pixels.var(axis), 0.1)) for axis in (2, 3))
    return (quiet / _QUIET_VARIANCE) ** 0.5


def _clipped_variance(share: Tensor) -> Tensor:
    """The variance of unit noise once this `share` of it has been clipped on one side."""
    share = share.clamp(1e-6, 0.6)
    edge = math.sqrt(2) * torch.erfinv(1 - 2 * share)
    mean = edge * share - normal_density(edge)
    return 1 - share - edge * normal_density(edge) + edge**2 * share - mean**2


def normal_density(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
