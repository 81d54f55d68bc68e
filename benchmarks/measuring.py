"""Time and peak memory of a call."""

import ctypes
import gc
import math
import re
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

_MOST_RUNS = 31
# Thread pools spin for a while after their work, and would slow the next solver.
_SETTLING_SECONDS = 0.3


@dataclass(frozen=True)
class Measurement:
    """`megabytes` is the peak beyond what was held before the call; NaN where it is unknown."""

    result: Any
    seconds: float
    megabytes: float
    runs: int


def measure(call: Callable[[], Any], budget: float, device: str = "cpu") -> Measurement:
    """Repeat `call` for about `budget` seconds, and at least once. The time is the median."""
    time.sleep(_SETTLING_SECONDS)
    peak = _watch_memory(device)
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < _MOST_RUNS):
        result = None
        start = time.perf_counter()
        result = call()
        if device != "cpu":
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            megabytes = peak() / 1e6
    return Measurement(result, statistics.median(times), megabytes, len(times))


def _watch_memory(device: str) -> Callable[[], float]:
    gc.collect()
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return lambda: torch.cuda.max_memory_allocated(device) - held
    with suppress(OSError, AttributeError, TypeError):  # Only Linux can reset a process's peak.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _status_bytes("VmRSS")
        return lambda: max(_status_bytes("VmHWM") - before, 0)
    return lambda: math.nan


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
