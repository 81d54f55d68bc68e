"""An array inside a file, known by its header and not yet loaded."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..files import FileError, warn

_MOST_NAMES_LISTED = 20
_ROLES = ("A", "x", "y", "mask", "groups", "bands", "weights")
_CONTAINERS = re.compile("cell|struct|table|link|pickled")


@dataclass(frozen=True)
class Stored:
    """`load()` returns a NumPy array or a SciPy sparse matrix. It is None for what is not numeric.

    `is_field` marks what lies inside a MATLAB struct. `text` returns an array of strings: the
    names that are stored, or the cells of a sheet. `dataset` can be sliced without loading.
    """

    shape: tuple[int, ...] = ()
    load: Any = None
    kind: str = "not numeric"
    is_field: bool = False
    text: Callable[[], Any] | None = None
    dataset: Any = None

    @property
    def is_scalar(self) -> bool:
        return all(length == 1 for length in self.shape)

    def __str__(self) -> str:
        if self.load is None:
            return self.kind
        return "scalar" if self.is_scalar else " x ".join(map(str, self.shape))


def choose(
    path: Path, contents: Mapping[str, Stored], name: str | None, prefer: str | None
) -> Stored:
    """The numeric array called `name`. Without a name, the one called `prefer`, or the only one."""
    numeric = {key: item for key, item in contents.items() if item.load is not None}
    listing = ", ".join(
        f"{key} ({item})" if key else f"one unnamed array ({item})"
        for key, item in list(contents.items())[:_MOST_NAMES_LISTED]
    )
    if len(contents) > _MOST_NAMES_LISTED:
        listing += f" and {len(contents) - _MOST_NAMES_LISTED} more"
    if name is not None:
        # HDF5's own tools write /group/A.
        name = name if name in numeric else name.removeprefix("/")
        if name in numeric:
            return numeric[name]
    if name is not None or not numeric:
        called = "" if name is None else f" called {name!r}"
        raise FileError(f"{path}: no numeric array{called}; it holds {listing or 'nothing'}")
    if prefer is not None and prefer in numeric:
        return numeric[prefer]
    # Scalars saved beside the data, such as a sampling rate, are not candidates.
    arrays = [key for key in numeric if not contents[key].is_scalar] or list(numeric)
    same_name = [key for key in arrays if _last_part(key) == prefer]
    variables = [key for key in arrays if not contents[key].is_field]
    chosen, *others = same_name or variables or arrays
    # A real name here might be copied, and might select the matrix where y is wanted.
    remedy = f"name one, as in {path}:NAME"
    if others:
        raise FileError(f"{path}: it holds {listing}; {remedy}")
    if same_name:
        is_guess = any(_last_part(key) == key and key not in _ROLES for key in arrays)
    else:
        # The wanted array may be in an unreadable container, or this one may have another role.
        is_hidden = any(
            key == prefer or _CONTAINERS.search(it.kind) for key, it in contents.items()
        )
        is_misnamed = prefer is not None and _last_part(chosen) in _ROLES
        is_guess = len(arrays) > 1 or is_hidden or is_misnamed
    if is_guess:
        message = f"{chosen} is read as {prefer or 'the data'}; it holds {listing}"
        warn(f"{path}: {message}; to be sure, {remedy}")
    return numeric[chosen]


def _last_part(name: str) -> str:
    """The `A` of `Problem.A` or `group/A`."""
    return re.split(r"[./]", name)[-1]
