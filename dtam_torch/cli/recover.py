"""The options of `dtam recover`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .console import importing
from .options import ARRAY_FORMATS, DeviceOption, Method, SignalLayout


def recover(
    matrix: Annotated[
        Path,
        typer.Argument(
            metavar="A",
            help=f"The m x n matrix: {ARRAY_FORMATS}. "
            "Tables may be compressed, as in A.csv.gz. Name an array, field or sheet as "
            "data.mat:Problem.A, data.h5:group/A or book.xlsx:Sheet1.",
        ),
    ],
    measurements: Annotated[
        Path,
        typer.Argument(
            metavar="Y",
            help="m measurements, or a table of several signals. A .npy or HDF5 file "
            "may be larger than memory.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to write x, in any of A's formats.")
    ],
    k: Annotated[
        int | None,
        typer.Option(
            "-k", help="The maximum number of nonzeros or groups. By default it is estimated."
        ),
    ] = None,
    noise: Annotated[
        float | None,
        typer.Option(help="The noise's standard deviation. By default it is estimated."),
    ] = None,
    weights: Annotated[
        Path | None,
        typer.Option(
            help="A weight for each measurement, or a table like Y. The noise variance is "
            "proportional to 1 / weight, and 0 means unmeasured."
        ),
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="A few measurements may be outliers.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="For many signals: run only a fast local search.")
    ] = False,
    nonneg: Annotated[bool, typer.Option("--nonneg", help="x has no negative entry.")] = False,
    groups: Annotated[
        Path | None,
        typer.Option(
            help="A name or number for each column of A. A group is zero or nonzero as a whole."
        ),
    ] = None,
    joint: Annotated[
        bool, typer.Option("--joint", help="All the signals in Y share one support.")
    ] = False,
    compressible: Annotated[
        bool, typer.Option("--compressible", help="x is only nearly sparse: estimate every entry.")
    ] = False,
    bands: Annotated[
        Path | None,
        typer.Option(
            help="With --compressible, a label for each column. A band shares statistics."
        ),
    ] = None,
    method: Annotated[
        Method | None,
        typer.Option(
            case_sensitive=False,
            help="auto, the default, is DTAM with better initialisation. The others are plain "
            "solvers, which need -k.",
        ),
    ] = None,
    tol: Annotated[
        float | None,
        typer.Option(
            help="For a plain solver, by default dtam: stop once the norm of y - Ax is at most "
            "this (absolute, not squared)."
        ),
    ] = None,
    sparse: Annotated[
        bool,
        typer.Option("--sparse", help="Write only the nonzeros, for scipy.sparse.load_npz."),
    ] = False,
    figure: Annotated[
        Path | None, typer.Option(help="Also plot the first few signals in this file.")
    ] = None,
    signals: Annotated[
        SignalLayout | None,
        typer.Option(help="How Y holds several signals. Needed only when Y is square."),
    ] = None,
    device: DeviceOption = "cpu",
) -> None:
    """Find the sparse x that best explains y = Ax."""
    method = method or (Method.AUTO if tol is None else Method.DTAMNet)
    files = _given(groups=groups, bands=bands, weights=weights)
    switches = _given(
        nonneg=nonneg, joint=joint, compressible=compressible, robust=robust, quick=quick
    )
    _check_method(method, k, tol, [*files, *switches, *_given(noise=noise is not None)])
    if sparse and output.suffix.lower() != ".npz":
        raise ValueError(f"{output}: --sparse writes SciPy's format, whose extension is .npz")
    with importing():
        from . import recover_job

    settings = recover_job.Settings(method, k, noise, tol, switches, files, signals)
    outputs = recover_job.Outputs(output, sparse, figure)
    recover_job.run(matrix, measurements, settings, outputs, device)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value}


def _check_method(method: Method, k: int | None, tol: float | None, extras: list[str]) -> None:
    """`extras` are the given options that only `recover` has."""
    if tol is not None and (method is Method.AUTO or extras):
        other = f"--{extras[0]}" if extras else "--method auto"
        raise ValueError(f"--tol is for the plain solvers; with {other}, pass --noise instead")
    if method is not Method.AUTO and extras:
        raise ValueError(f"--{extras[0]} needs --method auto, not {method}")
    if method is not Method.AUTO and k is None:
        raise ValueError(f"-k is needed with {f'--method {method}' if tol is None else '--tol'}")
