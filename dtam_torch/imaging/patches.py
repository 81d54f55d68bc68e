"""Cutting pictures into overlapping patches, and averaging patches back into pictures."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad


class PatchGrid:
    """Where the patches of pictures shaped like `image (..., H, W)` lie.

    They are `size` pixels a side, one every `stride` pixels. Those at the edge reach half a patch
    into the picture's mirror image, so any picture has patches, however small it is.
    """

    def __init__(self, image: Tensor, size: int, stride: int) -> None:
        self.shape = image.shape[-2:]
        self.area = size * size
        rows, columns = (_spans(length, size, stride, image.device) for length in self.shape)
        rows = rows * self.shape[1]
        self._pixels = (rows[:, None, :, None] + columns[None, :, None, :]).flatten()

    def only(self, chosen: Tensor) -> "PatchGrid":
        """The grid of the patches where `chosen (patches,)` is true."""
        grid = copy.copy(self)
        grid._pixels = self._pixels.view(-1, self.area)[chosen].flatten()
        return grid

    def cut(self, image: Tensor) -> Tensor:
        """`(..., H, W) -> (..., patches, size²)`."""
        shape = (len(self._pixels) // self.area, self.area)
        pixels = self._pixels.expand(*image.shape[:-2], -1)
        return image.flatten(-2).gather(-1, pixels).unflatten(-1, shape)

    def add(self, patches: Tensor) -> Tensor:
        """The adjoint of `cut`: `(..., patches, size²) -> (..., H, W)`."""
        values = patches.flatten(-2)
        total = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        return total.scatter_add(-1, self._pixels.expand_as(values), values).unflatten(
            -1, self.shape
        )

    def average(self, patches: Tensor, weights: Tensor) -> Tensor:
        """The mean of the patches over each pixel; `weights` is positive and shaped like them."""
        total = self.add(weights)
        return self.add(patches * weights) / total.masked_fill(total == 0, 1)


def _spans(length: int, size: int, stride: int, device: torch.device) -> Tensor:
    """The pixels of each patch along one axis, `(patches, size)`."""
    starts = torch.arange(0, length + stride, stride, device=device) - size // 2
    places = (starts[:, None] + torch.arange(size, device=device)) % (2 * length)
    return torch.minimum(places, 2 * length - 1 - places)


def log_window(size: int, width: float, device: torch.device | None = None) -> Tensor:
    """The logarithm of a Gaussian window, `(size²,)`; `width` is in patch sides."""
    offsets = (torch.arange(size, device=device) - (size - 1) / 2) / (width * size)
    return -(offsets[:, None] ** 2 + offsets**2).flatten() / 2


def cosine_atoms(size: int, frequencies: int, device: torch.device | None = None) -> Tensor:
    """Unit 2-D cosines as columns, `(size², frequencies²)`. The first is flat, the rest sum to 0.

    They are the orthonormal DCT if `frequencies == size`, and overcomplete beyond that.
    """
    angles = (torch.arange(size, device=device) + 0.5)[:, None] * torch.arange(
        frequencies, device=device
    )
    waves = torch.cos(angles * math.pi / frequencies)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= waves.norm(dim=0)
    return torch.kron(waves, waves)


def box_sum(marked: Tensor, rows: int, columns: int) -> Tensor:
    """How many of `marked (..., H, W)` lie within so many rows and columns of each pixel.

    The counts are bytes, so the box may have up to 255 pixels.
    """
    height, width = marked.shape[-2:]
    padded = pad(marked.to(torch.uint8), (columns, columns, rows, rows))
    tall = sum((padded[..., i : i + height, :] for i in range(2 * rows)), padded[..., -height:, :])
    return sum((tall[..., i : i + width] for i in range(2 * columns)), tall[..., -width:])
