"""`denoise`, `estimate_noise` and `inpaint`, for whole images of any size and type."""

import logging
import warnings
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_finite, check_real
from ..core.precision import without_autocast
from .denoiser import Denoiser, as_denoiser
from .inpainting import fill_holes
from .inputs import ImageAdapter, as_holes
from .noise.estimation import NOISES, identify
from .noise.model import Noise
from .noise.removal import remove_noise
from .normalising import NormalisedImage, full_scale_of, normalised_images
from .tiles import Progress, equal_parts

# Rounding gives a smooth alpha channel less noise than this fraction of its range.
_NOISY_ALPHA = 2 / 255
_log = logging.getLogger("dtam_torch")


def denoise(
    image: Any,
    noise: str = "auto",
    sigma: float | None = None,
    *,
    strength: float = 1.0,
    channel_axis: int | str | None = "auto",
    model: Denoiser | None = None,
    progress: Progress | None = None,
) -> Any:
    """Estimate the noise in an image, and remove it.

    Args:
        image: an array, a tensor or a PIL image, of integers or floats on any scale: `(H, W)`,
            with channels first or last, or a batch of those. Alpha is left as it is, and so
            are the masked pixels of a masked array.
        noise: "gaussian", "poisson", "speckle", "correlated", "impulse", or "auto" for whatever
            `estimate_noise` finds. That is logged at level INFO to the logger "dtam_torch".
        sigma: the noise's standard deviation, as a fraction of full scale, like `25 / 255`, or from
            1 up in the image's own units. By default it is estimated, or with "impulse" taken
            as 0. With "auto" it states that the noise is white and Gaussian.
        strength: multiplies the level that is removed. Less keeps more detail and more noise.
        channel_axis: where the channels are, or None for a stack of grey images.
        model: a `Denoiser` on the image's device; the pretrained one by default.
        progress: called repeatedly with the fraction of the work that is done.

    Returns:
        The clean image, of the image's type, shape, dtype and range. A tensor stays on its
        device, and is differentiable in `image`.

    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> bool(denoise(noisy, sigma=0.1).std() < noisy.std() / 2)
    True
    """
    adapter = ImageAdapter(image, channel_axis)
    clean, _ = denoise_adapted(adapter, noise, sigma, strength, model, progress)
    _warn_of_noisy_alpha(adapter)
    return clean


def denoise_adapted(
    adapter: ImageAdapter,
    noise: str,
    sigma: float | None,
    strength: float,
    model: Denoiser | None,
    progress: Progress | None,
    missing: Tensor | None = None,
) -> tuple[Any, list[Noise]]:
    """`denoise`, with the noise that it removed. Samples that are `missing` stay as they are."""
    if noise not in NOISES:
        raise ValueError(f"noise must be one of {NOISES}, but is {noise!r}")
    sigma = None if sigma is None else check_real("sigma", sigma, 0)
    strength = check_real("strength", strength, 0)
    model = as_denoiser(model, adapter.samples.device)
    check_finite("image", adapter.as_given(adapter.samples))

    found, results = [], []
    stages = equal_parts(progress, len(adapter.samples) * len(adapter.groups))
    wants_gradient = torch.is_grad_enabled() and adapter.samples.requires_grad
    with torch.set_grad_enabled(wants_gradient), without_autocast(adapter.samples.device):
        for item, stage in zip(normalised_images(adapter, missing), stages, strict=True):
            item = item.by_planes()
            finding = identify(item.image, noise, _level(sigma, item))
            found.append(finding.described(item.scale))
            _log.info("Removing %s", found[-1])
            if strength and finding.sigma and finding.is_doubtful:
                warnings.warn(
                    "the noise level is uncertain: the noise resembles the image's texture, or "
                    "varies across it. If detail is lost or noise remains, pass sigma=, or change "
                    "strength=",
                    stacklevel=3,
                )
            results.append(remove_noise(item, finding, strength, model, stage))
        return adapter.like_given(adapter.with_images(results)), found


def estimate_noise(image: Any, *, channel_axis: int | str | None = "auto") -> Any:
    """The `Noise` in `image`, which is as for `denoise`; for several images, a list of them.

    >>> round(estimate_noise(0.5 + 0.1 * torch.randn(64, 64)).sigma, 1)
    0.1
    """
    adapter = ImageAdapter(image, channel_axis)
    check_finite("image", adapter.as_given(adapter.samples))
    _warn_of_noisy_alpha(adapter)
    with torch.no_grad():
        images = (item.by_planes() for item in normalised_images(adapter))
        found = [identify(item.image, "auto", None).described(item.scale) for item in images]
    return found if adapter.is_batch or len(found) > 1 else found[0]


