"""Taking a picture, a stack or a folder of them from files to files."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..formats import (
    PICTURE_SUFFIXES,
    FileError,
    Picture,
    check_holds,
    list_pictures,
    read_frames,
    write_frames,
)
from ..imaging.tiles import Progress
from .checks import check_output
from .console import progress_bar, report
from .figures import FIGURE_SUFFIXES, save_comparison


class Job(NamedTuple):
    source: Path
    output: Path
    figure: Path | None


# From a file's frames to new ones, and a few words on what was wrong with them.
Restore = Callable[[Job, list[Picture], Progress], tuple[list[Picture], str]]


def plan(source: Path, output: Path, figure: Path | None, mask: Path | None = None) -> list[Job]:
    """What to read and write, with every output checked before any work starts."""
    if figure and figure.resolve() == output.resolve():
        raise FileError(f"{figure}: --figure and --output must differ")
    masks = [mask] if mask else []
    if source.is_dir():
        pictures = list_pictures(source)
        for folder in filter(None, (output, figure)):
            _make_folder(folder, [source, *masks])
        jobs = [
            Job(path, output / path.name, figure / f"{path.name}.png" if figure else None)
            for path in pictures
        ]
    else:
        jobs = [Job(source, output, figure)]
    for job in jobs:
        inputs = [job.source, *masks, *(mask / job.output.name for mask in masks)]
        check_output(job.output, PICTURE_SUFFIXES, inputs)
        if job.figure:
            check_output(job.figure, FIGURE_SUFFIXES, inputs)
    return jobs


def _make_folder(folder: Path, inputs: list[Path]) -> None:
    if folder.is_dir():
        if any(folder.samefile(given) for given in inputs):
            raise FileError(f"{folder}: this folder holds the inputs; write to another one")
    elif folder.exists() or folder.suffix.lower() in (*PICTURE_SUFFIXES, *FIGURE_SUFFIXES):
        raise FileError(f"{folder}: the input is a folder, so this must be a folder too")
    else:
        folder.mkdir(parents=True)


def run(jobs: list[Job], restore: Restore) -> None:
    """One picture that fails does not stop the rest of a folder."""
    failures = 0
    for number, job in enumerate(jobs, start=1):
        count = f" ({number} of {len(jobs)})" if len(jobs) > 1 else ""
        try:
            with progress_bar(job.source.name + count, 1) as progress:
                finding = run_one(job, restore, progress)
            print(f"{job.source}: {finding}. Wrote {job.output}")
        except ValueError as error:
            if len(jobs) == 1:
                raise
            report("error", error)
            failures += 1
    if failures:
        raise FileError(f"{failures} of {len(jobs)} pictures failed")


def run_one(job: Job, restore: Restore, progress: Progress = lambda share: None) -> str:
    """Read, restore and write one file, and say what was wrong with it."""
    before = read_frames(job.source)
    check_holds(job.output, len(before))
    after, finding = restore(job, before, progress)
    write_frames(job.output, after)
    if job.figure:
        middle = len(before) // 2
        panels = {"Before": before[middle].pixels, "After": after[middle].pixels}
        save_comparison(job.figure, panels)
    return finding if len(before) == 1 else f"{len(before)} frames; {finding}"
