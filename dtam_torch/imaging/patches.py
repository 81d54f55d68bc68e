"""Cutting images into overlapping patches, and averaging patches back into images."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

# Chunks of this many numbers per thread stay in a CPU's cache, and their memory is reused.
_CPU_CHUNK = 2**18
# Chunks of this many numbers keep an accelerator busy, and bound the memory of a tile.
_ACCELERATOR_CHUNK = 2**23
# For random probes. With a common seed, they could equal the user's own noise or matrix.
PROBE_SEED = 0x5EED_7A31


class PatchGrid:
    """Where the patches of images shaped like `image (..., H, W)` lie.

    They are `size` pixels a side, one every `stride` pixels. Those at the edge reach half a patch
    into the image's mirror image, so any image has patches, however small it is.
    """

    def __init__(self, image: Tensor, size: int, stride: int) -> None:
        self.shape = image.shape[-2:]
        self.area = size * size
        rows, columns = (
            mirrored(length, size // 2, size + stride * math.ceil(length / stride), image.device)
            for length in self.shape
        )
        self._size, self._stride, self._width = size, stride, len(columns)

        def places(count: int, step: int) -> Tensor:
            return torch.arange(0, count, step, device=image.device)

        # The image's pixel at each place of the extended one, and the patches' places in that.
        self._sources = (rows[:, None] * self.shape[1] + columns).flatten()
        tops, lefts = (places(len(axis) - size + 1, stride) for axis in (rows, columns))
        self._corners = (tops[:, None] * len(columns) + lefts).flatten()
        self._offsets = (places(size, 1)[:, None] * len(columns) + places(size, 1)).flatten()

    def touching(self, marked: Tensor) -> "PatchGrid":
        """The grid of the patches that hold a pixel of `marked (..., H, W)`."""
        chosen = self._extend(marked.reshape(-1, *self.shape).any(0)).view(-1, self._width)
        for axis in (0, 1):
            chosen = chosen.unfold(axis, self._size, self._stride).any(-1)
        grid = copy.copy(self)
        grid._corners = self._corners[chosen.flatten()]
        return grid

    def cut(self, image: Tensor) -> Tensor:
        """`(..., H, W) -> (..., patches, size²)`."""
        return _take(self._extend(image), self._corners[:, None] + self._offsets)

    def chunks(self, channels: int) -> Iterator[Tensor]:
        """For each chunk of patches, the flat image's pixel at each place, `(size², patches)`."""
        for corners in self._chunks(channels):
            yield _take(self._sources, self._offsets[:, None] + corners)

    def average(
        self, estimate: Callable[..., tuple[Tensor, Tensor]], *images: Tensor, at_once: bool = False
    ) -> Tensor:
        """Estimate every patch, and give each pixel the weighted mean of those that cover it.

        `estimate` takes the patches of each of `images`, and returns new patches and their positive
        weights, all `(..., patches, size²)`. It gets one chunk of patches at a time, unless
        `at_once`.
        """
        extended = [self._extend(image) for image in images]
        total, weight = torch.zeros_like(extended[0]), torch.zeros_like(extended[0])
        for corners in [self._corners] if at_once else self._chunks(total[..., 0].numel()):
            places = corners[:, None] + self._offsets
            patches, weights = estimate(*(_take(image, places) for image in extended))
            _put(total, places, patches * weights)
            _put(weight, places, weights)
        weight = self._fold(weight)
        return self._fold(total) / weight.masked_fill(weight == 0, 1)

    def _chunks(self, planes: int) -> Sequence[Tensor]:
        entries = (
            _CPU_CHUNK * torch.get_num_threads() if self._corners.is_cpu else _ACCELERATOR_CHUNK
        )
        return self._corners.split(max(entries // (self.area * planes), 1))

    def _extend(self, image: Tensor) -> Tensor:
        return _take(image.flatten(-2), self._sources[None])[..., 0, :]

    def _fold(self, extended: Tensor) -> Tensor:
        image = extended.new_zeros(*extended.shape[:-1], math.prod(self.shape))
        return _put(image, self._sources[None], extended[..., None, :]).unflatten(-1, self.shape)


def _take(source: Tensor, places: Tensor) -> Tensor:
    """`source (..., n)` at `places (p, q)`, as `(..., p, q)`."""
    index = places.flatten().expand(*source.shape[:-1], -1)
    return source.gather(-1, index).unflatten(-1, places.shape)


def _put(target: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `_take`, added to `target` in place."""
    index = places.flatten().expand(*target.shape[:-1], -1)
    return target.scatter_add_(-1, index, values.flatten(-2).to(target.dtype))


def mirrored(length: int, margin: int, extended: int, device: torch.device) -> Tensor:
    """Indices that extend an axis of `length` by reflection, starting `margin` before it."""
    places = (torch.arange(extended, device=device) - margin) % (2 * length)
    return torch.minimum(places, 2 * length - 1 - places)


def log_window(size: int, width: float, device: torch.device | None = None) -> Tensor:
    """The logarithm of a Gaussian window, `(size²,)`; `width` is in patch sides."""
    offsets = (torch.arange(size, device=device) - (size - 1) / 2) / (width * size)
    return -(offsets[:, None] ** 2 + offsets**2).flatten() / 2


def cosine_atoms(size: int, frequencies: int, device: torch.device | None = None) -> Tensor:
    """Unit 2-D cosines as columns, `(size², frequencies²)`. The first is flat, the rest sum to 0.

    They are the orthonormal DCT if `frequencies == size`, and overcomplete beyond that.
    """
    centres = torch.arange(size, device=device)[:, None] + 0.5
    waves = torch.cos(centres * torch.arange(frequencies, device=device) * math.pi / frequencies)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= waves.norm(dim=0)
    return torch.kron(waves, waves)


def cosine_frequencies(image: Tensor) -> Tensor:
    """The frequencies of the DCT of `image (..., H, W)`, in cycles per pixel, as `(H W,)`."""
    down, across = (torch.arange(n, device=image.device) / (2 * n) for n in image.shape[-2:])
    return torch.hypot(down[:, None], across).flatten()


def box_sum(marked: Tensor, rows: int, columns: int) -> Tensor:
    """How many of `marked (..., H, W)` lie within so many rows and columns of each pixel.

    The counts are bytes, so the box may have up to 255 pixels.
    """
    height, width = marked.shape[-2:]
    padded = pad(marked.to(torch.uint8), (columns, columns, rows, rows))
    tall = sum((padded[..., i : i + height, :] for i in range(2 * rows)), padded[..., -height:, :])
    return sum((tall[..., i : i + width] for i in range(2 * columns)), tall[..., -width:])
