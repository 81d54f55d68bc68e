"""Launches and waits of a call on a GPU, beside those of the layers and of a batched OMP.

Without a GPU the kernel runs in Triton's interpreter, on the few samples that take the most
iterations, as those decide its count. A last table, from registers.py, has its spills.
"""

import argparse
import os
import subprocess
import sys
from functools import partial

import torch
from orthogonal_matching_pursuit_gpu import run_omp

from benchmarks.common import workloads
from benchmarks.common.counting import launches_and_waits
from dtam_torch import DTAMNet
from dtam_torch.engine import plan

_INTERPRETED_SAMPLES = 2


def compare(name: str, device: str) -> None:
    work = workloads.gaussian(*workloads.GAUSSIAN[name], "float32")
    A, y = (torch.from_numpy(array).to(device) for array in (work.A, work.y))
    kernel, layers = (DTAMNet(A, work.k, backend=backend) for backend in ("triton", "torch"))
    iterations = layers.solve(y).iterations
    slowest = y[iterations.topk(min(_INTERPRETED_SAMPLES, len(y))).indices]
    kernel(y if y.is_cuda else 0 * slowest)
    calls = [
        partial(kernel, y if y.is_cuda else slowest),
        partial(layers, y),
        partial(run_omp, A, y, work.k, alg="v0", normalize=False, fit_intercept=False),
    ]
    cells = ["{:,} and {:,}".format(*launches_and_waits(call)) for call in calls]
    print("|", " | ".join([name, *cells]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--workloads", nargs="+", default=["S2", "S4", "S5"])
    options = parser.parse_args()
    if options.device == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"
        plan.CPU_CHUNK_BYTES = plan.ACCELERATOR_CHUNK_BYTES  # Each chunk has launches of its own.
    print(f"Launches and waits on {options.device}\n")
    print("| | Kernel | Layers | OMP-GPU `v0` |\n" + "| --- " * 4 + "|")
    for name in options.workloads:
        compare(name, options.device)
    command = [sys.executable, "-m", "benchmarks.solver.registers", "--workloads"]
    subprocess.run(command + options.workloads, check=True)


if __name__ == "__main__":
    main()
