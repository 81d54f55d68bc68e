"""`denoise` and `inpaint`: whole pictures of any size, from arrays or tensors."""

import functools
import logging
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_real
from .arguments import as_holes, as_pictures, check_values, distinct_channels
from .denoiser import Denoiser
from .filling import fill_holes
from .gaussian import CLIPPING_REACH, undo_clipping
from .noise import Noise, identify
from .tiles import Progress, by_tiles, part_of

NOISES = ("auto", "gaussian", "impulse")
_log = logging.getLogger("dtam_torch")


def denoise(
    image: Any,
    noise: str = "auto",
    sigma: float | None = None,
    *,
    model: Denoiser | None = None,
    progress: Progress | None = None,
) -> Any:
    """Remove white Gaussian noise, salt and pepper, or both.

    Args:
        image: `(H, W)` or `(C, H, W)` with C = 1 or 3; floats in [0, 1].
        noise: "gaussian", "impulse", or "auto" for whatever `estimate_noise` finds. That is
            logged at level INFO to the logger "dtam_torch".
        sigma: the Gaussian noise's standard deviation, such as `25 / 255`. By default it is
            estimated, or with "impulse" taken as 0.
        model: a `Denoiser` on the image's device; the shipped one by default.
        progress: called now and then with the share of the work that is done.

    Returns:
        The clean picture in [0, 1], with the image's shape and dtype: a tensor on its device for
        a tensor, and otherwise a NumPy array. It is differentiable in `image`.
    """
    return find_and_remove_noise(image, noise, sigma, model, progress)[0]


def find_and_remove_noise(
    image: Any, noise: str, sigma: float | None, model: Denoiser | None, progress: Progress | None
) -> tuple[Any, Noise]:
    """`denoise`, with the noise that it removed."""
    if noise not in NOISES:
        raise ValueError(f"noise must be one of {NOISES}, but is {noise!r}")
    if sigma is not None and check_real("sigma", sigma, 0) > 1:
        raise ValueError(
            f"sigma is on the pixels' scale of 0 to 1, but is {sigma}; did you mean {sigma} / 255?"
        )
    if not isinstance(model, Denoiser | None):
        raise TypeError(f"model must be a Denoiser, such as Denoiser.load(path), but is {model!r}")
    given = as_pictures(image)
    low, high = check_values(given)

    with torch.set_grad_enabled(torch.is_grad_enabled() and given.requires_grad):
        picture = distinct_channels(given)
        found, impulses = identify(picture, noise, None if sigma is None else float(sigma))
        _log.info("Removing %s", found)
        if max(-low, high - 1) > 0.5 + 6 * found.sigma:
            warnings.warn(
                f"image runs from {low:.3g} to {high:.3g}, and the result is clipped to [0, 1]",
                stacklevel=3,
            )
        halfway = 0.0 if found.kind == "gaussian" else 0.5 if found.sigma else 1.0
        if impulses is not None:
            picture = _remove_impulses(picture, impulses, part_of(progress, 0, halfway))
        if found.sigma:
            model = model or _shipped_denoiser(picture.device)
            was_clipped = low >= 0 and high <= 1
            picture = _remove_gaussian(
                picture, found.sigma, was_clipped, model, part_of(progress, halfway, 1)
            )
        return _like(image, picture.expand_as(given).clamp(0, 1)), found


def inpaint(image: Any, holes: Any, *, progress: Progress | None = None) -> Any:
    """Fill in missing pixels, and leave every other one exactly as it is.

    Args:
        image: `(H, W)` or `(C, H, W)` with C = 1 or 3; floats in [0, 1]. What it holds at the
            holes is ignored, and may be NaN.
        holes: true where a pixel is missing; `(H, W)`, or `(C, H, W)` if channels differ.
        progress: called now and then with the share of the work that is done.

    Returns:
        The filled picture, in the form that `denoise` gives. It is differentiable in `image`.
    """
    picture = as_pictures(image)
    holes = as_holes(holes, picture)
    low, high = check_values(picture.masked_fill(holes, 0))
    return _like(image, fill_holes(picture, holes, progress).clamp(min(low, 0), max(high, 1)))


def _remove_impulses(picture: Tensor, impulses: Tensor, progress: Progress | None) -> Tensor:
    # A channel of nothing but black and white specks has no pixel to be filled from.
    return fill_holes(picture, impulses & ~impulses.all((2, 3), keepdim=True), progress)


def _remove_gaussian(
    picture: Tensor, sigma: float, was_clipped: bool, model: Denoiser, progress: Progress | None
) -> Tensor:
    def in_tile(tile: Tensor) -> Tensor:
        estimate = model(tile, sigma)
        return undo_clipping(estimate, tile, sigma) if was_clipped else estimate

    reach = max(model.reach, CLIPPING_REACH)
    return by_tiles(in_tile, picture, reach=reach, period=model.period, larger=4, progress=progress)


@functools.cache
def _shipped_denoiser(device: torch.device) -> Denoiser:
    # Weights made in inference mode could not serve a later call that wants gradients.
    with torch.inference_mode(False):
        return Denoiser.load().to(device)


def _like(image: Any, picture: Tensor) -> Any:
    """`picture (1, C, H, W)` in the form in which `image` came."""
    if isinstance(image, Tensor):
        return picture.reshape(image.shape).to(image.dtype)
    form = np.asarray(image)
    return picture.numpy().reshape(form.shape).astype(form.dtype, copy=False)
