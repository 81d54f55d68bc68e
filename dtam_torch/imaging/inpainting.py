"""Inpainting. DTAMNet codes each patch from its known pixels, which gives an initial fill.

It is then refined towards the most likely image, given the spectra of the filled patches.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..network import DTAMNet
from ..numerics.conjugate_gradients import ConjugateDirections
from .colour import from_opponent, to_opponent
from .patches import PatchGrid, box_sum, cosine_atoms, log_window
from .tiles import Progress, by_tiles, part_of

_SIZE, _WINDOW = 12, 0.24
# The codes only initialise the fill, so they use a larger stride than the refinement.
_CODE_STRIDE, _STRIDE = 6, 4
_FREQUENCIES = 14
_MAX_ATOMS = 12
# How closely a code must fit each known pixel, as a root mean square.
_FIT = 4 / 255
# Codes continue edges but may ring, so they are blended with a mean of the nearby pixels.
_SMOOTH_SHARE = 0.4
# A hole with no known pixel this near starts from the fill of the image at half its size.
_NEAR = 1
# A high initial variance floor keeps errors of the initial fill from being treated as texture.
_FLOORS, _MAX_STEPS = (3, 1.5, 1.2), 7
# A pixel's influence has no finite support, but is far below an 8-bit step at this distance.
_REACH = 36
# Isolated holes need no sparse code, and few steps.
_SPECK_FLOORS, _SPECK_STEPS = (1.2, 1, 1), 3
_MEAN_WEIGHTS = (0.02, 0.25, 1.0, 0.25, 0.02)

# The relative tolerance. Scattered holes reach it in a few steps; wide ones use all steps.
_TOLERANCE = 1e-3
# The gradient of a ratio of smaller energies would overflow.
_NEGLIGIBLE = 1e-18
# Over-relaxation: the next round would move further in the same direction.
_RELAXATION = 1.1
# One coefficient estimates its variance poorly. These are the weights of neighbouring frequencies,
# by distance, and of the mean over the colours.
_NEIGHBOURS, _OTHER_COLOURS = (1.0, 1.0, 0.15), 0.2
# Above 1, large coefficients are penalised even less, which keeps edges sharp.
_CONTRAST = 1.1


def fill_holes(image: Tensor, holes: Tensor, progress: Progress | None = None) -> Tensor:
    """Fill the `holes` of `image`, both `(1, C, H, W)`. Each channel needs a known pixel."""
    # The thresholds are relative to the contrast, so neither an offset nor a scale matters.
    low = image.detach().masked_fill(holes, math.inf).amin((2, 3), keepdim=True)
    start = (image - low).masked_fill(holes, 0)
    deep = by_tiles(lambda tile: box_sum(~tile, _NEAR, _NEAR) == 0, holes, reach=_NEAR)
    if deep.any():
        start = _fill_at_half_size(start, holes, part_of(progress, 0, 0.2)).where(deep, start)
        progress = part_of(progress, 0.2, 1)
    white = 2.0 ** math.ceil(math.log2(max(float(start.detach().amax()), 1e-12)))
    period = math.lcm(_CODE_STRIDE, _STRIDE)
    tiling: dict[str, Any] = {"reach": _REACH, "period": period, "larger": start.shape[1]}
    # Conjugate gradients need more digits than autocast leaves.
    with torch.autocast(image.device.type, enabled=False):
        filled = by_tiles(_fill_tile, start / white, holes, deep, **tiling, progress=progress)
    return torch.where(holes, filled * white + low, image)


def fill_specks(image: Tensor, holes: Tensor, progress: Progress | None, rough: bool) -> Tensor:
    """`fill_holes` in a fraction of the time, for scattered holes in an image whose white is 1.

    A `rough` fill is faster still, and is good enough if the image has other noise too.
    """
    stride, floors = (_SIZE // 2, _SPECK_FLOORS[:1]) if rough else (_STRIDE, _SPECK_FLOORS)

    def in_tile(tile: Tensor, holes: Tensor) -> Tensor:
        if not holes.any():
            return tile
        return _refine(fill_by_mean(tile, holes), holes, stride, floors, _SPECK_STEPS)

    with torch.autocast(image.device.type, enabled=False):
        return by_tiles(in_tile, image, holes, reach=_SIZE, period=stride, progress=progress)


def fill_by_mean(tile: Tensor, holes: Tensor) -> Tensor:
    """Fill each hole with a weighted mean of the known pixels within two of it, if any."""
    known = (~holes).to(tile.dtype)
    sums = pad(torch.stack([tile * known, known]), (2,) * 4)
    for axis in (-2, -1):
        parts = [w * sums.narrow(axis, i, tile.shape[axis]) for i, w in enumerate(_MEAN_WEIGHTS)]
        sums = functools.reduce(torch.add, parts)
    total, weight = sums
    return torch.where(holes & (weight > 0), total / weight.clamp(min=1e-6), tile)


def _fill_at_half_size(image: Tensor, holes: Tensor, progress: Progress | None) -> Tensor:
    known = avg_pool2d((~holes).to(image.dtype), 2, ceil_mode=True)
    small = avg_pool2d(image, 2, ceil_mode=True) / known.clamp(min=0.25)
    filled = fill_holes(small, known == 0, progress)
    height, width = image.shape[2:]
    return interpolate(filled, scale_factor=2, mode="bilinear")[..., :height, :width]


def _fill_tile(start: Tensor, holes: Tensor, deep: Tensor) -> Tensor:
    if not holes.any():
        return start
    missing = holes & ~deep
    atoms = cosine_atoms(_SIZE, _FREQUENCIES, start.device).to(start.dtype)
    code = functools.partial(_code_known_pixels, DTAMNet(atoms, _MAX_ATOMS, depth=_MAX_ATOMS))
    grid = PatchGrid(start, _SIZE, _CODE_STRIDE).touching(missing)
    coded = grid.average(code, start, ~missing).lerp(fill_by_mean(start, missing), _SMOOTH_SHARE)
    start = torch.where(missing, coded, start)
    return _refine(start, holes, _STRIDE, _FLOORS, _MAX_STEPS)


def _code_known_pixels(coder: DTAMNet, patches: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch from a code fitted without its missing pixels' rows, and its weights."""
    count = known.sum(-1, keepdim=True).clamp(min=1).to(patches.dtype)
    mean = patches.sum(-1, keepdim=True) / count
    fitted = coder(patches - mean, mask=known, tol=_FIT * count[..., 0].sqrt()) @ coder.A.mT + mean

    # A patch's weight grows with the quality of its fit and its number of known pixels.
    misfit = ((fitted - patches) * known).square().sum(-1, keepdim=True) / count
    weight = (count / _SIZE**2) ** 4 / (1 + misfit / _FIT**2)
    # With few known pixels, a code may overshoot between them.
    low = patches.masked_fill(~known, torch.inf).amin(-1, keepdim=True).minimum(mean)
    high = patches.masked_fill(~known, -torch.inf).amax(-1, keepdim=True).maximum(mean)
    window = log_window(_SIZE, _WINDOW, patches.device).exp().to(weight)
    return fitted.clamp(low, high), weight * window


