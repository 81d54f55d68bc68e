"""`dtam denoise` and `dtam inpaint`: a picture or a folder of them, from files to files."""

import warnings
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NamedTuple

import torch
import typer
from torch import Tensor

from .. import imaging
from ..formats import PICTURE_SUFFIXES, FileError, list_pictures, read_picture, write_picture
from ..imaging.restore import find_and_remove_noise
from ..imaging.tiles import Progress
from .checks import DeviceOption, check_device, check_output
from .console import progress_bar, report
from .figures import FIGURE_SUFFIXES, save_comparison

_SUSPICIOUSLY_MANY_HOLES = 0.6

Source = Annotated[Path, typer.Argument(metavar="INPUT", help="A picture, or a folder of them.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", help="The picture to write; for a folder, a folder.")
]
FigureOption = Annotated[
    Path | None,
    typer.Option(help="Also save a before-and-after figure here; for a folder, in this folder."),
]
# From a picture's path and pixels to new pixels, and a few words on what was wrong with it.
Restore = Callable[[Path, Tensor, Progress], tuple[Tensor, str]]


class NoiseKind(StrEnum):
    AUTO = "auto"
    GAUSSIAN = "gaussian"
    IMPULSE = "impulse"


class _Job(NamedTuple):
    source: Path
    output: Path
    figure: Path | None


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
            help="The Gaussian noise's standard deviation, as 25, 25/255 or 0.098. "
            "By default it is estimated.",
        ),
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="A denoiser from dtam-train, in place of the shipped one.")
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Remove Gaussian or salt-and-pepper noise from pictures."""
    target = check_device(device)
    model = imaging.Denoiser.load(checkpoint).to(target)

    def restore(_: Path, pixels: Tensor, progress: Progress) -> tuple[Tensor, str]:
        clean, found = find_and_remove_noise(pixels, noise.value, sigma, model, progress)
        return clean, str(found)

    _run(_plan(source, output, figure), restore, target)


def inpaint(
    source: Source,
    mask: Annotated[
        Path,
        typer.Option(
            help="A picture that is white at the holes and black elsewhere, "
            "or a folder of them named like the inputs."
        ),
    ],
    output: Output,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Fill in the pixels that a mask marks as holes."""
    target = check_device(device)
    masks = list_pictures(mask) if mask.is_dir() else [mask]
    shared = None if mask.is_dir() else _read_holes(mask)

    def restore(path: Path, pixels: Tensor, progress: Progress) -> tuple[Tensor, str]:
        holes = _read_holes(_mask_for(path, masks)) if shared is None else shared
        if holes.shape != pixels.shape[1:]:
            raise FileError(f"{path}: it is {_size(pixels)} pixels, but its mask is {_size(holes)}")
        count = int(holes.count_nonzero())
        filled = imaging.inpaint(pixels, holes, progress=progress)
        return filled, f"{count:,} pixels in holes ({100 * count / holes.numel():.3g}%)"

    _run(_plan(source, output, figure, mask), restore, target)


def _read_holes(path: Path) -> Tensor:
    """`(H, W)`: the brighter half of the mask's range, so that a mask of 0 and 1 works too."""
    mask = read_picture(path)
    brightness = mask.pixels.max(0) * (1 if mask.alpha is None else mask.alpha)
    holes = brightness > brightness.max() / 2
    advice = "holes must be white, and the rest black or transparent"
    if holes.all():
        raise FileError(f"{path}: the mask marks every pixel as a hole; {advice}")
    if not holes.any():
        warnings.warn(f"{path}: the mask marks no holes; {advice}", stacklevel=1)
    elif holes.mean() > _SUSPICIOUSLY_MANY_HOLES:
        warnings.warn(f"{path}: {holes.mean():.0%} of the mask is holes; {advice}", stacklevel=1)
    return torch.from_numpy(holes)


def _mask_for(picture: Path, masks: list[Path]) -> Path:
    named = [mask for mask in masks if mask.name == picture.name]
    named = named or [mask for mask in masks if mask.stem == picture.stem]
    if len(named) != 1:
        raise FileError(
            f"{picture}: {masks[0].parent} should hold one mask called {picture.stem}, "
            f"but holds {len(named)}"
        )
    return named[0]


def _size(pixels: Tensor) -> str:
    return f"{pixels.shape[-1]} x {pixels.shape[-2]}"


def _plan(source: Path, output: Path, figure: Path | None, mask: Path | None = None) -> list[_Job]:
    """What to read and write, with every output checked before any work starts."""
    if figure and figure.resolve() == output.resolve():
        raise FileError(f"{figure}: --figure and --output must differ")
    masks = [mask] if mask else []
    if source.is_dir():
        pictures = list_pictures(source)
        for folder in filter(None, (output, figure)):
            _make_folder(folder, [source, *masks])
        jobs = [
            _Job(path, output / path.name, figure / f"{path.name}.png" if figure else None)
            for path in pictures
        ]
    else:
        jobs = [_Job(source, output, figure)]
    for job in jobs:
        inputs = [job.source, *masks, *(mask / job.output.name for mask in masks)]
        check_output(job.output, PICTURE_SUFFIXES, inputs)
        if job.figure:
            check_output(job.figure, FIGURE_SUFFIXES, inputs)
    return jobs


def _make_folder(folder: Path, inputs: list[Path]) -> None:
    if folder.is_dir():
        if any(folder.samefile(given) for given in inputs):
            raise FileError(f"{folder}: this folder holds the inputs; write to another one")
    elif folder.exists() or folder.suffix.lower() in (*PICTURE_SUFFIXES, *FIGURE_SUFFIXES):
        raise FileError(f"{folder}: the input is a folder, so this must be a folder too")
    else:
        folder.mkdir(parents=True)


def _run(jobs: list[_Job], restore: Restore, device: torch.device) -> None:
    """One picture that fails does not stop the rest of a folder."""
    failures = 0
    for number, job in enumerate(jobs, start=1):
        count = f" ({number} of {len(jobs)})" if len(jobs) > 1 else ""
        try:
            with progress_bar(job.source.name + count, 1) as progress:
                finding = _run_one(job, restore, device, progress)
            print(f"{job.source}: {finding}. Wrote {job.output}")
        except ValueError as error:
            if len(jobs) == 1:
                raise
            report("error", error)
            failures += 1
    if failures:
        raise FileError(f"{failures} of {len(jobs)} pictures failed")


def _run_one(job: _Job, restore: Restore, device: torch.device, progress: Progress) -> str:
    before = read_picture(job.source)
    pixels, finding = restore(job.source, torch.from_numpy(before.pixels).to(device), progress)
    after = before.with_pixels(pixels.cpu())
    write_picture(job.output, after)
    if job.figure:
        save_comparison(job.figure, {"Before": before.pixels, "After": after.pixels})
    return finding
