"""The precision that a solve needs, whatever the user's settings and the device."""

import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..operators.arrays import without_autocast
from .forking import wait_before_forking

_EXACT = ("none", "ieee")
# The overall precision of products, and that of each backend.
_Setting = tuple[str | None, list[str]]


@contextmanager
def full_precision(device: torch.device | None = None) -> Iterator[None]:
    """Switch off TF32 and bfloat16 products, and autocast on `device`. Calls may be nested.

    torch has one TF32 setting for the whole process, so other threads compute in full precision
    too until the last of them has left.
    """
    with _products, without_autocast(device):
        yield


def exact_convolutions() -> AbstractContextManager[None]:
    """Switch off cuDNN's TF32, which is on by default, as `full_precision` does for products."""
    return _convolutions


def widest(values: Tensor) -> Tensor:
    """Real `values` in float64, or as they are on a device without it, such as Apple's MPS."""
    if values.device.type != "mps":
        with suppress(TypeError, RuntimeError):
            return values.double()
    return values


class _Override:
    """Changes a process-wide setting while any thread is inside. The last to leave restores it."""

    _apply: Callable[[], None]
    _restore: Callable[[], None]

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        wait_before_forking(self.lock)

    def __enter__(self) -> None:
        with self.lock:
            self._apply()
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self._restore()


class _ExactProducts(_Override):
    saved: _Setting | None = None
    applied: _Setting | None = None
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]

    def _apply(self) -> None:
        if any(backend.fp32_precision not in _EXACT for backend in self.backends):
            self.saved = self._read()
            torch.set_float32_matmul_precision("highest")
            # "none" is as exact as "ieee", and lets us detect a user who sets "ieee" meanwhile.
            self._set_backends(lambda found, _: found in _EXACT, ["ieee"] * 2)
            self.applied = self._read()

    def _restore(self) -> None:
        saved, self.saved = self.saved, None
        if saved is None or self._read() != self.applied:  # The user may have set another since.
            return
        overall, own = saved
        if overall is not None:
            torch.set_float32_matmul_precision(overall)
        self._set_backends(operator.eq, own)

    def _read(self) -> _Setting:
        overall = None
        with suppress(RuntimeError):  # It raises once a single backend has been set.
            overall = torch.get_float32_matmul_precision()
        return overall, [backend.fp32_precision for backend in self.backends]

    def _set_backends(self, equivalent: Callable[[str, str], bool], values: list[str]) -> None:
        """Set each backend's value, unless the one that it inherits is `equivalent`."""
        for backend, value in zip(self.backends, values, strict=True):
            backend.fp32_precision = "none"
            if not equivalent(backend.fp32_precision, value):
                backend.fp32_precision = value


class _ExactConvolutions(_Override):
    saved: tuple[tuple[Any, str], ...] = ()

    def _apply(self) -> None:
        cudnn: Any = torch.backends.cudnn
        # Convolutions follow cuDNN's switch unless they have been given their own.
        for scope in (cudnn, cudnn.conv):
            if cudnn.conv.fp32_precision not in _EXACT:
                self.saved += ((scope, scope.fp32_precision),)
                scope.fp32_precision = "ieee"

    def _restore(self) -> None:
        saved, self.saved = self.saved, ()
        for scope, value in reversed(saved):
            scope.fp32_precision = "none"
            if scope.fp32_precision != value:
                scope.fp32_precision = value


_products, _convolutions = _ExactProducts(), _ExactConvolutions()
