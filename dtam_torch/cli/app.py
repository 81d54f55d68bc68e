"""The `dtam` command: its subcommands, and the display of their errors and warnings."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from . import experiment
from .commands import demo, denoise, inpaint, reconstruct, recover
from .console import INTERRUPTED, explain, report, unwinding

# Rich's formatting would double the time of `--help`.
app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dtam-torch {version('dtam-torch')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Sparse recovery with DTAM."""


# In the order that `dtam --help` lists them. Without `short_help`, it truncates the summaries.
for _command in (demo, recover, denoise, inpaint, reconstruct):
    app.command(short_help=_command.__doc__)(_command)
app.add_typer(experiment.app, name="experiment")


def run(arguments: Sequence[str] | None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for library in ("tifffile", "bs4"):  # Their logs about a damaged file repeat our error.
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with unwinding(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            code = app(arguments or ["--help"], prog_name="dtam", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            code = INTERRUPTED
        except Exception as error:
            message = explain(error)
            if message is None:
                raise
            report("error", message)
            return getattr(error, "exit_code", 1)
    if code == INTERRUPTED:
        report("error", "interrupted")
    return code if isinstance(code, int) else 0
