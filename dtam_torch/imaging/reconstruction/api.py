"""`reconstruct`: an image from linear measurements, with the denoiser as its prior."""

import logging
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...core.checks import check_real
from ...operators.arrays import as_shape
from ..denoiser import Denoiser, as_denoiser
from ..noise.estimation import identify
from ..tiles import Progress, part_of
from .admm import likely_error, plug_and_play, shrink_spectrum
from .cross_validation import Fit, cross_validate, search_noise_level
from .data_term import DataTerm
from .inputs import as_measurements, each_sample, has_channels_last, on_channels_first

_SEARCH_SHARE = 0.1
# A score of 1 is that of predicting every measurement from a flat image.
_NO_IMAGE, _HARDLY_AN_IMAGE = 1.0, 0.75
# A linear filter whose score is within this factor of the patches' estimates the noise better.
_AS_GOOD = 1.04
# A result this many standard deviations from the rough image has diverged.
_DIVERGED = 3.0
# The likely error of a usable result is below this fraction of its standard deviation.
_TOO_DETAILED = 0.55
# If an image can explain all but this fraction of the residual, it may not be noise.
_EXPLAINED = 0.05
# Noise below this fraction of the image's standard deviation may be its natural grain, so this much
# of it is kept.
_GRAIN, _GRAIN_KEPT = 0.06, 0.3
# A residual is poor above this fraction of `y`, and unexplained above this multiple of the noise.
_POOR_FIT, _UNEXPLAINED = 0.2, 1.5
_NOT_NOISE = 0.3
_MANY_ZEROS, _BORDER = 0.02, 6
# Noise at this fraction of the image's standard deviation is clearly visible.
_GRAINY = 0.25
_log = logging.getLogger("dtam_torch")


def reconstruct(
    A: Any,
    y: Any,
    shape: Sequence[int],
    *,
    noise: float | None = None,
    weights: Any = None,
    complex: bool = False,
    model: Denoiser | None = None,
    progress: Progress | None = None,
) -> Any:
    """Reconstruct the image `x` from the measurements `y = A @ x.flatten() + noise`.

    Args:
        A: a matrix or operator, `(m, n)`, of any kind that `DTAMNet` takes.
        y: `(m,)`, or a batch `(..., m)`; on any scale.
        shape: `(H, W)`, `(C, H, W)` or `(H, W, C)`. Three channels are taken as RGB.
        noise: the noise's standard deviation in one measurement; 0 if `y` is exact. By default it
            is estimated, and logged at level INFO to the logger "dtam_torch".
        weights: broadcasts to `y`. The noise variance is `noise² / weights`.
            A measurement of weight 0 is ignored, and may be NaN.
        complex: whether the image is complex. A real one needs fewer measurements.
        model: a `Denoiser` on the device of `y`; the pretrained one by default.
        progress: called repeatedly with the fraction of the work that is done.

    Returns:
        `(..., *shape)`, not clipped, and with no gradient. It is a tensor on the device of `y` if
        that is a tensor, and otherwise a NumPy array.

    >>> from dtam_torch.operators import Gaussian
    >>> A, image = Gaussian(128, 256), torch.linspace(0, 1, 16).repeat(16, 1)
    >>> found = reconstruct(A, A(image.flatten()), (16, 16), noise=0)
    >>> torch.allclose(found, image, atol=0.05)
    True
    """
    return find_image_and_noise(A, y, shape, noise, complex, model, progress, weights)[0]


@torch.no_grad()
def find_image_and_noise(
    A: Any,
    y: Any,
    shape: Sequence[int],
    noise: float | None,
    is_complex: bool,
    model: Denoiser | None,
    progress: Progress | None,
    weights: Any = None,
) -> tuple[Any, list[float]]:
    """`reconstruct`, and the standard deviation of the noise in each image's measurements."""
    shape = as_shape(shape, "shape")
    noise = None if noise is None else check_real("noise", noise, 0)
    operator, first, reorder = on_channels_first(A, shape)
    rows, weights = as_measurements(y, operator, is_complex, weights)
    if reorder is not None:
        rows, weights = reorder(rows), None if weights is None else reorder(weights)
    model = as_denoiser(model, rows.device)

    batch, levels = rows.shape[:-1], []
    dtype = rows.dtype if is_complex else rows.dtype.to_real()
    images = rows.new_empty(math.prod(batch), *first, dtype=dtype)
    for i, (name, own, place) in enumerate(each_sample(operator, rows)):
        share = part_of(progress, i / len(images), (i + 1) / len(images))
        given = rows[place], None if weights is None else weights[place]
        search = part_of(share, 0, _SEARCH_SHARE)
        fit = cross_validate(own, *given, (1 + bool(is_complex), *first), noise == 0, search)
        messages = _input_warnings(fit.data, *given)
        image, level = _reconstruct_one(fit, noise, model, share, messages.append)
        for message in messages:
            warnings.warn(f"{name}: {message}", stacklevel=4)
        images[i] = fit.data.as_given(image)[fit.frame]
        levels.append(level)
        _log.info("Reconstructed %s, allowing for noise of %.3g", name, level)
        if share:
            share(1)
    images = images.movedim(1, -1) if has_channels_last(shape) else images
    images = images.reshape(*batch, *shape)
    return images if isinstance(y, Tensor) else images.numpy(force=True), levels


def _input_warnings(data: DataTerm, y: Tensor, weights: Tensor | None) -> list[str]:
    messages = []
    if not data.has_level:
        messages.append(
            "A does not measure the image's mean, so the result has an arbitrary offset"
        )
    if y.is_complex() and data.contrast:
        counted = data.live.view(2, -1).any(0)
        if (zeros := float((y[counted] == 0).float().mean())) > _MANY_ZEROS:
            messages.append(
                f"{zeros:.0%} of the measurements are exactly 0. If they are padding, leave "
                "them out of A, or pass weights=(y != 0)"
            )
    return messages


