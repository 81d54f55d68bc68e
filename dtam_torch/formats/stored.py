"""An array inside a file, known by its header and not yet loaded."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .errors import FileError

_MOST_NAMES_LISTED = 20


@dataclass(frozen=True)
class Stored:
    """`load` returns a NumPy array or a SciPy sparse matrix. It is None for what is not numeric."""

    shape: tuple[int, ...] = ()
    load: Callable[[], Any] | None = None
    kind: str = "not numeric"

    @property
    def is_scalar(self) -> bool:
        return all(length == 1 for length in self.shape)

    def __str__(self) -> str:
        if self.load is None:
            return self.kind
        return "scalar" if self.is_scalar else " x ".join(map(str, self.shape))


def choose(
    path: Path, contents: Mapping[str, Stored], name: str | None, prefer: str | None
) -> Callable[[], Any]:
    """The loader of the array called `name`; failing a name, of `prefer` or the only array."""
    loaders = {key: item.load for key, item in contents.items() if item.load is not None}
    listing = ", ".join(
        f"{key} ({item})" if key else f"one unnamed array ({item})"
        for key, item in list(contents.items())[:_MOST_NAMES_LISTED]
    )
    if len(contents) > _MOST_NAMES_LISTED:
        listing += f" and {len(contents) - _MOST_NAMES_LISTED} more"
    if name is not None and name in loaders:
        return loaders[name]
    if name is not None or not loaders:
        called = "" if name is None else f" called {name!r}"
        raise FileError(f"{path}: no numeric array{called}; it holds {listing or 'nothing'}")
    if prefer is not None and prefer in loaders:
        return loaders[prefer]
    # Settings saved beside the data, such as a sampling rate, do not compete with it.
    candidates = [key for key in loaders if not contents[key].is_scalar] or list(loaders)
    if len(candidates) > 1:
        raise FileError(f"{path}: it holds {listing}; name one, as in {path}:{candidates[0]}")
    return loaders[candidates[0]]
