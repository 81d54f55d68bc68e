"""The precision that a solve needs, whatever the user's settings and the device."""

import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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
    """Switch off TF32 and bfloat16 products, and autocast on `device`. It nests.

    torch has one TF32 setting for the whole process, so other threads compute in full precision
    too until the last of them has left.
    """
    _products.hold()
    try:
        with without_autocast(device):
            yield
    finally:
        _products.release()


@contextmanager
def exact_convolutions() -> Iterator[None]:
    """Switch off cuDNN's TF32, which is on by default, as `full_precision` does for products."""
    _convolutions.hold()
    try:
        yield
    finally:
        _convolutions.release()


def widest(values: Tensor) -> Tensor:
    """Real `values` in float64, or as they are on a device without it, such as Apple's MPS."""
    if values.device.type != "mps":
        with suppress(TypeError, RuntimeError):
            return values.double()
    return values


class _ExactProducts:
    """Counts the solves under way, and keeps the user's setting until the last one ends."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.saved: _Setting | None = None
        self.imposed: _Setting | None = None
        self.backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]

    def hold(self) -> None:
        with self.lock:
            if any(backend.fp32_precision not in _EXACT for backend in self.backends):
                self.saved = self._read()
                torch.set_float32_matmul_precision("highest")
                # "none" is as exact as "ieee", and shows if the user asks for that meanwhile.
                self._follow_the_global_switch(lambda found, _: found in _EXACT, ["ieee"] * 2)
                self.imposed = self._read()
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders or self.saved is None:
                return
            (overall, own), self.saved = self.saved, None
            if self._read() != self.imposed:  # The user has set another since.
                return
            if overall is not None:
                torch.set_float32_matmul_precision(overall)
            self._follow_the_global_switch(operator.eq, own)

    def _read(self) -> _Setting:
        overall = None
        with suppress(RuntimeError):  # Unreadable once a backend was set by itself.
            overall = torch.get_float32_matmul_precision()
        return overall, [backend.fp32_precision for backend in self.backends]

    def _follow_the_global_switch(
        self, serves: Callable[[str, str], bool], values: list[str]
    ) -> None:
        """Give each backend its value, unless what it inherits `serves` in place of that."""
        for backend, value in zip(self.backends, values, strict=True):
            backend.fp32_precision = "none"
            if not serves(backend.fp32_precision, value):
                backend.fp32_precision = value


class _ExactConvolutions:
    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.saved: list[tuple[Any, str]] = []

    def hold(self) -> None:
        cudnn: Any = torch.backends.cudnn
        with self.lock:
            # Convolutions follow cuDNN's switch unless they have been given their own.
            for scope in (cudnn, cudnn.conv):
                if cudnn.conv.fp32_precision not in _EXACT:
                    self.saved.append((scope, scope.fp32_precision))
                    scope.fp32_precision = "ieee"
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            while self.saved and not self.holders:
                scope, value = self.saved.pop()
                scope.fp32_precision = "none"
                if scope.fp32_precision != value:
                    scope.fp32_precision = value


_products, _convolutions = _ExactProducts(), _ExactConvolutions()
wait_before_forking(_products.lock)
wait_before_forking(_convolutions.lock)
