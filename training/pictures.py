"""Crops of any folder of images, or of the free photographs inside scikit-image."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2 import InterpolationMode
from torchvision.transforms.v2 import functional as transforms

from dtam_torch.core.checks import check_integer, check_real
from dtam_torch.formats import list_images, read_image

from .drawings import draw_image
from .samples import SampleStream, held_out_indices

# Those that are installed with scikit-image and that it documents as CC0, public domain or free
# of known restrictions. Its `camera` is left out: the Set12 test set has a very similar image.
FREE_PHOTOGRAPHS = (
    "astronaut.png",
    "brick.png",
    "cell.png",
    "chelsea.png",
    "clock_motion.png",
    "coffee.png",
    "coins.png",
    "grass.png",
    "gravel.png",
    "hubble_deep_field.jpg",
    "ihc.png",
    "retina.jpg",
    "rocket.jpg",
    "text.png",
)
# Those that the shipped recipes hold out. In a folder without them, a random fraction is held out.
_RECIPE_VALIDATION = (
    ["chelsea.png", "coins.png", "rocket.jpg"],
    ["chelsea.png", "clock_motion.png"],
)
_VALIDATION_FRACTION = 0.2
_CACHE_BYTES = 2**30
_DRAWINGS, _DRAWING_SIDE, _PHOTOGRAPHS_PER_DRAWING = 64, 384, 8


class PictureData(SampleStream):
    """Square crops `(C, crop, crop)` in [0, 1]. No image is in both training and validation."""

    def __init__(
        self,
        folder: str | None = None,
        validation: float | list[str] = _VALIDATION_FRACTION,
        crop: int = 128,
        colour: bool = False,
        smallest_scale: float = 1.0,
        drawings: float = 0.0,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            folder: Images, including those in subfolders. By default, scikit-image's photographs.
            validation: The fraction of the images to hold out, or their names within the folder.
            crop: The side of a crop, in pixels.
            colour: Three channels, with grey images repeated; otherwise one.
            smallest_scale: Training crops are shrunk by a random factor from this up to 1.
            drawings: The fraction of training crops that come from synthetic images of shapes.
        """
        super().__init__(**kwargs)
        self.crop = check_integer("crop", crop, 1)
        self.colour = colour
        self.smallest_scale = check_real("smallest_scale", smallest_scale, 0, 1, "(]")
        self.drawings = check_real("drawings", drawings, 0, 1, "[]")
        if folder is None:
            root = Path(str(files("skimage.data")))
            paths = [root / name for name in FREE_PHOTOGRAPHS]
        else:
            root = Path(folder).expanduser()
            paths = list_images(root, recursive=True)
        self.validation_images = _held_out(root, paths, validation, self.seed)
        self.training_images = sorted(set(paths) - set(self.validation_images))
        self._cache: dict[Path, Tensor] = {}
        self._cached_bytes = 0
        self._drawn: dict[int, Tensor] = {}

    def setup(self, stage: str) -> None:
        # Reading now finds a damaged file before training starts, and workers inherit the cache.
        for path in self.validation_images + self.training_images * (stage == "fit"):
            if self._cached_bytes < _CACHE_BYTES:
                self._pixels(path)

    def draw(self, random: np.random.Generator, number: int, held_out: bool) -> Tensor:
        if held_out:
            path = self.validation_images[number % len(self.validation_images)]
            return _random_crop(self._pixels(path), self.crop, random)
        if self.drawings and random.random() < self.drawings:
            pixels = self._drawing(int(random.integers(_DRAWINGS)))
        else:
            pixels = self._random_photograph(random)
        side = round(self.crop / self.smallest_scale ** random.random())
        crop = _random_crop(pixels, min(side, *pixels.shape[1:]), random)
        crop = transforms.resize(crop, [self.crop] * 2, InterpolationMode.BICUBIC).clamp(0, 1)
        if random.random() < 0.5:
            crop = transforms.horizontal_flip(crop)
        return crop.rot90(int(random.integers(4)), (1, 2))

    def _random_photograph(self, random: np.random.Generator) -> Tensor:
        return self._pixels(self.training_images[random.integers(len(self.training_images))])

    def _drawing(self, number: int) -> Tensor:
        if number not in self._drawn:
            random = np.random.default_rng([self.seed, 2, number])
            photographs = [self._random_photograph(random) for _ in range(_PHOTOGRAPHS_PER_DRAWING)]
            self._drawn[number] = draw_image(random, photographs, max(self.crop, _DRAWING_SIDE))
        return self._drawn[number]

    def _pixels(self, path: Path) -> Tensor:
        """The image `(C, H, W)`, mirrored up to the size of a crop if it is smaller."""
        if path in self._cache:
            return self._cache[path]
        array = read_image(path).pixels
        missing = [(0, max(self.crop - size, 0)) for size in array.shape[1:]]
        pixels = torch.from_numpy(np.pad(array, [(0, 0), *missing], mode="symmetric"))
        pixels = pixels.expand(3, -1, -1) if self.colour else transforms.rgb_to_grayscale(pixels)
        if self._cached_bytes < _CACHE_BYTES:
            self._cache[path] = pixels
            self._cached_bytes += pixels.untyped_storage().nbytes()
        return pixels


def _random_crop(pixels: Tensor, side: int, random: np.random.Generator) -> Tensor:
    top, left = (int(random.integers(size - side + 1)) for size in pixels.shape[1:])
    return transforms.crop(pixels, top, left, side, side)


def _held_out(
    root: Path, paths: list[Path], validation: float | list[str], seed: int
) -> list[Path]:
    if len(paths) < 2:
        raise ValueError(f"{root}: training needs two images or more, so that one is held out")
    named = {root / name for name in validation} if isinstance(validation, list) else set()
    if validation in _RECIPE_VALIDATION and not named < set(paths):
        validation = _VALIDATION_FRACTION
    if not isinstance(validation, list):
        return sorted(paths[i] for i in held_out_indices(len(paths), validation, seed))
    if unknown := named - set(paths):
        raise ValueError(f"validation names {min(unknown)}, which is not among the images")
    if not 0 < len(named) < len(paths):
        raise ValueError("validation must name some of the images, and leave some to train on")
    return sorted(named)
