"""Check every GPU path against the CPU, and time the library beside a batched OMP on one card.

It exits with an error if a check fails. Without a GPU it runs a few small cases, with the kernel in
Triton's interpreter. It needs no Numba.
"""

import argparse
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec

import torch
from orthogonal_matching_pursuit_gpu import run_omp
from torch import Tensor, nn

from benchmarks.common import workloads
from benchmarks.common.counting import launches_and_waits
from benchmarks.common.measuring import measure
from benchmarks.solver import gpu_paths
from dtam_torch import DTAMNet, denoise, recover
from dtam_torch.operators import Convolution

# Round-off can tip a near-tie between two columns, so a few samples may differ.
_SAME, _LEAST_SHARE = 2e-3, 0.9
_SECONDS = 0.5


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    row(*["---"] * len(headings))


def check(name: str, path: gpu_paths.Path, device: str, backend: str) -> bool:
    """Print a row, and return whether the path passed."""
    start = time.perf_counter()
    try:
        found, expected = path(device, backend).detach(), path("cpu", "torch").detach()
        errors = (found.cpu() - expected).norm(dim=-1)
        share = float((errors <= _SAME * expected.norm(dim=-1)).float().mean())
        passed = share >= _LEAST_SHARE and found.device.type == torch.device(device).type
        if found.is_cuda and name.startswith(("Kernel", "learn")):  # A race would not repeat.
            passed = passed and torch.equal(found, path(device, backend))
    except Exception:
        traceback.print_exc()
        share, passed = 0.0, False
    seconds = f"{time.perf_counter() - start:.1f} s"
    row(name, f"{100 * share:.1f}%", seconds, "passed" if passed else "FAILED")
    return passed


def timed(call: Callable[[], Tensor], device: str) -> tuple[Tensor, float, float]:
    """The result, milliseconds and peak megabytes of a call that has run before."""
    if device != "cpu":
        call()
    run = measure(call, _SECONDS * (device != "cpu"), device)
    return run.result, 1000 * run.seconds, run.megabytes


def time_solvers(cases: dict[str, workloads.Workload], device: str, backend: str) -> None:
    table("", "Solver", "Time", "Speed over OMP", "Launches", "Waits", "Peak memory", "Recovered")
    for name, work in cases.items():
        A, y = (torch.from_numpy(array).to(device) for array in (work.A, work.y))
        omp = partial(run_omp, A, y, work.k, normalize=False, fit_intercept=False)
        calls = {
            "OMP-GPU `v0`": partial(omp, alg="v0"),
            "Kernel": partial(DTAMNet(A, work.k, backend=backend), y),
            "Layers": partial(DTAMNet(A, work.k, backend="torch"), y),
        }
        runs = {solver: timed(call, device) for solver, call in calls.items()}
        for solver, (x, milliseconds, megabytes) in runs.items():
            speed = f"{runs['OMP-GPU `v0`'][1] / milliseconds:.2f}×"
            quality = work.quality(x.cpu().numpy())
            if "noise" in name:
                quality = f"Error {work.mean_error(x.cpu().numpy()):.4f}"
            counts = launches_and_waits(calls[solver])
            row(
                name,
                solver,
                f"{milliseconds:.2f} ms",
                speed,
                *counts,
                f"{megabytes:.0f} MB",
                quality,
            )


def time_tasks(device: str, batch: int, side: int) -> None:
    A, y = gpu_paths.problem(device, 128, 256, 40, batch)
    network = partial(DTAMNet, k=40, depth=6, gamma=0.7, early_stop=False)
    rings, noise = gpu_paths.scene(device, side)
    noisy = torch.stack([rings, rings.T, 1 - rings]) + 0.1 * torch.stack(
        [noise, -noise.T, noise.flip(0)]
    )
    blur = Convolution(4 * side, torch.tensor([0.3, 1.0, -0.6, 0.2]))
    trace = blur(gpu_paths.spikes("cpu", 4 * side, side // 12))

    def step(net: nn.Module) -> Callable[[], Tensor]:
        net = net.to(device)
        return lambda: torch.autograd.grad(net(y).square().sum(), list(net.parameters())[:3])[0]

    tasks = {
        f"128 × 256, k = 40, {batch} samples, depth 6: forward": partial(network(A), y),
        "The same: a training step in A": step(network(nn.Parameter(A))),
        "The same: a training step in β and γ": step(network(A, learnable=True)),
        "The same, without the kernel's QP": step(network(A, learnable=True, backend="torch")),
        f"`denoise`, {side} × {side} in colour, `sigma` given": partial(denoise, noisy, sigma=0.1),
        f"Deconvolving {4 * side} samples on the CPU": partial(recover, blur, trace),
    }
    there = Convolution(4 * side, torch.tensor([0.3, 1.0, -0.6, 0.2])).to(device)
    tasks[f"The same on {device}"] = partial(recover, there, trace.to(device))
    if device != "cpu":
        wide, noisy_y = gpu_paths.problem(device, *workloads.GAUSSIAN["S4"])
        net = DTAMNet(wide, 32)
        tasks["Noisy S4, eager"] = eager = lambda: net(noisy_y * 2)
        tasks["The same under `torch.compile`"] = torch.compile(eager, fullgraph=True)
    table("Task", "Time", "Peak memory")
    for name, call in tasks.items():
        row(name, "{:.2f} ms | {:.0f} MB".format(*timed(call, device)[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--only", choices=["checks", "times"])
    options = parser.parse_args()
    device, start, on_gpu = options.device, time.perf_counter(), options.device != "cpu"
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # For deterministic algorithms.
    if not on_gpu:
        os.environ["TRITON_INTERPRET"] = "1"
    backend = "triton" if find_spec("triton") else "auto"
    # A kernel that fails its own check must fail this one, and not give way to the layers.
    warnings.filterwarnings("error", "dtam_torch cannot use its GPU kernel")
    card = torch.cuda.get_device_name(device) if on_gpu else "No GPU: the reduced form, on the CPU"
    triton = f"Triton {version('triton')}" if backend == "triton" else "no Triton"
    print(f"{card}; torch {torch.__version__}, {triton}")

    passed = []
    if options.only != "times":
        table("Path", "Samples as on the CPU", "Time, with compiling", "Check")
        paths = gpu_paths.PATHS if on_gpu else gpu_paths.REDUCED
        passed = [check(name, path, device, backend) for name, path in paths.items()]
    if options.only != "checks":
        sizes = workloads.GAUSSIAN if on_gpu else {"Small": (16, 32, 2, 4)}
        cases = {name: workloads.gaussian(*one, "float32") for name, one in sizes.items()}
        if on_gpu:
            cases["S4, noise at 20 dB"] = workloads.with_noise(cases["S4"], 20)
        time_solvers(cases, device, backend)
        time_tasks(device, *((512, 1000) if on_gpu else (4, 24)))
    print(f"\n{sum(passed)} of {len(passed)} checks passed, in {time.perf_counter() - start:.0f} s")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
