"""A cache of prepared small calls. Planning one takes many times as long as solving it.

The key holds everything that the plan depends on. No value of `A` or `y` is cached, so both may
change between calls.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.internals import in_forward_mode, in_transform
from .outcome import Again, Outcome

_MAX_CACHED = 8
_NAMES = ("float32", "float64", "complex64", "complex128")
_IN_NUMPY = {getattr(torch, name): np.dtype(name) for name in _NAMES}
_kept: dict[Hashable, Again] = {}


def layout(A: Any, y: Any) -> Hashable | None:
    """The part of the key for `A` and `y`; None unless both are plain constants of one dtype."""
    if in_forward_mode() or in_transform():
        return None
    if not _is_plain(A) or A.dtype not in _IN_NUMPY:
        return None
    if not (
        y.dtype == _IN_NUMPY[A.dtype]
        if type(y) is np.ndarray
        else _is_plain(y) and y.dtype == A.dtype
    ):
        return None
    return A.shape, A.stride(), A.dtype, y.shape


def _is_plain(value: Any) -> bool:
    if type(value) not in (Tensor, nn.Parameter) or value.layout != torch.strided:
        return False
    learned = value.requires_grad and torch.is_grad_enabled()
    return value.is_cpu and not (learned or value.is_conj() or value.is_neg())


def keep(key: Hashable, again: Again) -> None:
    if len(_kept) >= _MAX_CACHED:
        _kept.clear()
    _kept[key] = again


def repeat(key: Hashable, A: Tensor, y: Tensor | np.ndarray) -> Outcome | None:
    """The outcome, or None if the call is not cached or needs a warning or an error."""
    again = _kept.pop(key, None)  # No other thread may use its buffers meanwhile.
    outcome = again and again(A, y)
    if again and outcome:
        _kept[key] = again
    return outcome
