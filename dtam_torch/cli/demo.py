"""The options of `dtam demo`."""

from pathlib import Path
from typing import Annotated

import typer

from .console import importing
from .options import DeviceOption


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the plot and the images.")
    ] = Path("demo-output"),
    device: DeviceOption = "cpu",
) -> None:
    """Recover an ECG, denoise a photograph and reconstruct an MRI slice."""
    with importing():
        from . import demo_job

    demo_job.run(output, device)
