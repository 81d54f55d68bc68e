"""Finished pieces of an experiment, kept on disk so that an interrupted run resumes."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..formats import FileError, atomic_write
from ..formats.files import reading

FORMAT_VERSION = 1

Arrays = dict[str, np.ndarray]


class Piece(NamedTuple):
    """The unit of work that is saved. With the settings, `name` determines its result."""

    name: str
    compute: Callable[[], Arrays]


class Journal:
    """The folder `progress` inside `folder`: `settings.json`, and a `.npz` file for each piece.

    `report(done, total)` is told of progress.
    """

    def __init__(
        self, folder: Path, settings: dict[str, Any], report: Callable[[int, int], None]
    ) -> None:
        self._store = folder / "progress"
        self._report = report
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

    def complete(self, pieces: Sequence[Piece]) -> None:
        """Compute and save, in order, the pieces that are not saved yet."""
        missing = [piece for piece in pieces if not self._path(piece).exists()]
        for done, piece in enumerate(missing, start=len(pieces) - len(missing)):
            self._report(done, len(pieces))
            arrays: dict[str, Any] = piece.compute()
            with atomic_write(self._path(piece)) as draft:
                np.savez_compressed(draft, **arrays)
        self._report(len(pieces), len(pieces))

    def joined(self, pieces: Sequence[Piece]) -> Arrays:
        """The saved arrays of `pieces`, each joined along its first axis."""
        return join([self._load(piece) for piece in pieces])

    def _load(self, piece: Piece) -> Arrays:
        path = self._path(piece)
        with reading(path, "a saved result; delete it to compute it again"), np.load(path) as saved:
            return dict(saved)

    def _path(self, piece: Piece) -> Path:
        return self._store / f"{piece.name}.npz"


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
