"""The commands and their options. Each imports its implementation only when it runs."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from .console import importing
from .options import ARRAY_FORMATS, DeviceOption, FourierLayout, Method, NoiseKind, SignalLayout

Source = Annotated[Path, Argument(metavar="INPUT", help="An image, or a folder of them.")]
Output = Annotated[
    Path, Option("--output", "-o", help="The image to write; for a folder, a folder.")
]
FigureOption = Annotated[
    Path | None,
    Option(help="Also save a before-and-after figure here; for a folder, in this folder."),
]


def demo(
    output: Annotated[
        Path, Option("--output", "-o", help="The folder for the plot and the images.")
    ] = Path("demo-output"),
    device: DeviceOption = "cpu",
) -> None:
    """Recover an ECG, denoise a photograph and reconstruct an MRI slice."""
    with importing():
        from . import demo_job

    demo_job.run(output, device)


def recover(
    matrix: Annotated[
        Path,
        Argument(
            metavar="A",
            help=f"The m x n matrix: {ARRAY_FORMATS}. "
            "Tables may be compressed, as in A.csv.gz. Name an array, field or sheet as "
            "data.mat:Problem.A, data.h5:group/A or book.xlsx:Sheet1.",
        ),
    ],
    measurements: Annotated[
        Path,
        Argument(
            metavar="Y",
            help="m measurements, or a table of several signals. A .npy or HDF5 file "
            "may be larger than memory.",
        ),
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="Where to write x, in any of A's formats.")
    ],
    k: Annotated[
        int | None,
        Option("-k", help="The maximum number of nonzeros or groups. By default it is estimated."),
    ] = None,
    noise: Annotated[
        float | None, Option(help="The noise's standard deviation. By default it is estimated.")
    ] = None,
    weights: Annotated[
        Path | None,
        Option(
            help="A weight for each measurement, or a table like Y. The noise variance is "
            "proportional to 1 / weight, and 0 means unmeasured."
        ),
    ] = None,
    robust: Annotated[bool, Option("--robust", help="A few measurements may be outliers.")] = False,
    quick: Annotated[
        bool, Option("--quick", help="For many signals: run only a fast local search.")
    ] = False,
    nonneg: Annotated[bool, Option("--nonneg", help="x has no negative entry.")] = False,
    groups: Annotated[
        Path | None,
        Option(
            help="A name or number for each column of A. A group is zero or nonzero as a whole."
        ),
    ] = None,
    joint: Annotated[
        bool, Option("--joint", help="All the signals in Y share one support.")
    ] = False,
    compressible: Annotated[
        bool, Option("--compressible", help="x is only nearly sparse: estimate every entry.")
    ] = False,
    bands: Annotated[
        Path | None,
        Option(help="With --compressible, a label for each column. A band shares statistics."),
    ] = None,
    method: Annotated[
        Method | None,
        Option(
            case_sensitive=False,
            help="auto, the default, is DTAM with better initialisation. The others are plain "
            "solvers, which need -k.",
        ),
    ] = None,
    tol: Annotated[
        float | None,
        Option(
            help="For a plain solver, by default dtam: stop once the norm of y - Ax is at most "
            "this (absolute, not squared)."
        ),
    ] = None,
    sparse: Annotated[
        bool, Option("--sparse", help="Write only the nonzeros, for scipy.sparse.load_npz.")
    ] = False,
    figure: Annotated[
        Path | None, Option(help="Also plot the first few signals in this file.")
    ] = None,
    signals: Annotated[
        SignalLayout | None,
        Option(help="How Y holds several signals. Needed only when Y is square."),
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


def parse_sigma(text: str) -> float:
    """`25`, `25/255` or `0.098`, on the pixels' scale of 0 to 1."""
    top, slash, bottom = text.partition("/")
    try:
        # Noise cannot be as large as the whole range, so 1 or more is on the scale of 0 to 255.
        level = float(top) / (float(bottom) if slash else 255 if float(top) >= 1 else 1)
    except (ValueError, ZeroDivisionError):
        level = -1
    if not 0 <= level <= 1:
        raise BadParameter(f"{text} is not a noise level such as 25, 25/255 or 0.098")
    return level


def denoise(
    source: Source,
    output: Output,
    noise: Annotated[
        NoiseKind, Option(case_sensitive=False, help="The kind of noise.")
    ] = NoiseKind.AUTO,
    sigma: Annotated[
        float | None,
        Option(
            parser=parse_sigma,
            metavar="LEVEL",
            help="The noise's standard deviation, as 25, 25/255 or 0.098. "
            "By default it is estimated.",
        ),
    ] = None,
    sigma_counts: Annotated[
        float | None, Option(min=0, help="The same in the file's units, such as counts.")
    ] = None,
    strength: Annotated[
        float, Option(min=0, help="Less than 1 keeps more detail and more noise.")
    ] = 1.0,
    checkpoint: Annotated[
        Path | None, Option(help="A denoiser from dtam-train, instead of the pretrained one.")
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Estimate the noise in images and remove it."""
    if sigma is not None and sigma_counts is not None:
        raise BadParameter("pass --sigma or --sigma-counts, but not both")
    with importing():
        from . import images_job

    model = images_job.load_denoiser(checkpoint, device)
    restore = images_job.denoising(model, noise.value, sigma, sigma_counts, strength)
    images_job.run(images_job.plan(source, output, figure), restore)


def inpaint(
    source: Source,
    output: Output,
    mask: Annotated[
        Path | None,
        Option(
            help="An image that is white at the holes and black elsewhere, or a folder of them "
            "named like the inputs. By default, pixels that are transparent or have no data."
        ),
    ] = None,
    figure: FigureOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Fill in the pixels that a mask marks as holes."""
    with importing():
        from . import images_job

    images_job.inpaint(source, output, mask, figure, device)


def reconstruct(
    samples: Annotated[
        Path, Argument(metavar="SAMPLES", help=f"The measurements: {ARRAY_FORMATS}.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="An image to write, or an array for the values.")
    ],
    fourier_mask: Annotated[
        Path | None,
        Option(help="An image or an array that is white, or 1, at the measured frequencies."),
    ] = None,
    layout: Annotated[
        FourierLayout | None,
        Option(
            case_sensitive=False,
            help="The samples are fft2(x), fftshift(fft2(x)) or fftshift(fft2(ifftshift(x))). "
            "By default it is detected.",
        ),
    ] = None,
    matrix: Annotated[
        Path | None, Option(help="The measurement matrix, for the image flattened by rows.")
    ] = None,
    shape: Annotated[
        str | None,
        Option(metavar="ROWSxCOLUMNS", help="The image's size for --matrix, if not square."),
    ] = None,
    noise: Annotated[
        float | None,
        Option(
            min=0, help="The noise's standard deviation in a sample. By default it is estimated."
        ),
    ] = None,
    is_complex: Annotated[
        bool, Option("--complex", help="The image is complex, as in real MRI data.")
    ] = False,
    figure: Annotated[
        Path | None, Option(help="Also save the result beside the linear estimate here.")
    ] = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct an image from Fourier samples or other linear measurements."""
    if bool(fourier_mask) == bool(matrix) or (shape if fourier_mask else layout):
        raise BadParameter(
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
    raise BadParameter(f"--shape {text} is not rows by columns, such as 48x64")