def inpaint(
    image: Any,
    holes: Any,
    *,
    channel_axis: int | str | None = "auto",
    progress: Progress | None = None,
) -> Any:
    """Fill in missing pixels, and leave every other one exactly as it is.

    Args:
        image: as for `denoise`. Its values in the holes are ignored, and may be NaN. If it has
            alpha, the holes become opaque.
        holes: true where a pixel is missing; shaped like the image, with or without its channels.
        channel_axis: where the channels are, or None for a stack of grey images.
        progress: called repeatedly with the fraction of the work that is done.

    Returns:
        The filled image, in the form that `denoise` gives. It is differentiable in `image`.

    >>> ramp = torch.linspace(0, 1, 16).repeat(16, 1)
    >>> scratch = torch.eye(16, dtype=torch.bool)
    >>> torch.allclose(inpaint(ramp.masked_fill(scratch, 0), scratch), ramp, atol=0.05)
    True
    """
    adapter = ImageAdapter(image, channel_axis)
    holes = as_holes(adapter.holes(holes), adapter.samples)
    check_finite("image", adapter.as_given(adapter.samples.masked_fill(holes, 0)))
    _warn_of_noisy_alpha(adapter, holes)
    gaps = [item[None, group] for item in holes for group in adapter.groups]
    results = map(
        _filled, normalised_images(adapter, holes), gaps, equal_parts(progress, len(gaps))
    )
    samples = adapter.with_images(list(results))
    if adapter.has_alpha:
        alpha = samples[:, -1:]
        opaque = adapter.full_scale or full_scale_of(alpha.nan_to_num())
        alpha = alpha.masked_fill(holes.any(1, keepdim=True), opaque)
        samples = torch.cat([samples[:, :-1], alpha], dim=1)
    return adapter.like_given(samples, filled=holes)


def is_noisy(alpha: Tensor) -> bool:
    """Whether `alpha (1, 1, H, W)`, in [0, 1], has noise, and so is data rather than opacity."""
    low, high = alpha.detach().aminmax()
    if ((alpha == low) | (alpha == high)).all():
        return False
    found = identify(alpha, "auto", None)
    return bool(found.density or found.sigma > _NOISY_ALPHA * (high - low))


def _warn_of_noisy_alpha(adapter: ImageAdapter, missing: Tensor | None = None) -> None:
    """The fourth channel of an array may hold data, such as a fourth dye."""
    alphas = normalised_images(adapter, missing, [slice(3, 4)])
    if adapter.has_alpha and not adapter.is_pillow and any(is_noisy(a.image) for a in alphas):
        warnings.warn(
            "the fourth channel is treated as alpha, but it is noisy. If it holds data, pass the "
            "channels as a stack, (4, H, W), with channel_axis=None",
            stacklevel=3,
        )


def _filled(item: NormalisedImage, holes: Tensor, progress: Progress | None) -> Tensor:
    if item.missing is None or not holes.any():
        return item.given
    if item.missing.all((2, 3)).any():
        raise ValueError("outside the holes, every pixel of a channel is marked as having no data")
    used = item.range
    filled = fill_holes(item.image.expand_as(holes), item.missing, progress)
    filled = (filled * used.white).clamp(min(used.low, 0), max(used.high, used.white)) + used.black
    return torch.where(holes, filled, item.given)


def _level(sigma: float | None, item: NormalisedImage) -> float | None:
    """The user's `sigma`, as a fraction of the range in use."""
    if not sigma:
        return sigma
    if sigma > 1 and item.full_scale == 1 and item.range.white <= 8:
        raise ValueError(
            f"sigma is on the pixels' scale of 0 to 1, but is {sigma:g}; "
            f"did you mean {sigma:g} / 255?"
        )
    units = sigma * item.full_scale if sigma < 1 else sigma
    if item.full_scale > 1 and 2 * units > (extent := item.range.high - item.range.low) > 0:
        warnings.warn(
            f"sigma equals {units:.4g} on the image's scale, where its values span only "
            f"{extent:.4g}; from 1 up, sigma is in those units",
            stacklevel=4,
        )
    return units / item.range.white
