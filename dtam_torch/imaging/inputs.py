"""Check the user's images, masks and noise levels, and convert them to one layout and back."""

import itertools
import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_integer
from ..operators.arrays import as_tensor, working_dtype

_FULL_SCALES = {"uint8": 255.0, "uint16": 65535.0}


class ImageAdapter:
    """An array, tensor or PIL image of any real type, with or without channels and a batch axis.

    Attributes:
        samples: its values, unscaled, as floats `(B, C, H, W)`.
        groups: the channels that make one image: red, green and blue, or else each alone.
        has_alpha: whether the last channel is treated as opacity, which no group holds.
        is_pillow: whether it is a PIL image, whose mode says what each channel is.
        is_batch: whether it has a batch axis.
        masked: where a masked array has no data, like `samples`.
        full_scale: the value of white, if its dtype defines one.
    """

    def __init__(self, image: Any, channel_axis: int | str | None) -> None:
        pillow = sys.modules.get("PIL.Image")
        self._pillow = None
        if pillow and isinstance(image, pillow.Image):
            if image.mode in ("P", "PA"):
                image = image.convert("RGBA" if image.has_transparency_data else "RGB")
            self._pillow, channel_axis = image, -1 if len(image.getbands()) > 1 else None
        self._masked_array = image if isinstance(image, np.ma.MaskedArray) else None
        if self._masked_array is not None:
            image = self._masked_array.filled(0)
        values = as_tensor(image, "image")
        self._given = image if isinstance(image, Tensor) else np.asarray(image)
        self.shape = tuple(values.shape)
        type_name = str(getattr(self._given.dtype, "name", self._given.dtype)).split(".")[-1]
        if values.is_complex():
            raise ValueError(f"image must be real, but has dtype {type_name}")
        if not 2 <= values.ndim <= 4:
            raise ValueError(f"image must have two to four axes, but has shape {self.shape}")
        self._type_name, self._is_float = type_name, "float" in type_name
        self.full_scale = _FULL_SCALES.get(type_name)
        self._axis = self._find_channels(channel_axis)
        self.samples = self._arranged(values).to(working_dtype(values.dtype))
        self.masked = None
        if self._masked_array is not None:
            mask = np.ma.getmaskarray(self._masked_array)
            self.masked = self._arranged(torch.from_numpy(mask.copy()))
        if 0 in self.samples.shape[1:]:
            raise ValueError(f"image has no pixels: its shape is {self.shape}")
        self.is_batch = values.ndim == 3 + (self._axis is not None)
        channels = self.samples.shape[1]
        self.has_alpha = self._pillow.mode[-1] in "AaX" if self._pillow else channels == 4
        self.is_pillow = self._pillow is not None
        colours = channels - self.has_alpha
        self.groups = [slice(0, 3)] if colours == 3 else [slice(i, i + 1) for i in range(colours)]

    def holes(self, holes: Any) -> Tensor:
        """`holes`, laid out like the image or without its channels, in the layout of `samples`."""
        marks = holes if isinstance(holes, Tensor) else as_tensor(holes, "holes")
        count, _, height, width = self.samples.shape
        if marks.ndim == len(self.shape) == 4 or tuple(marks.shape) == self.shape:
            return self._arranged(marks)
        if self.is_batch and marks.shape == (count, height, width):
            return marks[:, None]
        is_last = self._axis == len(self.shape) - 1 and marks.shape[:-1] == (height, width)
        return marks.movedim(-1, 0) if is_last else marks

    def with_images(self, images: list[Tensor]) -> Tensor:
        """A copy of `samples`, with `images (1, C, H, W)` as the groups of its items."""
        samples = self.samples.clone()
        places = itertools.product(range(len(samples)), self.groups)
        for (item, group), each in zip(places, images, strict=True):
            samples[item, group] = each[0]
        return samples

    def as_given(self, samples: Tensor) -> Tensor:
        """`samples` in the image's layout."""
        if self._axis is None:
            return samples.reshape(self.shape)
        return samples.reshape(samples.shape[4 - len(self.shape) :]).movedim(-3, self._axis)

    def like_given(self, samples: Tensor, filled: Tensor | None = None) -> Any:
        """`samples` with the image's type, layout and dtype. What was `filled` is unmasked."""
        values = self.as_given(samples)
        if not self._is_float:
            values = values.round().clamp(*self._limits(values.dtype))
        if isinstance(self._given, Tensor):
            return values.to(self._given.dtype).contiguous()
        array = values.numpy().astype(self._given.dtype, order="C", copy=False)
        if self._masked_array is not None and self.masked is not None:
            mask = self.as_given(self.masked if filled is None else self.masked & ~filled).numpy()
            array = np.where(mask, self._masked_array.data, array)
            return np.ma.masked_array(array, mask, fill_value=self._masked_array.fill_value)
        if self._pillow is None:
            return array
        result = self._pillow.copy()
        result.frombytes((np.packbits(array, 1) if result.mode == "1" else array).tobytes())
        return result

    def _limits(self, dtype: torch.dtype) -> tuple[float, float]:
        """The limits of the image's integer type, rounded inwards to floats of `dtype`."""
        if self._type_name == "bool":
            return 0, 1
        limits = np.iinfo(self._type_name)
        return float(limits.min), float(np.floor(limits.max * (1 - torch.finfo(dtype).eps) + 0.5))

    def _arranged(self, values: Tensor) -> Tensor:
        values = values.unsqueeze(-3) if self._axis is None else values.movedim(self._axis, -3)
        return values[(None,) * (4 - values.ndim)]

    def _find_channels(self, axis: int | str | None) -> int | None:
        axes = len(self.shape)
        if (axis is None and axes == 4) or (axis not in (None, "auto") and axes == 2):
            raise ValueError(f"channel_axis={axis!r} does not suit an image of shape {self.shape}")
        if axis is None or axes == 2:
            return None
        if axis != "auto":
            return check_integer("channel_axis", axis, -axes, axes - 1) % axes
        first, last = self.shape[-3], self.shape[-1]
        # Four leading planes could be a stack, unless they are in a batch.
        is_first, is_last = first in (1, 3) or (first, axes) == (4, 4), last in (1, 3, 4)
        if is_first != is_last:
            return axes - (3 if is_first else 1)
        advice = f"pass channel_axis={axes - 3} or -1" + ", or None for a stack" * (axes == 3)
        if is_first and axes == 3 and self._is_float:
            warnings.warn(f"shape {self.shape} is read as (C, H, W); {advice}", stacklevel=4)
            return 0
        raise ValueError(f"an image of shape {self.shape} is ambiguous; {advice}")


