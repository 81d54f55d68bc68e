"""What `dtam denoise` and `dtam inpaint` do to the frames of each file."""

import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
import torch

from .. import imaging
from ..formats import FileError, Picture, list_pictures
from ..imaging import Noise
from ..imaging.api import denoise_adapted
from ..imaging.inputs import ImageAdapter
from ..imaging.tiles import Progress, part_of
from .checks import check_device
from .picture_jobs import Job, Restore, plan, run
from .picture_masks import mask_for, own_holes, read_holes

_BARELY_VISIBLE = 1 / 255


def denoise(
    source: Path,
    output: Path,
    *,
    noise: str,
    sigma: float | None,
    sigma_counts: float | None,
    strength: float,
    checkpoint: Path | None,
    figure: Path | None,
    device: str,
) -> None:
    model = imaging.Denoiser.load(checkpoint).to(check_device(device))
    run(plan(source, output, figure), denoising(model, noise, sigma, sigma_counts, strength))


def denoising(
    model: imaging.Denoiser,
    noise: str,
    sigma: float | None,
    sigma_counts: float | None = None,
    strength: float = 1.0,
) -> Restore:
    """What `dtam denoise` does to the frames of a file, on the device of `model`."""
    device = model.sparse.log_window.device

    def restore(job: Job, frames: list[Picture], progress: Progress) -> tuple[list[Picture], str]:
        if sigma:
            _warn_if_too_large(job.source, frames[0], sigma)
        results, found = [], []
        for done, frame in enumerate(frames):
            level = sigma if sigma_counts is None else sigma_counts / frame.span
            if level and level > 1:
                raise FileError(f"{job.source}: --sigma-counts is more than its whole range")
            adapter = ImageAdapter(torch.from_numpy(frame.pixels).to(device), channel_axis=0)
            missing = None if frame.missing is None else torch.from_numpy(frame.missing)[None]
            stage = part_of(progress, done / len(frames), (done + 1) / len(frames))
            clean, (each,) = denoise_adapted(adapter, noise, level, strength, model, stage, missing)
            results.append(frame.with_pixels(clean.cpu()))
            found.append(each)
        return results, _summary(frames, found)

    return restore


def _warn_if_too_large(path: Path, frame: Picture, sigma: float) -> None:
    known = frame.pixels if frame.missing is None else frame.pixels[~frame.missing]
    if frame.dtype != "uint8" and known.size and sigma > 2 * known.std() > 0:
        warnings.warn(
            f"{path}: --sigma is a share of full scale and comes to {sigma * frame.span:.4g} "
            f"counts, but the whole picture varies by {known.std() * frame.span:.4g}; "
            "give counts with --sigma-counts",
            stacklevel=1,
        )


def _summary(frames: list[Picture], found: list[Noise]) -> str:
    """What the typical frame had, with its level in counts where those are not 8-bit steps."""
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
        return f"{summary}, which is next to none. If you see more, try --noise correlated"
    return summary


def inpaint(
    source: Path, output: Path, *, mask: Path | None, figure: Path | None, device: str
) -> None:
    target = check_device(device)
    masks = list_pictures(mask) if mask and mask.is_dir() else []
    read_once = functools.lru_cache(maxsize=1)(read_holes)
    if mask and not masks and source.is_dir():
        read_once(mask)  # A bad mask is one error, not one for each picture.

    def restore(job: Job, frames: list[Picture], progress: Progress) -> tuple[list[Picture], str]:
        path = mask_for(job.source, masks) if masks else mask
        marks = [own_holes(frame) for frame in frames]
        is_own = not path or path.resolve() == job.source.resolve()
        if not (is_own and any(holes.any() for holes in marks)):
            if not path:
                raise FileError(f"{job.source}: no pixel is transparent or NaN, so give a --mask")
            marks = read_once(path)
        if len(marks) not in (1, len(frames)):
            raise FileError(
                f"{job.source}: it holds {len(frames)} pictures, but its mask holds {len(marks)}"
            )
        pairs = list(zip(frames, itertools.cycle(marks)))
        filled = []
        for done, (frame, holes) in enumerate(pairs):
            stage = part_of(progress, done / len(pairs), (done + 1) / len(pairs))
            filled.append(_fill(job.source, frame, holes, target, stage))
        if job.output.suffix.lower() in (".jpg", ".jpeg"):
            message = "JPEG also changes the pixels outside the holes; write .png to keep them"
            warnings.warn(f"{job.output}: {message}", stacklevel=1)
        count, size = np.sum([(holes.sum(), holes.size) for _, holes in pairs], axis=0)
        return filled, f"{count:,} pixels in holes ({100 * count / size:.3g}%)"

    run(plan(source, output, figure, mask), restore)


def _fill(
    path: Path, frame: Picture, holes: np.ndarray, device: torch.device, progress: Progress | None
) -> Picture:
    if holes.shape != frame.pixels.shape[1:]:
        raise FileError(
            f"{path}: it is {_size(frame.pixels)} pixels, but its mask is {_size(holes)}"
        )
    # What has no data, or cannot be seen, says nothing of its neighbours.
    unknown = holes if frame.missing is None else holes | frame.missing
    if frame.alpha is not None and not (unknown | (frame.alpha == 0)).all():
        unknown = unknown | (frame.alpha == 0)
    pixels = torch.from_numpy(frame.pixels).to(device)
    filled = imaging.inpaint(pixels, unknown, channel_axis=0, progress=progress)
    return frame.with_filled(np.where(holes, filled.cpu().numpy(), frame.pixels), holes)


def _size(pixels: np.ndarray) -> str:
    return f"{pixels.shape[-1]} x {pixels.shape[-2]}"
