"""Finished parts of an experiment, kept on disk so that an interrupted run resumes."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..formats import FileError, atomic_write
from ..formats.files import reading

FORMAT_VERSION = 1

Arrays = dict[str, np.ndarray]
# The units of work that are saved, by name. The name and the settings determine a result.
Jobs = dict[str, Callable[[], Arrays]]


class Run(NamedTuple):
    """The options of every experiment. `progress` gets the fraction of the jobs that is done."""

    methods: Sequence[str]
    seed: int
    folder: Path
    device: torch.device
    progress: Callable[[float], None]


class Journal:
    """The folder `progress` of a run: `settings.json`, and a `.npz` file for each job."""

    def __init__(self, run: Run, **settings: Any) -> None:
        folder, settings = run.folder, settings | {"seed": run.seed}
        self._store, self._progress = folder / "progress", run.progress
        manifest = self._store / "settings.json"
        if manifest.exists():
            _check_manifest(manifest, settings, folder)
            return
        if folder.exists() and not folder.is_dir():
            raise FileError(f"{folder}: this is a file, but the results need a folder")
        # A folder that holds anything else may hold files with the names of our results.
        if any(not path.is_dir() and path.name[0] != "." for path in folder.rglob("*")):
            raise FileError(f"{folder}: this folder holds other files; choose a new or empty one")
        self._store.mkdir(parents=True, exist_ok=True)
        with atomic_write(manifest) as draft:
            text = json.dumps({"format_version": FORMAT_VERSION, "settings": settings}, indent=2)
            draft.write_text(text + "\n")

    def complete(self, *groups: Jobs) -> None:
        """Run and save, in order, the jobs that are not saved yet."""
        jobs = {name: job for group in groups for name, job in group.items()}
        missing = [name for name in jobs if not (self._store / f"{name}.npz").exists()]
        for done, name in enumerate(missing, start=len(jobs) - len(missing)):
            self._progress(done / len(jobs))
            arrays: dict[str, Any] = jobs[name]()
            with atomic_write(self._store / f"{name}.npz") as draft:
                np.savez_compressed(draft, **arrays)

    def joined(self, jobs: Jobs) -> Arrays:
        """The saved arrays of `jobs`, each joined along its first axis."""
        return join([_load(self._store / f"{name}.npz") for name in jobs])


def _load(path: Path) -> Arrays:
    with reading(path, "a saved result; delete it to compute it again"), np.load(path) as saved:
        return dict(saved)


def join(parts: Sequence[Arrays]) -> Arrays:
    """Concatenate the arrays of each name."""
    return {key: np.concatenate([np.atleast_1d(part[key]) for part in parts]) for key in parts[0]}


def fingerprint(array: np.ndarray) -> str:
    """Identifies an input by its content, whatever its file is called."""
    digest = hashlib.sha256(np.ascontiguousarray(array, dtype="<f4").data).hexdigest()
    return f"{'x'.join(map(str, array.shape))}:{digest[:16]}"


def _check_manifest(path: Path, settings: dict[str, Any], folder: Path) -> None:
    with reading(path, "the settings of an experiment"):
        manifest = json.loads(path.read_text())
        if manifest["format_version"] > FORMAT_VERSION:
            raise FileError(
                f"{path}: it has format version {manifest['format_version']}, and this release"
                f" reads up to {FORMAT_VERSION}; upgrade dtam-torch"
            )
        saved = dict(manifest["settings"])
    for key, value in settings.items():
        if saved.get(key) != value:
            raise FileError(
                f"{folder}: it holds a run whose {key} is {saved.get(key)}, not {value};"
                " repeat that run's settings to resume it, or choose another folder"
            )
