"""`dtam experiment`: the paper's three experiments."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .console import importing, say
from .options import DeviceOption, Method
from .progress import ProgressBar

if TYPE_CHECKING:
    from ..experiments.results import Row

_QUICK_FRAME = 512
_QUICK_SIDE = 128
_METHODS = [method for method in Method if method is not Method.AUTO]
_PAPER_METHODS = ",".join(method for method in _METHODS if method is not Method.ROTP)

app = typer.Typer(help="Rerun the paper's experiments. Repeat a command to resume it.")

OutputOption = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="The folder for the results.", show_default="results/NAME[-quick]"
    ),
]
MethodsOption = Annotated[
    str, typer.Option(help=f"Any of {', '.join(_METHODS)}, with commas between.")
]
SeedOption = Annotated[int, typer.Option(min=0, help="The random seed.")]


@app.command()
def synthetic(
    output: OutputOption = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="80 x 400, seven values of k, 20 trials on one matrix.")
    ] = False,
    methods: MethodsOption = _PAPER_METHODS,
    k: Annotated[
        str | None,
        typer.Option(
            "-k",
            help="Numbers of nonzeros, and ranges FIRST:LAST:STEP, with commas between.",
            show_default="10:360:5, scaled with m",
        ),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help="Trials for each k.", show_default="100")
    ] = None,
    trials_per_matrix: Annotated[
        int | None,
        typer.Option(min=1, help="Trials that share a matrix, which is faster.", show_default="1"),
    ] = None,
    shape: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="M N", help="The size of the matrix.", show_default="800 4000"),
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
        sparsities = sorted(
            {v for run in _parse("-k", k, _integers, "240,250:300:10") for v in run}
        )
    with importing():
        from ..experiments import synthetic as synthetic_experiment
        from .checks import check_device

    setup = synthetic_experiment.Setup(m, n, trials_per_matrix or (20 if quick else 1), seed)
    names, folder = _method_names(methods), _folder(output, "synthetic", quick)
    trials = trials or (20 if quick else 100)
    with ProgressBar("Recovering") as update:
        rows = synthetic_experiment.run(
            setup, sparsities, trials, names, folder, check_device(device), update
        )
    table = [
        {"k": value} | {row["method"]: row["success_percent"] for row in rows if row["k"] == value}
        for value in sparsities
    ]
    crossings = {name: synthetic_experiment.half_success(rows, name) for name in names}
    _print_results("Percent recovered", [*table, {"k": "50% at", **crossings}], folder)


@app.command()
def audio(
    file: Annotated[Path, typer.Argument(help="WAV, FLAC, or a signal in .mat, .npy or text.")],
    output: OutputOption = None,
    quick: Annotated[
        bool, typer.Option("--quick", help=f"Frames of {_QUICK_FRAME} samples, at rate 0.5 only.")
    ] = False,
    methods: MethodsOption = _PAPER_METHODS,
    rates: Annotated[
        str | None,
        typer.Option(help="Measurements per sample, up to 1.", show_default="0.35,0.4,0.5"),
    ] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Recover a recording from random measurements."""
    if rates is None:
        rates = "0.5" if quick else "0.35,0.4,0.5"
    values = sorted(set(_parse("--rates", rates, float, "0.35,0.5")))
    with importing():
        from ..experiments import audio as audio_experiment
        from ..formats import read_audio, split_name
        from .checks import check_device

    names, folder = _method_names(methods), _folder(output, "audio", quick)
    frame = _QUICK_FRAME if quick else audio_experiment.PAPER_FRAME
    recording, suffix = read_audio(file), split_name(file)[0].suffix.lower()
    with ProgressBar("Recovering") as update:
        rows = audio_experiment.run(
            recording, values, frame, seed, names, folder, suffix, check_device(device), update
        )
    _print_results("Signal-to-noise ratio", rows, folder)


@app.command()
def image(
    file: Annotated[Path, typer.Argument(help="A clean image, grey or colour.")],
    output: OutputOption = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help=f"Only the central {_QUICK_SIDE} x {_QUICK_SIDE} pixels."),
    ] = False,
    methods: MethodsOption = _PAPER_METHODS,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Recover an image with salt-and-pepper noise from random measurements."""
    with importing():
        from ..experiments import image as image_experiment
        from ..formats import read_image
        from .checks import check_device

    names, folder = _method_names(methods), _folder(output, "image", quick)
    image = read_image(file)
    if quick:
        image = image_experiment.central_crop(image, _QUICK_SIDE)
    with ProgressBar("Recovering") as update:
        rows = image_experiment.run(image, seed, names, folder, check_device(device), update)
    _print_results("PSNR of the luma", rows, folder)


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


def _method_names(text: str) -> list[str]:
    from ..experiments.methods import SOLVERS

    known = {name.lower(): name for name in SOLVERS}
    names = _parse("--methods", text.lower(), known.__getitem__, ",".join(known))
    return list(dict.fromkeys(names))


def _folder(output: Path | None, name: str, quick: bool) -> Path:
    return output or Path("results", f"{name}-quick" if quick else name)


def _print_results(title: str, rows: Sequence["Row"], folder: Path) -> None:
    from ..experiments.results import as_text

    lines = [list(rows[0]), *([as_text(value, 4) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    say(title)
    for line in lines:
        say("  ".join(map(str.rjust, line, widths)).rstrip())
    say(f"Wrote {folder / 'results.csv'}, with the figures beside it")
