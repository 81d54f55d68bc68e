"""PyTorch's .pt files: a tensor, or tensors in dictionaries, lists and tuples."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ..files import FileError, reading
from ..limits import check_array_size
from .stored import Stored


def load_weights(path: str | Path) -> Any:
    """`torch.load` onto the CPU, for tensors and plain containers only: no code is ever run."""
    path = Path(path)
    with reading(path, "a PyTorch file"):
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        check_array_size(path, [size], 1)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise FileError(
                f"{path}: it is damaged or holds pickled Python objects, which are never loaded; "
                "save plain tensors"
            ) from error


def list_arrays(path: Path, **_: Any) -> dict[str, Stored]:
    """List the tensors in a file. Nested ones have dotted names, such as `problem.A`."""
    return dict(_walk(path, load_weights(path), ""))


def write(path: Path, file: IO[bytes], array: np.ndarray, name: str) -> None:
    torch.save(torch.from_numpy(np.require(array, requirements=["C", "W"])), file)


def _walk(path: Path, value: Any, name: str) -> Iterator[tuple[str, Stored]]:
    if isinstance(value, torch.Tensor):
        yield name, Stored(tuple(value.shape), partial(_to_numpy, path, value))
    elif isinstance(value, int | float):
        yield name, Stored((), lambda: value)
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _walk(path, item, f"{name}.{key}" if name else str(key))
    else:
        yield name or "a value", Stored(kind=type(value).__name__)


def _to_numpy(path: Path, tensor: torch.Tensor) -> Any:
    tensor = tensor.detach()
    if tensor.layout != torch.strided:
        from scipy import sparse

        entries = tensor.to_sparse_coo().coalesce()
        if entries.ndim == entries.sparse_dim() == 2:
            values = _to_numpy(path, entries.values())
            return sparse.coo_matrix((values, entries.indices().numpy()), shape=entries.shape)
    # An expanded or sparse tensor is far larger than its file.
    check_array_size(path, tensor.shape, tensor.element_size())
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.to_dense().numpy(force=True)
