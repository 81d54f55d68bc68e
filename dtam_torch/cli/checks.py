"""Checks of the options that commands share, made before any long work starts."""

from collections.abc import Sequence
from pathlib import Path

import torch

from ..formats import FileError, check_suffix, check_writable, split_name
from ..formats.figures import FIGURE_SUFFIXES


def check_device(name: str) -> torch.device:
    """The device called `name`, after checking that a tensor can be created on it."""
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"--device {name} is not a device; try cpu, cuda or cuda:1") from error
    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # Each missing backend raises a different type.
        raise ValueError(
            f"--device {name} is not available to this PyTorch; use --device cpu"
        ) from error
    return device


def check_outputs(
    path: Path, suffixes: tuple[str, ...], figure: Path | None, inputs: Sequence[Path]
) -> None:
    """Check a command's `--output`, and its `--figure` if there is one."""
    check_output(path, suffixes, inputs)
    if figure:
        check_output(figure, FIGURE_SUFFIXES, inputs)
        if figure.resolve() == path.resolve():
            raise FileError(f"{figure}: --figure and --output must differ")


def check_output(
    path: Path, suffixes: tuple[str, ...] | None = None, inputs: Sequence[str | Path] = ()
) -> None:
    """Check that `path` can be written, has one of `suffixes`, and is none of `inputs`."""
    check_writable(path)
    if suffixes is not None:
        check_suffix(path, suffixes)
    for source in inputs:
        file, _ = split_name(source)
        if path.exists() and file.exists() and path.samefile(file):
            raise FileError(f"{path}: the output would overwrite an input; choose another name")