def _refine(
    estimate: Tensor, holes: Tensor, stride: int, floors: Sequence[float], steps: int
) -> Tensor:
    """Change the `holes` of `estimate (1, C, H, W)`, in a round of `steps` for each of `floors`.

    The most likely image minimises Σ coefficient² / variance, which conjugate gradients solve. Each
    round re-estimates the variances from the current image. Its floor, in 8-bit steps, is the
    magnitude below which all coefficients have equal weight. The spectra are in opponent colours,
    so a hole in one channel uses the other channels.
    """
    marked = holes.any(1).flatten()
    pixels = marked.nonzero()[:, 0]
    numbers = (marked.cumsum(0) * marked).int()
    image, basis = to_opponent(estimate)[0].flatten(1), _basis(estimate)
    grid = PatchGrid(estimate, _SIZE, stride).touching(holes)
    chunks = [_HoleSpectra(image, sources, numbers, basis) for sources in grid.chunks(len(image))]
    # From here on, an image is a column of the pixels that have a hole in any channel.
    values, free = (whole.flatten(2)[..., pixels, None] for whole in (estimate, holes))
    for floor in floors:
        values = values + _RELAXATION * _descend(chunks, values, free, steps, floor / 255)
    return estimate.flatten(2).index_copy(2, pixels, values[..., 0]).view_as(estimate)


