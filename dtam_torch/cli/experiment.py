"""`dtam experiment`: the paper's three experiments."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from .console import importing, say
from .options import DeviceOption, Method
from .progress import ProgressBar

if TYPE_CHECKING:
    from ..experiments.journal import Run
    from ..experiments.results import Row

_QUICK_FRAME = 512
_QUICK_SIDE = 128
_METHODS = [method for method in Method if method is not Method.AUTO]
_PAPER_METHODS = ",".join(method for method in _METHODS if method is not Method.ROTP)

app = Typer(help="Rerun the paper's experiments. Repeat a command to resume it.")

OutputOption = Annotated[
    Path | None,
    Option(
        "--output", "-o", help="The folder for the results.", show_default="results/NAME[-quick]"
    ),
]
MethodsOption = Annotated[str, Option(help=f"Any of {', '.join(_METHODS)}, with commas between.")]
SeedOption = Annotated[int, Option(min=0, help="The random seed.")]


@app.command()
def synthetic(
    output: OutputOption = None,
    quick: Annotated[
        bool, Option("--quick", help="80 x 400, seven values of k, 20 trials on one matrix.")
    ] = False,
    methods: MethodsOption = _PAPER_METHODS,
    k: Annotated[
        str | None,
        Option(
            "-k",
            help="Numbers of nonzeros, and ranges FIRST:LAST:STEP, with commas between.",
            show_default="10:360:5, scaled with m",
        ),
    ] = None,
    trials: Annotated[
        int | None, Option(min=1, help="Trials for each k.", show_default="100")
    ] = None,
    trials_per_matrix: Annotated[
        int | None,
        Option(min=1, help="Trials that share a matrix, which is faster.", show_default="1"),
    ] = None,
    shape: Annotated[
        tuple[int, int] | None,
        Option(metavar="M N", help="The size of the matrix.", show_default="800 4000"),
    ] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Count how often each method recovers a sparse vector."""
    m, n = shape or ((80, 400) if quick else (800, 4000))
    if min(m, n) < 1:
        raise ValueError(f"--shape must be two positive numbers, but is {m} {n}")
    if k is None:
        at_paper_size = range(50, 351, 50) if quick else range(10, 361, 5)
        sparsities = sorted({max(value * min(m, n) // 800, 1) for value in at_paper_size})
    else:
        ranges = _parse("-k", k, _integers, "240,250:300:10")
        sparsities = sorted({value for each in ranges for value in each})
    with importing():
        from ..experiments import synthetic as experiment

    setup = experiment.Setup(m, n, trials_per_matrix or (20 if quick else 1), seed)
    with _running("synthetic", output, quick, methods, seed, device) as run:
        rows = experiment.measure(run, setup, sparsities, trials or (20 if quick else 100))
    table = [
        {"k": value} | {row["method"]: row["success_percent"] for row in rows if row["k"] == value}
        for value in sparsities
    ]
    crossings = {name: experiment.half_success(rows, name) for name in run.methods}
    _print_results("Percent recovered", [*table, {"k": "50% at", **crossings}], run.folder)


@app.command()
def audio(
    file: Annotated[Path, Argument(help="WAV, FLAC, or a signal in .mat, .npy or text.")],
    output: OutputOption = None,
    quick: Annotated[
        bool, Option("--quick", help=f"Frames of {_QUICK_FRAME} samples, at rate 0.5 only.")
    ] = False,
    methods: MethodsOption = _PAPER_METHODS,
    rates: Annotated[
        str | None, Option(help="Measurements per sample, up to 1.", show_default="0.35,0.4,0.5")
    ] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Recover a recording from random measurements."""
    if rates is None:
        rates = "0.5" if quick else "0.35,0.4,0.5"
    values = sorted(set(_parse("--rates", rates, float, "0.35,0.5")))
    with importing():
        from ..experiments import audio as experiment
        from ..formats import format_suffix, read_audio, split_name

    frame = _QUICK_FRAME if quick else experiment.PAPER_FRAME
    suffix = format_suffix(split_name(file)[0])
    with _running("audio", output, quick, methods, seed, device) as run:
        rows = experiment.measure(run, read_audio(file), values, frame, suffix)
    _print_results("Signal-to-noise ratio", rows, run.folder)


@app.command()
def image(
    file: Annotated[Path, Argument(help="A clean image, grey or colour.")],
    output: OutputOption = None,
    quick: Annotated[
        bool, Option("--quick", help=f"Only the central {_QUICK_SIDE} x {_QUICK_SIDE} pixels.")
    ] = False,
    methods: MethodsOption = _PAPER_METHODS,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Recover an image with salt-and-pepper noise from random measurements."""
    with importing():
        from ..experiments import image as experiment
        from ..formats import read_image

    image = read_image(file)
    if quick:
        image = experiment.central_crop(image, _QUICK_SIDE)
    with _running("image", output, quick, methods, seed, device) as run:
        rows = experiment.measure(run, image)
    _print_results("PSNR of the luma", rows, run.folder)


def _parse(option: str, text: str, convert: Callable[[str], Any], example: str) -> list[Any]:
    try:
        return [convert(item.strip()) for item in text.split(",")]
    except (ValueError, KeyError):
        raise ValueError(f"{option} must be a list such as {example}, but is {text!r}") from None


def _integers(text: str) -> range:
    """`7`, or `FIRST:LAST` or `FIRST:LAST:STEP`, which include the last."""
    numbers = [int(part) for part in text.split(":")]
    first, last, step = (numbers * 2 if len(numbers) == 1 else numbers) + [1] * (len(numbers) < 3)
    if step < 1 or not 0 <= last - first < 10**6:
        raise ValueError(text)
    return range(first, last + 1, step)


@contextmanager
def _running(
    name: str, output: Path | None, quick: bool, methods: str, seed: int, device: str
) -> Iterator["Run"]:
    """Check the options that the experiments share, and show the progress."""
    from ..experiments.journal import Run
    from ..experiments.methods import SOLVERS
    from .checks import check_device

    known = {solver.lower(): solver for solver in SOLVERS}
    names = _parse("--methods", methods.lower(), known.__getitem__, ",".join(known))
    folder = output or Path("results", f"{name}-quick" if quick else name)
    with ProgressBar("Recovering") as progress:
        yield Run(list(dict.fromkeys(names)), seed, folder, check_device(device), progress)


def _print_results(title: str, rows: Sequence["Row"], folder: Path) -> None:
    from ..experiments.results import as_text

    lines = [list(rows[0]), *([as_text(value, 4) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    say(title)
    for line in lines:
        say("  ".join(map(str.rjust, line, widths)).rstrip())
    say(f"Wrote {folder / 'results.csv'}, with the figures beside it")
