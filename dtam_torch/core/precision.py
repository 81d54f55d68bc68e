"""The precision that a solve needs, whatever the user's settings and the device."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch
from torch import Tensor

_EXACT = ("none", "ieee")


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


def without_autocast(device: torch.device | None) -> AbstractContextManager[object]:
    """Switch off autocast on `device`. Where it is off already, a graph gets no node for that."""
    if device is None or device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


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
        self.saved: tuple[str | None, list[str]] | None = None
        self.backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]

    def hold(self) -> None:
        with self.lock:
            own = [backend.fp32_precision for backend in self.backends]
            if any(value not in _EXACT for value in own):
                overall = None
                with suppress(RuntimeError):  # Unreadable once a backend was set by itself.
                    overall = torch.get_float32_matmul_precision()
                self.saved = overall, own
                torch.set_float32_matmul_precision("highest")
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders or self.saved is None:
                return
            (overall, own), self.saved = self.saved, None
            if overall is not None:
                torch.set_float32_matmul_precision(overall)
            for backend, value in zip(self.backends, own, strict=True):
                backend.fp32_precision = "none"  # It may have been following the global switch.
                if backend.fp32_precision != value:
                    backend.fp32_precision = value


_products = _ExactProducts()
