"""Checks of a solver's arguments, with errors that name the value and its range."""

import math
import operator
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

_NUMPY_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_integer(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    """Return `value` as an int, if it is an integer from `low` to `high`."""
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    message = f"{name} must be an integer {span}{why}, but is {value!r}"
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(message) from None
    if isinstance(value, bool) or number < low or (high is not None and number > high):
        raise ValueError(message)
    return number


def check_real(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "[)"
) -> float:
    """Return `value` as a float, if it is in the interval; `ends` is "[)", "(]" and so on."""
    try:
        # A tuple, as torch 2.9 cannot compile a union of types.
        number = math.nan if isinstance(value, (str, bool)) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        span = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
        raise ValueError(f"{name} must be a number in {span}, but is {value!r}")
    return number


def check_finite(name: str, tensor: Tensor) -> None:
    """Raise an error that gives the index of the first NaN or infinity, if there is one."""
    tensor = tensor.detach()
    if tensor.is_meta or has_finite_sum(tensor):
        return
    bad = ~torch.isfinite(tensor)
    if bad.any():
        place = bad.nonzero()[0].tolist()
        raise ValueError(
            f"{name} must be finite, but {name}{place} is {tensor[tuple(place)].item()}"
            f" ({int(bad.sum())} of its entries are NaN or infinite)"
        )


def check_complex_support(y: Tensor) -> None:
    """Raise an error for complex data on a device that cannot index it, such as older MPS."""
    if not y.is_complex():
        return
    try:
        torch.ones(1, dtype=y.dtype, device=y.device).gather(0, y.new_zeros(1, dtype=torch.long))
    except RuntimeError as error:
        raise ValueError(
            f"PyTorch {torch.__version__} cannot gather complex numbers on {y.device}; upgrade it, "
            "or move A and y to the CPU"
        ) from error


def warn_of_other_settings(own: dict[str, Any], saved: dict[str, Any]) -> None:
    """Warn of each setting that a state dict records with another value."""
    for name, value in own.items():
        if saved.get(name, value) != value:
            warnings.warn(
                f"this state dict was saved with {name}={saved[name]}, and the network keeps its "
                f"{name}={value}; build it with {name}={saved[name]} for the saved results",
                stacklevel=3,
            )


def has_finite_sum(tensor: Tensor) -> bool:
    """A fast test that all entries are finite. It is also false if only their sum overflows."""
    if tensor.device.type == "cpu" and tensor.dtype in _NUMPY_DTYPES:
        # After a parallel sum, torch's threads would busy-wait and slow the CPU kernel down.
        with np.errstate(all="ignore"), suppress(RuntimeError, TypeError):  # Not a plain tensor.
            return bool(np.isfinite(np.einsum(tensor.numpy(), range(tensor.ndim), [])))
    return bool(tensor.sum().isfinite())