class _HoleSpectra:
    """The linear map from the holes to the spectra `(C, size, size, patches)` of some patches."""

    def __init__(self, image: Tensor, sources: Tensor, numbers: Tensor, basis: Tensor) -> None:
        """`numbers` counts the holes of the flat `image` from 1, and is 0 elsewhere."""
        sources = sources.flatten()
        numbers = numbers.index_select(0, sources)
        places = numbers.nonzero()[:, 0]
        # Each place in a patch where a hole lies, and which hole that is.
        self._places = places.expand(len(image), -1)
        self._holes = (numbers.index_select(0, places) - 1).long().expand_as(self._places)
        self._patches = image.gather(1, sources.expand(len(image), -1))
        self._basis = basis

    def spectra(self, values: Tensor, alone: bool) -> Tensor:
        """With `values (C, holes)` in the holes; if `alone`, with zeros around them."""
        patches = torch.zeros_like(self._patches) if alone else self._patches.clone()
        patches.scatter_(1, self._places, values.gather(1, self._holes))
        return _along_both_axes(self._basis, patches.view(len(patches), _SIZE, _SIZE, -1))

    def add(self, total: Tensor, spectra: Tensor, squared: bool = False) -> None:
        """Add the adjoint of `spectra` to `total`, or that of the map with `squared` entries."""
        basis = self._basis.square() if squared else self._basis
        patches = _along_both_axes(basis.mT, spectra).flatten(1)
        total.scatter_add_(1, self._holes, patches.gather(1, self._places))


def _descend(
    chunks: list[_HoleSpectra], values: Tensor, free: Tensor, steps: int, floor: float
) -> Tensor:
    """The update of one round, by preconditioned conjugate gradients."""
    opponent = to_opponent(values)[0, ..., 0]
    gradient, diagonal, precisions = torch.zeros_like(opponent), torch.zeros_like(opponent), []
    for chunk in chunks:
        spectra = chunk.spectra(opponent, alone=False)
        precisions.append(_precision(spectra, floor))
        chunk.add(gradient, spectra * precisions[-1])
        chunk.add(diagonal, precisions[-1], squared=True)
    # Colour differences have a higher curvature, but are independent only if all channels are free.
    scale = 1 / torch.where(free.all(1), diagonal[..., None], diagonal.mean(0)[:, None])

    def curvature(direction: Tensor) -> Tensor:
        opponent, total = to_opponent(direction)[0, ..., 0], torch.zeros_like(gradient)
        for chunk, precision in zip(chunks, precisions, strict=True):
            chunk.add(total, chunk.spectra(opponent, alone=True) * precision)
        return from_opponent(total[None, ..., None]) * free

    def scaled(residual: Tensor) -> Tensor:
        return from_opponent(to_opponent(residual) * scale) * free

    residual = -from_opponent(gradient[None, ..., None]) * free
    cg = ConjugateDirections(residual, scaled, inner=lambda a, b: (a * b).sum())
    goal, move = _TOLERANCE * cg.energy + _NEGLIGIBLE, torch.zeros_like(values)
    for _ in range(steps):
        if cg.energy <= goal:
            break
        change = curvature(cg.direction)
        step = cg.length((cg.direction * change).sum())
        move, residual = move + step * cg.direction, residual - step * change
        cg.turn(residual)
    return move


def _precision(coefficients: Tensor, floor: float) -> Tensor:
    places = torch.arange(_SIZE, device=coefficients.device)
    apart = (places[:, None] - places).abs().clamp(max=len(_NEIGHBOURS))
    near = coefficients.new_tensor([*_NEIGHBOURS, 0])[apart]
    near = near / near.sum(1, keepdim=True) / floor
    energy = coefficients.square()
    energy[:, 0, 0] = 0
    if len(energy) > 1:
        energy = energy.add(energy.mean(0), alpha=_OTHER_COLOURS)
    precision = _along_both_axes(near, energy).add_(1).log().mul_(-_CONTRAST)
    precision[:, 0, 0] = -math.inf  # A patch may be of any brightness.
    return precision.exp_()


def _basis(like: Tensor) -> Tensor:
    """Windowed cosines as rows. All but the first have zero mean."""
    places = torch.arange(_SIZE, device=like.device, dtype=like.dtype)
    window = (-(((places - (_SIZE - 1) / 2) / (_WINDOW * _SIZE)) ** 2) / 2).exp()
    basis = torch.cos(places[:, None] * (places + 0.5) * math.pi / _SIZE)
    basis = basis / basis.norm(dim=1, keepdim=True) * window
    basis[1:] -= window * basis[1:].sum(1, keepdim=True) / window.sum()
    return basis


def _along_both_axes(matrix: Tensor, patches: Tensor) -> Tensor:
    """A separable transform, which takes a sixth of the work of the full one."""
    return (matrix @ (matrix @ patches).flatten(2)).view_as(patches)
