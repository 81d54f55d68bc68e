"""The options of `dtam reconstruct`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from .console import importing
from .options import ARRAY_FORMATS, DeviceOption, FourierLayout


def reconstruct(
    samples: Annotated[
        Path,
        typer.Argument(metavar="SAMPLES", help=f"The measurements: {ARRAY_FORMATS}."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="An image to write, or an array for the values.")
    ],
    fourier_mask: Annotated[
        Path | None,
        typer.Option(help="An image or an array that is white, or 1, at the measured frequencies."),
    ] = None,
    layout: Annotated[
        FourierLayout | None,
        typer.Option(
            case_sensitive=False,
            help="The samples are fft2(x), fftshift(fft2(x)) or fftshift(fft2(ifftshift(x))). "
            "By default it is detected.",
        ),
    ] = None,
    matrix: Annotated[
        Path | None, typer.Option(help="The measurement matrix, for the image flattened by rows.")
    ] = None,
    shape: Annotated[
        str | None,
        typer.Option(metavar="ROWSxCOLUMNS", help="The image's size for --matrix, if not square."),
    ] = None,
    noise: Annotated[
        float | None,
        typer.Option(
            min=0, help="The noise's standard deviation in a sample. By default it is estimated."
        ),
    ] = None,
    is_complex: Annotated[
        bool, typer.Option("--complex", help="The image is complex, as in real MRI data.")
    ] = False,
    figure: Annotated[
        Path | None, typer.Option(help="Also save the result beside the linear estimate here.")
    ] = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct an image from Fourier samples or other linear measurements."""
    if bool(fourier_mask) == bool(matrix) or (shape if fourier_mask else layout):
        raise typer.BadParameter(
            "pass either --fourier-mask, with --layout if needed, or --matrix, with --shape"
        )
    sides = None if shape is None else _parse_shape(shape)
    with importing():
        from . import reconstruct_job

    reconstruct_job.run(
        samples, output, fourier_mask, layout, matrix, sides, noise, is_complex, figure, device
    )


def _parse_shape(text: str) -> tuple[int, int]:
    if given := re.fullmatch(r"\s*(\d+)\s*[x×,]\s*(\d+)\s*", text, re.IGNORECASE):
        return int(given[1]), int(given[2])
    raise typer.BadParameter(f"--shape {text} is not rows by columns, such as 48x64")
