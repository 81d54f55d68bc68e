"""What a call would launch on a GPU, and how often it would wait. Both can be counted on a CPU."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2"}


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches = self.waits = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        by_mask = any(index is not None and index.dtype == torch.bool for index in indices)
        self.launches += not function.is_view
        self.waits += name in _WAITS or by_mask
        return function(*args, **(kwargs or {}))

    def as_one(self, function: Callable[..., Any], launches: int, waits: int) -> Callable[..., Any]:
        """`function`, which counts for so much whatever it does inside."""

        def counted(*arguments: Any, **options: Any) -> Any:
            after = self.launches + launches, self.waits + waits
            result = function(*arguments, **options)
            self.launches, self.waits = after
            return result

        return counted


def launches_and_waits(call: Callable[[], object]) -> tuple[int, int]:
    """The Triton kernels and tensor operations other than views; and the reads on the host.

    Run the call once before, so that whatever it imports is loaded.
    """
    counter, modules = _Counter(), sys.modules
    patches = [(torch.Tensor, "tolist", 0, 1)]
    if "triton" in modules:
        patches.append((modules["triton"].JITFunction, "run", 1, 0))
        patches.append((modules["triton.compiler"].CompiledKernel, "__getitem__", 1, 0))
    if interpreter := modules.get("triton.runtime.interpreter"):
        patches.append((interpreter.GridExecutor, "__call__", 1, 0))
    with ExitStack() as stack:
        for owner, name, *cost in patches:
            stack.enter_context(
                patch.object(owner, name, counter.as_one(getattr(owner, name), *cost))
            )
        with counter:
            call()
    return counter.launches, counter.waits
