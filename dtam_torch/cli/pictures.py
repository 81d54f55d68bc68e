"""`dtam denoise` and `dtam inpaint`: a picture or a folder of them, from files to files."""

import functools
import itertools
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer

from .. import imaging
from ..formats import FileError, Picture, list_pictures
from ..imaging import Noise
from ..imaging.forms import Form
from ..imaging.restore import denoise_form
from ..imaging.tiles import Progress, part_of
from .checks import DeviceOption, check_device
from .picture_jobs import Job, plan, run
from .picture_masks import mask_for, own_holes, read_holes

_BARELY_VISIBLE = 1 / 255

Source = Annotated[Path, typer.Argument(metavar="INPUT", help="A picture, or a folder of them.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", help="The picture to write; for a folder, a folder.")
]
FigureOption = Annotated[
    Path | None,
    typer.Option(help="Also save a before-and-after figure here; for a folder, in this folder."),
]


class NoiseKind(StrEnum):
    AUTO = "auto"
    GAUSSIAN = "gaussian"
    POISSON = "poisson"
    SPECKLE = "speckle"
    CORRELATED = "correlated"
    IMPULSE = "impulse"


def parse_sigma(text: str) -> float:
    """`25`, `25/255` or `0.098`, on the pixels' scale of 0 to 1."""
    top, slash, bottom = text.partition("/")
    try:
        # Noise as large as the whole range makes no sense, so from 1 up it counts 8-bit steps.
        level = float(top) / (float(bottom) if slash else 255 if float(top) >= 1 else 1)
    except (ValueError, ZeroDivisionError):
        level = -1
    if not 0 <= level <= 1:
        raise typer.BadParameter(f"{text} is not a noise level such as 25, 25/255 or 0.098")
    return level


def denoise(
    source: Source,
    output: Output,
    noise: Annotated[
        NoiseKind, typer.Option(case_sensitive=False, help="The kind of noise.")
    ] = NoiseKind.AUTO,
    sigma: Annotated[
        float | None,
        typer.Option(
            parser=parse_sigma,
            metavar="LEVEL",
            help="The noise's standard deviation, as 25, 25/255 or 0.098. "
            "By default it is estimated.",
        ),
    ] = None,
    sigma_counts: Annotated[
        float | None, typer.Option(min=0, help="The same in the file's own values, such as counts.")
    ] = None,
    strength: Annotated[
        float, typer.Option(min=0, help="Less than 1 keeps more detail, and more grain.")
    ] = 1.0,
    checkpoint: Annotated[
        Path | None, typer.Option(help="A denoiser from dtam-train, in place of the shipped one.")
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Find the noise in pictures, and remove it."""
    if sigma is not None and sigma_counts is not None:
        raise typer.BadParameter("give --sigma or --sigma-counts, but not both")
    target = check_device(device)
    model = imaging.Denoiser.load(checkpoint).to(target)

    def restore(job: Job, frames: list[Picture], progress: Progress) -> tuple[list[Picture], str]:
        if sigma:
            _warn_if_too_large(job.source, frames[0], sigma)
        results, found = [], []
        for done, frame in enumerate(frames):
            level = sigma if sigma_counts is None else sigma_counts / frame.span
            if level and level > 1:
                raise FileError(f"{job.source}: --sigma-counts is more than its whole range")
            form = Form(torch.from_numpy(frame.pixels).to(target), channel_axis=0)
            missing = None if frame.missing is None else torch.from_numpy(frame.missing)[None]
            stage = part_of(progress, done / len(frames), (done + 1) / len(frames))
            clean, (each,) = denoise_form(form, noise.value, level, strength, model, stage, missing)
            results.append(frame.with_pixels(clean.cpu()))
            found.append(each)
        return results, _summary(frames, found)

    run(plan(source, output, figure), restore)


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
    source: Source,
    output: Output,
    mask: Annotated[
        Path | None,
        typer.Option(
            help="A picture that is white at the holes and black elsewhere, or a folder of them "
            "named like the inputs. By default, pixels that are transparent or have no data."
        ),
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Fill in the pixels that a mask marks as holes."""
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
