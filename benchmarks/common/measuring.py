"""Time and peak memory of a call, and the libraries that it ran on."""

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
from threadpoolctl import threadpool_info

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


def measure(
    call: Callable[[], Any],
    budget: float,
    device: str = "cpu",
    clock: Callable[[], float] = time.perf_counter,
) -> Measurement:
    """Repeat `call` for about `budget` seconds, and at least once. The time is the median."""
    time.sleep(_SETTLING_SECONDS)
    peak = _watch_memory(device)
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < _MOST_RUNS):
        result = None
        start = clock()
        result = call()
        if device != "cpu":
            torch.accelerator.synchronize()
        times.append(clock() - start)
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


def describe_blas() -> list[str]:
    """The code that each package's BLAS has chosen. Code for an old processor slows a peer down."""
    lines = [
        f"BLAS of {_owner(Path(pool['filepath']))}: {pool['internal_api']} {pool['version']},"
        f" code for {pool.get('architecture') or 'an unnamed processor'}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    built_in = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    capability = torch.backends.cpu.get_cpu_capability()
    return [
        *sorted(lines),
        f"BLAS of torch: {built_in[1] if built_in else 'unknown'}, on {capability}",
    ]


def _owner(library: Path) -> str:
    """The package whose wheel brought a library; scikit-learn uses NumPy's and SciPy's."""
    folder = library.parent.name
    return folder.removesuffix(".libs") if folder.endswith(".libs") else str(library)
