"""Run `dtam denoise` and `dtam inpaint`, on an image, a stack or a folder of them."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from .. import imaging
from ..formats import IMAGE_SUFFIXES, FileError, ImageData, list_images, read_frames, write_frames
from ..formats.figures import FIGURE_SUFFIXES
from ..formats.files import warn
from ..formats.images.writing import check_image_fits
from ..imaging import Noise
from ..imaging.api import denoise_adapted, is_noisy
from ..imaging.inputs import ImageAdapter
from ..imaging.tiles import Progress, equal_parts
from .checks import check_device, check_outputs
from .console import explain, report, say
from .figures import save_comparison
from .masks import mask_for, own_holes, read_holes
from .progress import ProgressBar

_BARELY_VISIBLE = 1 / 255


class Job(NamedTuple):
    source: Path
    output: Path
    figure: Path | None


# A file's restored frames, and a short description of their defects.
Restored = tuple[list[ImageData], str]
Restore = Callable[[Job, list[ImageData], Progress | None], Restored]


def plan(source: Path, output: Path, figure: Path | None, mask: Path | None = None) -> list[Job]:
    """The files to read and write. Every output is checked before any work starts."""
    masks = [mask] if mask else []
    if source.is_dir():
        if figure and figure.resolve() == output.resolve():
            raise FileError(f"{figure}: --figure and --output must differ")
        images = list_images(source)
        for folder in filter(None, (output, figure)):
            _make_folder(folder, [source, *masks])
        jobs = [
            Job(path, output / path.name, figure / f"{path.name}.png" if figure else None)
            for path in images
        ]
    else:
        jobs = [Job(source, output, figure)]
    for job in jobs:
        inputs = [job.source, *masks, *(mask / job.output.name for mask in masks)]
        check_outputs(job.output, IMAGE_SUFFIXES, job.figure, inputs)
    return jobs


def _make_folder(folder: Path, inputs: list[Path]) -> None:
    if folder.is_dir():
        if any(folder.samefile(given) for given in inputs):
            raise FileError(f"{folder}: this folder holds the inputs; write to another one")
    elif folder.exists() or folder.suffix.lower() in (*IMAGE_SUFFIXES, *FIGURE_SUFFIXES):
        raise FileError(f"{folder}: the input is a folder, so this must be a folder too")
    else:
        folder.mkdir(parents=True)


def run(jobs: list[Job], restore: Restore) -> None:
    """One image that fails does not stop the rest of a folder."""
    failures = 0
    for number, job in enumerate(jobs, start=1):
        count = f" ({number} of {len(jobs)})" if len(jobs) > 1 else ""
        try:
            with ProgressBar(job.source.name + count) as progress:
                finding = run_one(job, restore, progress)
            say(f"{job.source}: {finding}. Wrote {job.output}")
        except ValueError as error:
            if len(jobs) == 1:
                raise
            report("error", error)
            failures += 1
    if failures:
        raise FileError(f"{failures} of {len(jobs)} images failed")


def run_one(job: Job, restore: Restore, progress: Progress | None = None) -> str:
    """Read, restore and write one file, and describe its defects.

    Every warning names the file, and so does the `FileError` of a failure that is not a bug.
    """

    def named(message: object) -> str:
        is_named = str(message).startswith(tuple(f"{path}:" for path in job))
        return str(message) if is_named else f"{job.source}: {message}"

    try:
        # This also resets Python's record of warnings, which would show a repeated one only once.
        with warnings.catch_warnings(record=True) as caught:
            return _restore_file(job, restore, progress)
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        raise FileError(named(message)) from error
    finally:
        for warning in caught:
            warnings.warn(named(warning.message), warning.category, stacklevel=1)


def _restore_file(job: Job, restore: Restore, progress: Progress | None) -> str:
    before = read_frames(job.source)
    check_image_fits(job.output, len(before), before[0].pixels.shape)
    after, finding = restore(job, before, progress)
    write_frames(job.output, after)
    if job.figure:
        middle = len(before) // 2
        panels = {"Before": before[middle].pixels, "After": after[middle].pixels}
        save_comparison(job.figure, panels)
    return finding if len(before) == 1 else f"{len(before)} frames; {finding}"


def load_denoiser(checkpoint: Path | None, device: str) -> imaging.Denoiser:
    return imaging.Denoiser.load(checkpoint).to(check_device(device))


def denoising(
    model: imaging.Denoiser,
    noise: str,
    sigma: float | None,
    sigma_counts: float | None = None,
    strength: float = 1.0,
) -> Restore:
    """The `Restore` function of `dtam denoise`. It runs on the device of `model`."""
    device = model.sparse.log_window.device

    def restore(job: Job, frames: list[ImageData], progress: Progress | None) -> Restored:
        if sigma:
            _warn_if_too_large(frames[0], sigma)
        results, found = [], []
        for frame, stage in zip(frames, equal_parts(progress, len(frames)), strict=True):
            level = sigma if sigma_counts is None else sigma_counts / frame.span
            if level and level > 1:
                raise FileError("--sigma-counts is more than its whole range")
            if frame.alpha is not None and is_noisy(torch.from_numpy(frame.alpha)[None, None]):
                warn(
                    "the alpha channel is noisy, and is left unchanged. If it holds data, save a "
                    "TIFF with photometric='minisblack', whose channels are all denoised"
                )
            adapter = ImageAdapter(torch.from_numpy(frame.pixels).to(device), channel_axis=0)
            missing = None if frame.missing is None else torch.from_numpy(frame.missing)[None]
            clean, (each,) = denoise_adapted(adapter, noise, level, strength, model, stage, missing)
            results.append(frame.with_pixels(clean.cpu()))
            found.append(each)
        return results, _summary(frames, found)

    return restore


def _warn_if_too_large(frame: ImageData, sigma: float) -> None:
    known = frame.pixels if frame.missing is None else frame.pixels[~frame.missing]
    if frame.dtype != "uint8" and known.size and sigma > 2 * known.std() > 0:
        warn(
            f"--sigma is a fraction of full scale and equals {sigma * frame.span:.4g} "
            f"counts, but the image's standard deviation is {known.std() * frame.span:.4g}; "
            "pass counts with --sigma-counts"
        )


def _summary(frames: list[ImageData], found: list[Noise]) -> str:
    """The noise of the median frame, with its level in counts unless the image has 8 bits."""
    noisy = [pair for pair in zip(frames, found, strict=True) if pair[1].sigma or pair[1].density]
    if not noisy:
        return (
            "no noise found, so nothing is changed. If you see some, "
            "try --noise correlated, --noise impulse or --sigma 10"
        )
    frame, typical = sorted(noisy, key=lambda pair: pair[1].sigma)[len(noisy) // 2]
    summary = "typically " * (len(frames) > 1) + str(typical)
    if typical.sigma and frame.dtype != "uint8":
        return f"{summary}; sigma is {typical.sigma * frame.span:.3g} in counts"
    if not typical.density and typical.sigma < _BARELY_VISIBLE and frame.dtype == "uint8":
        return f"{summary}, which is barely visible. If you see more, try --noise correlated"
    return summary


def inpaint(
    source: Path, output: Path, mask: Path | None, figure: Path | None, device: str
) -> None:
    target = check_device(device)
    masks = list_images(mask) if mask and mask.is_dir() else []
    read_once = functools.lru_cache(maxsize=1)(read_holes)
    if mask and not masks and source.is_dir():
        read_once(mask)  # A bad mask is one error, not one for each image.

    def restore(job: Job, frames: list[ImageData], progress: Progress | None) -> Restored:
        path = mask_for(job.source, masks) if masks else mask
        marks = [own_holes(frame) for frame in frames]
        is_own = not path or path.resolve() == job.source.resolve()
        if not (is_own and any(holes.any() for holes in marks)):
            if not path:
                raise FileError("no pixel is transparent or NaN, so pass a --mask")
            marks = read_once(path)
        marks = marks * len(frames) if len(marks) == 1 else marks
        if len(marks) != len(frames):
            raise FileError(f"it holds {len(frames)} images, but its mask holds {len(marks)}")
        each = zip(frames, marks, equal_parts(progress, len(frames)), strict=True)
        filled = [_fill(frame, holes, target, stage) for frame, holes, stage in each]
        if job.output.suffix.lower() in (".jpg", ".jpeg"):
            message = "JPEG also changes the pixels outside the holes; write .png to keep them"
            warn(f"{job.output}: {message}")
        count, size = sum(holes.sum() for holes in marks), sum(holes.size for holes in marks)
        return filled, f"{count:,} pixels in holes ({100 * count / size:.3g}%)"

    run(plan(source, output, figure, mask), restore)


def _fill(
    frame: ImageData, holes: np.ndarray, device: torch.device, progress: Progress | None
) -> ImageData:
    if holes.shape != frame.pixels.shape[1:]:
        raise FileError(f"it is {_size(frame.pixels)} pixels, but its mask is {_size(holes)}")
    # Missing and transparent pixels must not be used to fill their neighbours.
    unknown = holes if frame.missing is None else holes | frame.missing
    if frame.alpha is not None and not (unknown | (frame.alpha == 0)).all():
        unknown = unknown | (frame.alpha == 0)
    pixels = torch.from_numpy(frame.pixels).to(device)
    filled = imaging.inpaint(pixels, unknown, channel_axis=0, progress=progress)
    return frame.with_filled(np.where(holes, filled.cpu().numpy(), frame.pixels), holes)


def _size(pixels: np.ndarray) -> str:
    return f"{pixels.shape[-1]} x {pixels.shape[-2]}"