def as_images(image: Any) -> Tensor:
    """`(H, W)`, `(C, H, W)` or `(B, C, H, W)`, as `(B, C, H, W)` in float32 or better."""
    pixels = as_tensor(image, "image")
    dtype = image.dtype if isinstance(image, np.ndarray | Tensor) else pixels.dtype
    if "float" not in str(dtype):
        raise ValueError(
            f"image must hold floats in [0, 1], but has dtype {dtype}; divide 8-bit values by 255"
        )
    shape = tuple(pixels.shape)
    if not 2 <= len(shape) <= 4 or shape[-3:-2] not in ((), (1,), (3,)):
        forms, hint = "(H, W), (C, H, W) or (B, C, H, W)", ""
        if len(shape) > 2 and shape[-1] in (1, 3, 4):
            hint = "; move the channels first, as in np.moveaxis(image, -1, -3)"
        elif shape[-3:-2] in ((2,), (4,)):
            hint = "; leave out the alpha channel"
        raise ValueError(f"image must be {forms} with C = 1 or 3, but has shape {shape}{hint}")
    if 0 in shape[-2:]:
        raise ValueError(f"image has no pixels: its shape is {shape}")
    return pixels[(None,) * (4 - len(shape))].to(working_dtype(pixels.dtype))


def distinct_channels(image: Tensor) -> Tensor:
    """Reduce a grey image stored as RGB to one channel, as its noise is the same in all three."""
    is_grey = all(torch.equal(image[:, 0], channel) for channel in image.unbind(1)[1:])
    return image[:, :1] if is_grey and not image.requires_grad else image


def as_sigma(sigma: Any, images: Tensor) -> Tensor:
    """A number or `(B,)`, as `(B, 1, 1, 1)`."""
    levels = as_tensor(sigma, "sigma").to(images.dtype).to(images.device)
    if levels.numel() not in (1, len(images)):
        raise ValueError(
            f"sigma must be a number, or one for each of the {len(images)} images, "
            f"but has shape {tuple(levels.shape)}"
        )
    if not (levels.isfinite() & (levels >= 0)).all():
        raise ValueError(f"sigma must be finite and at least 0, but is {sigma}")
    return levels.reshape(-1, 1, 1, 1)


def as_holes(holes: Any, images: Tensor) -> Tensor:
    """`(H, W)`, `(C, H, W)` or `(B, C, H, W)`, as booleans shaped like `images`."""
    if not (isinstance(holes, Tensor) and holes.dtype == torch.bool):
        values = as_tensor(holes, "holes")
        holes = values != 0
        if (holes & (values != 1) & (values != 255)).any():
            raise ValueError("holes must be true (or 1, or 255) at a hole and false (0) elsewhere")
    fits = zip(holes.shape[::-1], images.shape[::-1], strict=False)
    if (
        holes.ndim > 4
        or holes.shape[-2:] != images.shape[-2:]
        or any(size not in (1, wanted) for size, wanted in fits)
    ):
        raise ValueError(
            f"holes must have the image's shape, {tuple(images.shape[2:])} or "
            f"{tuple(images.shape[1:])}, but has shape {tuple(holes.shape)}"
        )
    holes = holes.to(images.device).expand_as(images)
    if holes.all((2, 3)).any():
        raise ValueError("every pixel of a channel is a hole, so there is nothing to fill it from")
    return holes
