"""Filling holes. DTAMNet codes each patch from its known pixels, which gives a first fill.

That is then moved towards the likeliest picture whose patches have the spectra of the fill.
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
# The codes are only a start, so they lie further apart than the patches that refine it.
_CODE_STRIDE, _STRIDE = 6, 4
_FREQUENCIES = 14
_MOST_ATOMS = 12
# How closely a code must fit each known pixel, as a root mean square.
_FIT = 4 / 255
# Codes carry edges on but may ring, so the start is in part a mean of the pixels nearby.
_SMOOTH_SHARE = 0.4
# A hole with no known pixel this near starts from the fill of the picture at half its size.
_NEAR = 1
# A high floor at first keeps the faults of the start from being taken for texture.
_FLOORS, _MOST_STEPS = (3, 1.5, 1.2), 7
# A pixel's influence has no sharp end here, but is far below an 8-bit step at this distance.
_REACH = 36
# Specks need no code to start from, and few steps.
_SPECK_FLOORS, _SPECK_STEPS = (1.2, 1, 1), 3
_NEARNESS = (0.02, 0.25, 1.0, 0.25, 0.02)

# Scattered holes get this far in a few steps; wide ones take them all.
_SOLVED = 1e-3
# The gradient of a ratio of smaller energies would overflow.
_NEGLIGIBLE = 1e-18
# The next round would go further the same way.
_OVERSHOOT = 1.1
# One coefficient is a noisy guide to its variance. These weigh the frequencies by their distance,
# and the mean of the colours.
_NEIGHBOURS, _OTHER_COLOURS = (1.0, 1.0, 0.15), 0.2
# Above 1, strong coefficients are freer still, which keeps edges sharp.
_CONTRAST = 1.1


def fill_holes(image: Tensor, holes: Tensor, progress: Progress | None = None) -> Tensor:
    """Fill the `holes` of `picture`, both `(1, C, H, W)`. Each channel needs a known pixel."""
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
    """`fill_holes` in a fraction of the time, for scattered holes in a picture whose white is 1.

    A `rough` fill is quicker still, and does for a picture that has other noise too.
    """
    stride, floors = (_SIZE // 2, _SPECK_FLOORS[:1]) if rough else (_STRIDE, _SPECK_FLOORS)

    def in_tile(tile: Tensor, holes: Tensor) -> Tensor:
        if not holes.any():
            return tile
        return _likeliest_fill(mend_roughly(tile, holes), holes, stride, floors, _SPECK_STEPS)

    with torch.autocast(image.device.type, enabled=False):
        return by_tiles(in_tile, image, holes, reach=_SIZE, period=stride, progress=progress)


def mend_roughly(tile: Tensor, holes: Tensor) -> Tensor:
    """Each hole from the known pixels within two of it. One with none stays as it is."""
    known = (~holes).to(tile.dtype)
    sums = pad(torch.stack([tile * known, known]), (2,) * 4)
    for axis in (-2, -1):
        parts = [w * sums.narrow(axis, i, tile.shape[axis]) for i, w in enumerate(_NEARNESS)]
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
    code = functools.partial(_code_known_pixels, DTAMNet(atoms, _MOST_ATOMS, depth=_MOST_ATOMS))
    grid = PatchGrid(start, _SIZE, _CODE_STRIDE).touching(missing)
    coded = grid.average(code, start, ~missing).lerp(mend_roughly(start, missing), _SMOOTH_SHARE)
    start = torch.where(missing, coded, start)
    return _likeliest_fill(start, holes, _STRIDE, _FLOORS, _MOST_STEPS)


def _code_known_pixels(coder: DTAMNet, patches: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch from a code fitted without its missing pixels' rows, and its weights."""
    count = known.sum(-1, keepdim=True).clamp(min=1).to(patches.dtype)
    mean = patches.sum(-1, keepdim=True) / count
    fitted = coder(patches - mean, mask=known, tol=_FIT * count[..., 0].sqrt()) @ coder.A.mT + mean

    # A code is trusted if it fits, and far more if there was much to fit.
    misfit = ((fitted - patches) * known).square().sum(-1, keepdim=True) / count
    trust = (count / _SIZE**2) ** 4 / (1 + misfit / _FIT**2)
    # With few known pixels a code may swing wildly between them.
    low = patches.masked_fill(~known, torch.inf).amin(-1, keepdim=True).minimum(mean)
    high = patches.masked_fill(~known, -torch.inf).amax(-1, keepdim=True).maximum(mean)
    window = log_window(_SIZE, _WINDOW, patches.device).exp().to(trust)
    return fitted.clamp(low, high), trust * window


