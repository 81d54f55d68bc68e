"""The `dtam-train` command. Lightning is imported only once a subcommand needs it."""

import logging
import re
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from importlib.util import find_spec

from dtam_torch.cli.console import INTERRUPTED, report, unwinding

from .recipes import config_argument, shipped_recipes

_DEPENDENCIES = ("lightning", "jsonargparse", "tensorboard", "torchvision", "skimage")
_USAGE = """\
usage: dtam-train fit --config RECIPE [--ckpt_path LAST.ckpt] [--export FILE] [--KEY VALUE ...]
       dtam-train validate --config RECIPE [--ckpt_path LAST.ckpt] [--KEY VALUE ...]
       dtam-train predict FOLDER --output FOLDER [--checkpoint FILE] [--trainer.KEY VALUE ...]

  fit       Train a network, or resume its training.
  validate  Score a network on the held-out data.
  predict   Denoise a folder of images, on one device or several.

RECIPE is a YAML file, or one of: {recipes}.
Each subcommand lists its keys with --help."""
# Lightning's warnings about intended settings, or about its own code.
_IGNORED_WARNINGS = (
    ".*does not have many workers",
    "The dirpath has changed",
    "predict returned None",
    "Total length of .* but local rank has zero length",
    r".*isinstance\(treespec, LeafSpec\)",
)
# The parser's errors for a class_path that is misspelt, blank or missing.
_NO_CLASS = re.compile(
    r'Parser key "(model|data)":\s+(Expected a dot import path|Unexpected import path'
    r"|argument of type 'NoneType'|Problem with given class_path '[\w.]+\.Task')"
)
_CLASSES = {
    "model": "PictureRecovery, SyntheticRecovery, ArrayRecovery, Denoising",
    "data": "PictureData, SyntheticData, ArrayData",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `dtam-train`; the exit code is 1 for an error, 2 for wrong usage, 130 if interrupted.

    >>> main(["--help"])  # doctest: +ELLIPSIS
    usage: dtam-train fit ...
    0
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    command = arguments[0] if arguments else "--help"
    if command in ("-h", "--help"):
        print(_USAGE.format(recipes=", ".join(shipped_recipes())))
        return 0
    if command not in ("fit", "validate", "predict"):
        report("error", f"the first argument must be fit, validate or predict, not {command}")
        return 2
    if missing := [name for name in _DEPENDENCIES if find_spec(name) is None]:
        report(
            "error",
            f"dtam-train needs {', '.join(missing)}: install this package with its [train] extra, "
            'as in pip install ".[train]"',
        )
        return 1
    try:
        with unwinding(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
            for pattern in _IGNORED_WARNINGS:
                warnings.filterwarnings("ignore", pattern)
            _run(_resolve_recipes(arguments))
    except KeyboardInterrupt:
        report("error", "interrupted")
        return INTERRUPTED
    except ArgumentError as error:
        report("error", f"{_message(error)} (see 'dtam-train {command} --help')")
        return 2
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        report("error", _message(error))
        return 1
    return 0


def _run(arguments: list[str]) -> None:
    from lightning.fabric.utilities.exceptions import MisconfigurationException
    from lightning.pytorch.utilities.exceptions import SIGTERMException

    from .fitting import FitCLI
    from .inference import predict

    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    logger.addFilter(lambda record: "Tip: For seamless cloud" not in record.getMessage())
    try:
        if arguments[0] == "predict":
            predict(arguments[1:])
        else:
            FitCLI(arguments)
    except MisconfigurationException as error:
        raise ValueError(error) from error
    except SystemExit as stop:  # Lightning exits with 1 on Ctrl-C, and with 0 on SIGTERM.
        if isinstance(stop, SIGTERMException) or isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def _message(error: Exception) -> str:
    """The error's message, without the parser's remark that an optional value is not None."""
    # That remark comes first or last, depending on the version of jsonargparse.
    message, found = re.subn(r"- Expected a <class 'NoneType'>.*", "", str(error))
    wrapper = r"Does not validate against any.*?Errors:\s*- (.*)Given value type:.*"
    message = re.sub(wrapper, r"\1", message, flags=re.DOTALL) if found else message
    if no_class := _NO_CLASS.search(message):
        key = no_class[1]
        return f"{key}.class_path must be {_CLASSES[key]}, or the import path of your own class"
    return message


def _resolve_recipes(arguments: list[str]) -> list[str]:
    found = list(arguments)
    for index, argument in enumerate(arguments):
        if argument.startswith("--config="):
            found[index] = f"--config={config_argument(argument.removeprefix('--config='))}"
        elif index and arguments[index - 1] in ("-c", "--config"):
            found[index] = config_argument(argument)
    return found
