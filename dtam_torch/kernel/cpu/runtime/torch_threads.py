"""Running the kernel on torch's own OpenMP threads.

Those spin for some milliseconds after each tensor operation, and so take the cores from any other
threads. They are not safe across a fork, so only callers that use them anyway may ask for them.
"""

import ctypes
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# This finds the symbols of the libraries that torch is linked with. Not every build has OpenMP.
_torch = ctypes.CDLL(torch._C.__file__)
_HAS_OPENMP = hasattr(_torch, "GOMP_parallel_start")
_requested = ContextVar("torch_threads", default=False)
_FIRST_PROCESS = os.getpid()


@contextmanager
def between_tensor_operations() -> Iterator[None]:
    """Let the kernel use torch's threads inside this block."""
    token = _requested.set(_HAS_OPENMP and os.getpid() == _FIRST_PROCESS)
    try:
        yield
    finally:
        _requested.reset(token)


def are_requested() -> bool:
    return _requested.get()


def assisted(
    lead: Callable[[], object],
    count: int,
    assist: Callable[[int], object],
    dismiss: Callable[[], object],
) -> None:
    """As `threads.assisted`."""
    numbers, errors = itertools.count(1), []

    @_Callback
    def serve(_: int) -> None:
        thread = next(numbers)
        try:
            while thread <= count and assist(thread):
                pass
        except BaseException as error:  # ctypes would only print it.
            errors.append(error)
            dismiss()

    # A smaller team would end the other threads, and torch would have to start them again.
    start, end, size = _torch.GOMP_parallel_start, _torch.GOMP_parallel_end, torch.get_num_threads()
    try:
        start(serve, None, size)
        lead()
    finally:
        try:
            dismiss()
        finally:
            end()
    if errors:
        raise errors[0]