def _likeliest_fill(
    estimate: Tensor, holes: Tensor, stride: int, floors: Sequence[float], steps: int
) -> Tensor:
    """Change the `holes` of `estimate (1, C, H, W)`, in a round of `steps` for each of `floors`.

    The likeliest picture minimises Σ coefficient² / variance, which conjugate gradients approach.
    Each round takes the variances anew from the last one's picture. Its floor, in 8-bit steps,
    is the size below which all coefficients count alike. Spectra are those of the opponent
    colours, so a hole in one channel draws on the others.
    """
    marked = holes.any(1).flatten()
    pixels = marked.nonzero()[:, 0]
    numbers = (marked.cumsum(0) * marked).int()
    image, waves = to_opponent(estimate)[0].flatten(1), _waves(estimate)
    grid = PatchGrid(estimate, _SIZE, stride).touching(holes)
    runs = [_HoleSpectra(image, sources, numbers, waves) for sources in grid.runs(len(image))]
    # From here on, a picture is a column of the pixels that have a hole in any channel.
    values, free = (whole.flatten(2)[..., pixels, None] for whole in (estimate, holes))
    for floor in floors:
        values = values + _OVERSHOOT * _descend(runs, values, free, steps, floor / 255)
    return estimate.flatten(2).index_copy(2, pixels, values[..., 0]).view_as(estimate)


class _HoleSpectra:
    """A run of patches, whose spectra are `(C, size, size, patches)`, as a map of the holes."""

    def __init__(self, image: Tensor, sources: Tensor, numbers: Tensor, waves: Tensor) -> None:
        """`numbers` counts the holes of the flat `picture` from 1, and is 0 elsewhere."""
        sources = sources.flatten()
        numbers = numbers.index_select(0, sources)
        places = numbers.nonzero()[:, 0]
        # Each place in a patch where a hole lies, and which hole that is.
        self._places = places.expand(len(image), -1)
        self._holes = (numbers.index_select(0, places) - 1).long().expand_as(self._places)
        self._patches = image.gather(1, sources.expand(len(image), -1))
        self._waves = waves

    def spectra(self, values: Tensor, alone: bool) -> Tensor:
        """With `values (C, holes)` in the holes; if `alone`, with zeros around them."""
        patches = torch.zeros_like(self._patches) if alone else self._patches.clone()
        patches.scatter_(1, self._places, values.gather(1, self._holes))
        return _along_both_axes(self._waves, patches.view(len(patches), _SIZE, _SIZE, -1))

    def add(self, total: Tensor, spectra: Tensor, squared: bool = False) -> None:
        """Add the adjoint of `spectra` to `total`, or that of the map with `squared` entries."""
        waves = self._waves.square() if squared else self._waves
        patches = _along_both_axes(waves.mT, spectra).flatten(1)
        total.scatter_add_(1, self._holes, patches.gather(1, self._places))


def _descend(
    runs: list[_HoleSpectra], values: Tensor, free: Tensor, steps: int, floor: float
) -> Tensor:
    """The move of one round."""
    opponent = to_opponent(values)[0, ..., 0]
    slope, diagonal, precisions = torch.zeros_like(opponent), torch.zeros_like(opponent), []
    for run in runs:
        spectra = run.spectra(opponent, alone=False)
        precisions.append(_precision(spectra, floor))
        run.add(slope, spectra * precisions[-1])
        run.add(diagonal, precisions[-1], squared=True)
    # Colour differences are far stiffer than brightness, but only whole pixels move in each apart.
    scale = 1 / torch.where(free.all(1), diagonal[..., None], diagonal.mean(0)[:, None])

    def curvature(direction: Tensor) -> Tensor:
        opponent, total = to_opponent(direction)[0, ..., 0], torch.zeros_like(slope)
        for run, precision in zip(runs, precisions, strict=True):
            run.add(total, run.spectra(opponent, alone=True) * precision)
        return from_opponent(total[None, ..., None]) * free

    def scaled(residual: Tensor) -> Tensor:
        return from_opponent(to_opponent(residual) * scale) * free

    residual = -from_opponent(slope[None, ..., None]) * free
    cg = ConjugateDirections(residual, scaled, inner=lambda a, b: (a * b).sum())
    goal, move = _SOLVED * cg.energy + _NEGLIGIBLE, torch.zeros_like(values)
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


def _waves(like: Tensor) -> Tensor:
    """Windowed cosines as rows. All but the first are blind to a constant."""
    places = torch.arange(_SIZE, device=like.device, dtype=like.dtype)
    window = (-(((places - (_SIZE - 1) / 2) / (_WINDOW * _SIZE)) ** 2) / 2).exp()
    waves = torch.cos(places[:, None] * (places + 0.5) * math.pi / _SIZE)
    waves = waves / waves.norm(dim=1, keepdim=True) * window
    waves[1:] -= window * waves[1:].sum(1, keepdim=True) / window.sum()
    return waves


def _along_both_axes(matrix: Tensor, patches: Tensor) -> Tensor:
    """A sixth of the work of one product with the whole patch."""
    return (matrix @ (matrix @ patches).flatten(2)).view_as(patches)
