"""The options of `dtam denoise` and `dtam inpaint`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from .console import importing
from .options import DeviceOption

Source = Annotated[Path, typer.Argument(metavar="INPUT", help="An image, or a folder of them.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", help="The image to write; for a folder, a folder.")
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
        # Noise cannot be as large as the whole range, so 1 or more is on the scale of 0 to 255.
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
        float | None, typer.Option(min=0, help="The same in the file's units, such as counts.")
    ] = None,
    strength: Annotated[
        float, typer.Option(min=0, help="Less than 1 keeps more detail and more noise.")
    ] = 1.0,
    checkpoint: Annotated[
        Path | None, typer.Option(help="A denoiser from dtam-train, instead of the pretrained one.")
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Estimate the noise in images and remove it."""
    if sigma is not None and sigma_counts is not None:
        raise typer.BadParameter("pass --sigma or --sigma-counts, but not both")
    with importing():
        from . import images_job as images_job

    model = images_job.load_denoiser(checkpoint, device)
    restore = images_job.denoising(model, noise.value, sigma, sigma_counts, strength)
    images_job.run(images_job.plan(source, output, figure), restore)


def inpaint(
    source: Source,
    output: Output,
    mask: Annotated[
        Path | None,
        typer.Option(
            help="An image that is white at the holes and black elsewhere, or a folder of them "
            "named like the inputs. By default, pixels that are transparent or have no data."
        ),
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Fill in the pixels that a mask marks as holes."""
    with importing():
        from . import images_job as images_job

    images_job.inpaint(source, output, mask, figure, device)