def _reconstruct_one(
    fit: Fit,
    noise: float | None,
    model: Denoiser,
    progress: Progress | None,
    warn: Callable[[str], None],
) -> tuple[Tensor, float]:
    """The image on the scale of `fit.data`, and the noise on that of the user's `y`."""
    data, rough = fit.data, fit.rough
    if rough is None:
        return data.y.new_zeros(data.shape), noise or 0.0
    advice = "Check the shape, and that A and y belong together"
    advice += ", and whether the image is complex" * data.drops_phase
    # Patches are too small to separate so weak an image from noise, and underestimate the noise.
    is_faint = rough.score > _HARDLY_AN_IMAGE
    smooth = search_noise_level(data, shrink_spectrum, None) if is_faint and noise is None else None
    rough = smooth if smooth and smooth.score < _AS_GOOD * rough.score else rough
    # The linear estimate of a blurred image is no fallback: it is all noise.
    if rough.score > _NO_IMAGE and not fit.is_blur:
        warn(f"no image was found, so the result is the plain linear estimate. {advice}")
        return data.linear_estimate(data.y), 0.0

    level = rough.noise if noise is None else noise / data.noise_unit
    x = plug_and_play(data, rough.image, level, model, part_of(progress, _SEARCH_SHARE, 1))
    if not (x - rough.image).std() <= _DIVERGED * max(float(rough.image.std()), 1):
        warn("the iteration diverged, so a rough estimate is returned. Check noise= and model=")
        return rough.image, level * data.noise_unit
    if rough is smooth:
        x = (x + rough.image) / 2
    if is_faint or likely_error(x, data.rate) > _TOO_DETAILED * x.std():
        warn(
            "the measurements are very noisy, or too few for this image. The result may be no "
            f"better than the plain linear estimate. {advice}"
        )
        return x, level * data.noise_unit
    misfit = data.y - data.forward(x)
    left = float(misfit.norm()) / math.sqrt(data.count)
    if noise is None and data.drops_phase and misfit.norm() > _POOR_FIT * data.y.norm():
        warn("a real image fits poorly. Either the noise is strong, or the image is complex")
    elif left > _UNEXPLAINED * level + _GRAIN / 2:
        warn(
            f"the residual is {left * data.noise_unit:.3g}, but the noise is "
            f"{level * data.noise_unit:.3g}. Pass a larger noise=, or weights= if some "
            f"measurements are noisier than others. {advice}"
        )
    elif not fit.is_blur and data.count == x.numel() and _has_boundary_artefacts(x[0]):
        warn(
            "the result has boundary artefacts. If A is a blur of a scene that extends past the "
            "frame, pass A as a Convolution, which allows for that"
        )
    elif noise is None and _is_grainy(x[0][fit.frame]):
        warn(
            "the result is still grainy. If that is not the image's own texture, the noise is "
            f"not white: pass a noise= above the estimate of {level * data.noise_unit:.3g}"
        )
    if noise is not None:
        return x, noise
    if fit.is_blur:
        # Deconvolution amplifies true noise far more than the detail that the denoiser removed.
        amplified = data.linear_estimate(level * data.random(len(misfit)))
        dropped = data.linear_estimate(misfit)
        is_exact = (
            dropped.norm() < _NOT_NOISE * amplified.norm() and dropped.std() < _GRAIN * x.std()
        )
        return (x + dropped, 0.0) if is_exact else (x, level * data.noise_unit)
    return _unless_exact(data, x, misfit, level * data.noise_unit, warn)


def _has_boundary_artefacts(x: Tensor) -> bool:
    """Whether the border of `x (C, H, W)` is much rougher than the rest, and outside its range."""
    if min(x.shape[1:]) < 4 * _BORDER:
        return False
    inner = x[:, _BORDER:-_BORDER, _BORDER:-_BORDER]
    low, high = inner.aminmax()
    beyond = (x - x.clamp(low, high)).abs() > (high - low) / 4
    whole, within = (
        sum(each.diff(n=2, dim=axis).square().mean() for axis in (1, 2)) for each in (x, inner)
    )
    return int(beyond.sum()) > len(x) * min(x.shape[1:]) and bool(whole > 2 * within)


def _is_grainy(x: Tensor) -> bool:
    """Whether `denoise` would find strong correlated noise in `x (C, H, W)`."""
    low, high = x.aminmax()
    image = (x.mean(0) - low) / (high - low).clamp(min=1e-20)
    found = identify(image[None, None], "auto", None)
    return found.spectrum is not None and found.sigma > _GRAINY * float(image.std())


def _unless_exact(
    data: DataTerm, x: Tensor, misfit: Tensor, noise: float, warn: Callable[[str], None]
) -> tuple[Tensor, float]:
    """For an exact `y`, `x` beats the linear estimate only if it fills more than it drops."""
    dropped = data.linear_estimate(misfit)
    if (misfit - data.forward(dropped)).norm() > _EXPLAINED * misfit.norm():
        return x, noise
    filled = x - data.linear_estimate(data.forward(x))
    is_grain = bool(dropped.std() < _GRAIN * x.std())
    if dropped.norm() <= filled.norm():
        return x + _GRAIN_KEPT * is_grain * dropped, noise
    if is_grain:
        return x + dropped, 0.0
    warn(
        f"noise of {noise:.3g} was removed. If the measurements are exact, that was the "
        "image's own grain: pass noise=0 to keep it"
    )
    return x, noise
