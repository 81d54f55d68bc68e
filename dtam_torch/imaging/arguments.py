"""Checks of the pictures, masks and noise levels that users pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operators.arrays import as_tensor, working_dtype


def as_pictures(image: Any, batched: bool = False) -> Tensor:
    """`(H, W)` or `(C, H, W)`, or if `batched` also `(B, C, H, W)`, as `(B, C, H, W)`.

    Half precision becomes float32.
    """
    pixels = as_tensor(image, "image")
    dtype = image.dtype if isinstance(image, np.ndarray | Tensor) else pixels.dtype
    if "float" not in str(dtype):
        raise ValueError(
            f"image must hold floats in [0, 1], but has dtype {dtype}; divide 8-bit values by 255"
        )
    shape = tuple(pixels.shape)
    if not 2 <= len(shape) <= 3 + batched or shape[-3:-2] not in ((), (1,), (3,)):
        forms = "(H, W), (C, H, W) or (B, C, H, W)" if batched else "(H, W) or (C, H, W)"
        hint = ""
        if len(shape) > 2 and shape[-1] in (1, 3, 4):
            hint = "; move the channels first, as in np.moveaxis(image, -1, -3)"
        elif shape[-3:-2] in ((2,), (4,)):
            hint = "; leave out the alpha channel"
        raise ValueError(f"image must be {forms} with C = 1 or 3, but has shape {shape}{hint}")
    if 0 in shape[-2:]:
        raise ValueError(f"image has no pixels: its shape is {shape}")
    return pixels[(None,) * (4 - len(shape))].to(working_dtype(pixels.dtype))


def distinct_channels(picture: Tensor) -> Tensor:
    """A grey picture stored as RGB becomes one channel: its noise is not three separate draws."""
    is_grey = all(torch.equal(picture[:, 0], channel) for channel in picture.unbind(1)[1:])
    return picture[:, :1] if is_grey and not picture.requires_grad else picture


def as_sigma(sigma: Any, pictures: Tensor) -> Tensor:
    """A number or `(B,)`, as `(B, 1, 1, 1)`."""
    levels = as_tensor(sigma, "sigma").to(pictures.dtype).to(pictures.device)
    if levels.numel() not in (1, len(pictures)):
        raise ValueError(
            f"sigma must be a number, or one for each of the {len(pictures)} pictures, "
            f"but has shape {tuple(levels.shape)}"
        )
    if not (levels.isfinite() & (levels >= 0)).all():
        raise ValueError(f"sigma must be finite and at least 0, but is {sigma}")
    return levels.reshape(-1, 1, 1, 1)


def as_holes(holes: Any, pictures: Tensor) -> Tensor:
    """`(H, W)`, `(C, H, W)` or `(B, C, H, W)`, as booleans shaped like `pictures`."""
    if not (isinstance(holes, Tensor) and holes.dtype == torch.bool):
        values = as_tensor(holes, "holes")
        holes = values != 0
        if (holes & (values != 1) & (values != 255)).any():
            raise ValueError("holes must be true (or 1, or 255) at a hole and false (0) elsewhere")
    fits = zip(holes.shape[::-1], pictures.shape[::-1], strict=False)
    if (
        holes.ndim > 4
        or holes.shape[-2:] != pictures.shape[-2:]
        or any(size not in (1, wanted) for size, wanted in fits)
    ):
        raise ValueError(
            f"holes must have the image's shape, {tuple(pictures.shape[2:])} or "
            f"{tuple(pictures.shape[1:])}, but has shape {tuple(holes.shape)}"
        )
    holes = holes.to(pictures.device).expand_as(pictures)
    if holes.all((2, 3)).any():
        raise ValueError("every pixel of a channel is a hole, so there is nothing to fill it from")
    return holes
