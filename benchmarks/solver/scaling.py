"""How the solver scales with the batch, how often it waits for its device, and its compile time."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import workloads
from benchmarks.common.measuring import measure
from dtam_torch import DTAMNet

# Their results decide what Python does next, so on a GPU each is a wait.
_WAITS = {"_local_scalar_dense", "is_nonzero", "nonzero", "masked_select", "equal", "_unique2"}
_COMPILE = """
import time, torch, dtam_torch
net = dtam_torch.DTAMNet(torch.eye(4, dtype=torch.{}), 1, backend="compiled")
start = time.perf_counter()
net([1, 0, 0, 0])
print(f"{{time.perf_counter() - start:.1f}} s")
"""


class CountWaits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += function.overloadpacket.__name__ in _WAITS
        return function(*args, **(kwargs or {}))


def problem(name: str, batch: int) -> tuple[torch.Tensor, int, torch.Tensor]:
    m, n, k, _ = workloads.GAUSSIAN[name]
    work = workloads.gaussian(m, n, k, batch, "float32")
    return torch.from_numpy(work.A), k, torch.from_numpy(work.y)


def report_scaling() -> None:
    print("| Backend | Batch of S4 | Time | Peak memory, less the result |\n" + "| --- " * 4 + "|")
    A, k, y = problem("S4", 50_000)
    for backend in ("compiled", "torch"):
        net = DTAMNet(A, k, backend=backend)
        net(y[:10])
        for batch in (5_000, 50_000):
            run = measure(partial(net, y[:batch]), budget=3)
            working = run.megabytes - run.result.nbytes / 1e6
            print(f"| {backend} | {batch:,} | {run.seconds:.2f} s | {working:.0f} MB |")


def report_waits(name: str) -> None:
    A, k, y = problem(name, 256)
    net, counter, totals = DTAMNet(A, k, backend="torch"), CountWaits(), [0]
    for layer in net.layers:
        layer.register_forward_hook(lambda *_: totals.append(counter.count))
    with counter:
        net(y)
    per_layer = torch.tensor(totals).diff()[1:]
    print(
        f"{name}: host synchronisations per layer: median {per_layer.median()},"
        f" mean {per_layer.float().mean():.1f}, most {per_layer.max()}"
    )


def report_compile_time(dtype: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for state in ("compile", "load from the cache"):
            print(f"{dtype}: {state}:", end=" ", flush=True)
            command = [sys.executable, "-c", _COMPILE.format(dtype)]
            subprocess.run(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True)


if __name__ == "__main__":
    torch.set_num_threads(2)
    report_scaling()
    for workload in ("S2", "S4"):
        report_waits(workload)
    for precision in ("float32", "float64"):
        report_compile_time(precision)
