"""Conversion of a user's arrays to tensors, and linear maps applied to tensors."""

import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LARGEST_EXACT_FLOAT32_INTEGER = 2**24
Map = Callable[[Tensor], Tensor]
ArrayMap = Callable[[np.ndarray], np.ndarray]


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return `value` as a real or complex tensor, sharing its memory where that is possible.

    A tensor stays on its own device; anything else is put on `device`, or on the CPU.
    """
    if not isinstance(value, Tensor):
        if (first := _first_tensor(value)) is not None:
            return _stacked(value, name, first.device)
        value = torch.from_numpy(_as_native_array(value, name))
        value = value if device is None else value.to(device)
    if value.is_floating_point() or value.is_complex():
        return value
    stored = value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()
    wide = stored.to(torch.int64)
    exact = not wide.numel() or bool(wide.abs().max() <= _LARGEST_EXACT_FLOAT32_INTEGER)
    return value.to(torch.float32 if exact else torch.float64)


def as_array(value: Any, name: str) -> Tensor:
    """`as_tensor`, for a dense array with at least one axis and one entry."""
    tensor = as_tensor(value, name)
    if tensor.layout != torch.strided or not tensor.ndim or not tensor.numel():
        raise ValueError(
            f"{name} must be a dense array with at least one axis and one entry, but has shape "
            f"{tuple(tensor.shape)} and layout {tensor.layout}"
        )
    return tensor


def constant_like(array: np.ndarray, like: Tensor) -> Tensor:
    """`array` as a tensor like the real `like`; rounded first, as not every device has float64."""
    rounded = array.astype(np.float64 if like.dtype == torch.float64 else np.float32, copy=False)
    tensor = torch.from_numpy(rounded)
    return tensor if like.is_cpu and like.dtype == tensor.dtype else tensor.to(like)


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The narrowest dtype, float32 or better, that holds all of `dtypes`."""
    result = torch.float32
    for dtype in dtypes:
        if dtype != result:
            result = torch.promote_types(result, dtype)
    return result


def as_size(value: Any, name: str) -> int:
    """`value` as a positive Python integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, but is {value!r}")
    return int(value)


def as_shape(value: Any, name: str) -> tuple[int, ...]:
    """One size or several, as a tuple."""
    sizes = tuple(value) if isinstance(value, Iterable) else (value,)
    if not sizes:
        raise ValueError(f"{name} must hold at least one size, but is {value!r}")
    return tuple(as_size(size, f"Each size in {name}") for size in sizes)


def corner(sizes: Iterable[int]) -> tuple[Any, ...]:
    """The index of the first `sizes` entries on the last axes."""
    return (..., *map(slice, sizes))


def squared_magnitude(values: Tensor) -> Tensor:
    """`|values|²`, without the square root that `abs` takes of complex numbers."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def by_parts(real_map: Map, x: Tensor) -> Tensor:
    """Apply a real linear map to `x`, which may be complex."""
    if not x.is_complex():
        return real_map(x)
    x = x.resolve_conj()  # `vmap` cannot take the imaginary part of a lazy conjugate.
    with without_autocast(x.device):  # It leaves complex numbers alone, so their parts too.
        return torch.complex(real_map(x.real), real_map(x.imag))


def without_autocast(device: torch.device | None) -> AbstractContextManager[object]:
    """Switch off autocast on `device`. Where it is off already, a graph gets no node for that."""
    if device is None or device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def _first_tensor(value: Any) -> Tensor | None:
    """The first tensor in nested lists, if there is one."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, (list, tuple)) and not set(map(type, value)) <= {float, int}:
        return next((found for found in map(_first_tensor, value) if found is not None), None)
    return None


def _stacked(values: Any, name: str, device: torch.device) -> Tensor:
    """Lists that hold tensors, as one tensor. Going through NumPy would lose their gradients."""
    parts = [as_tensor(value, name, device).to_dense() for value in values]
    for part in parts:
        if (part.shape, part.device) != (parts[0].shape, device):
            raise ValueError(
                f"{name} is not a rectangular array of numbers: it holds shape "
                f"{tuple(parts[0].shape)} on {device} and {tuple(part.shape)} on {part.device}"
            )
    return torch.stack(parts)


def _as_numbers(value: Any, name: str) -> np.ndarray:
    if hasattr(value, "toarray"):
        return value.toarray()
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.DataFrame) and value.dtypes.nunique() > 1:
        # As a whole, a frame with a bool column becomes an array of Python objects.
        columns = [_as_numbers(column, f"{name}[{key!r}]") for key, column in value.items()]
        return np.column_stack(columns)
    try:
        array = np.asarray(value)
        numbers = np.array(array.tolist()) if array.dtype == object else array
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    if numbers.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, but this {type(value).__name__} holds {array.dtype}"
        )
    return numbers


def _as_native_array(value: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries; fill them, and pass missing ones as `mask`")
    array = _as_numbers(value, name)
    dtype = array.dtype.newbyteorder("=")
    if dtype in (np.longdouble, np.clongdouble):
        dtype = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    shareable = (
        array.flags.writeable
        and array.flags.aligned
        and dtype == array.dtype
        and all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    )
    return array if shareable else np.array(array, dtype=dtype, order="C")


def through_numpy(x: Tensor, apply: ArrayMap, adjoint: ArrayMap) -> Tensor:
    """`apply(x)`, which must return a new array of the dtype of `x`; `adjoint` is its gradient."""
    return LinearMap.apply(x, partial(_on_array, apply), partial(_on_array, adjoint), False)


def _on_array(function: ArrayMap, x: Tensor) -> Tensor:
    return torch.from_numpy(function(x.numpy(force=True))).to(x.device)


class LinearMap(torch.autograd.Function):
    """A constant linear map and its adjoint, both of which take any further leading axes.

    `is_zero` marks a square map whose input is known to be zero, so only its derivatives run.
    """

    @staticmethod
    def forward(x: Tensor, apply: Map, adjoint: Map, is_zero: bool) -> Tensor:
        return torch.zeros_like(x) if is_zero else apply(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:3]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return LinearMap.apply(upstream, *reversed(ctx.maps), False), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return LinearMap.apply(tangents[0], *ctx.maps, False)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return LinearMap.apply(x.movedim(in_dims[0], 0), *rest), 0


# `apply` asks for this on every call, and computing it takes longer than a small transform.
vars(LinearMap.forward)["__signature__"] = inspect.signature(LinearMap.forward)
