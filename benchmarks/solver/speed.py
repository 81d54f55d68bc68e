"""Time DTAMNet beside SPAMS, scikit-learn and orthogonal-matching-pursuit-gpu.

Every solver gets the same problems, precision and threads, with its input already in the memory
layout that it prefers. Times include construction and any Gram matrix, and exclude compilation.
A last table, from static.py, times and checks the static form.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import spams
import torch
from orthogonal_matching_pursuit_gpu import run_omp
from sklearn.linear_model import orthogonal_mp
from threadpoolctl import threadpool_limits

from benchmarks.common import workloads
from benchmarks.common.measuring import Measurement, describe_blas, measure
from benchmarks.common.workloads import Workload
from benchmarks.solver import static
from dtam_torch import DTAMNet

Call = Callable[[], Any]


def dtam(work: Workload, device: str, backend: str = "auto") -> Call:
    A, y = _tensors(work, device)
    return lambda: DTAMNet(A, work.k, backend=backend)(y)


def spams_omp(work: Workload, device: str) -> Call:
    A, threads = np.asfortranarray(work.A), torch.get_num_threads()
    # SPAMS's default tolerances are not valid float32.
    return lambda: spams.omp(work.y.T, A, L=work.k, eps=0.0, lambda1=0.0, numThreads=threads).T


def scikit_learn(work: Workload, device: str) -> Call:
    A, gram = np.asfortranarray(work.A), len(work.y) > 1
    return lambda: orthogonal_mp(A, work.y.T, n_nonzero_coefs=work.k, precompute=gram).T


def omp_gpu(work: Workload, device: str, algorithm: str) -> Call:
    A, y = _tensors(work, device)
    return lambda: run_omp(A, y, work.k, alg=algorithm, normalize=False, fit_intercept=False)


OURS = {"dtam": dtam, "dtam-torch-backend": partial(dtam, backend="torch")}
PEERS = {
    "spams": spams_omp,
    "scikit-learn": scikit_learn,
    "omp-gpu-v0": partial(omp_gpu, algorithm="v0"),
    "omp-gpu-naive": partial(omp_gpu, algorithm="naive"),
}
SOLVERS: dict[str, Any] = OURS | PEERS


def _tensors(work: Workload, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.from_numpy(work.A).to(device), torch.from_numpy(work.y).to(device)


def as_array(result: Any) -> np.ndarray:
    """Any solver's result, or a list of them, as dense rows."""
    if isinstance(result, list):
        return np.vstack([as_array(one) for one in result])
    if isinstance(result, torch.Tensor):
        return result.cpu().numpy()
    return result.toarray() if hasattr(result, "toarray") else result


def floor_seconds(work: Workload, device: str) -> float:
    """The multiply-adds of DTAM's gradients alone, at the `peak_rate`.

    The first is `Aᴴy`. Each later one sums a row of the Gram matrix, taken as given, for each
    nonzero of an `x` that has changed. They are counted on the first few samples.
    """
    A, y = _tensors(work, device)
    history = DTAMNet(A, work.k).solve(y[:64], history=True).history
    assert history is not None
    supports = history.x != 0
    changes = (supports[1:] != supports[:-1]).any(-1)  # Each change took a gradient.
    rows = float((supports[:-1].sum(-1) * changes).sum(0).float().mean())
    return len(y) * (A.shape[0] + rows) * A.shape[1] / peak_rate(A.dtype, device)


@cache
def peak_rate(dtype: torch.dtype, device: str) -> float:
    """Multiply-adds a second in a large product: the best of PyTorch, NumPy and the CPU kernel."""
    side, count = 2048, 1024
    square = torch.randn(side, side, dtype=dtype, device=device)
    rows = square[:count]
    products: list[Call] = [lambda: rows @ square]
    if device == "cpu":  # One layer with k = 1 is little more than the product Aᴴy.
        net = DTAMNet(square.T, 1, depth=1, backend="compiled")
        products += [lambda: rows.numpy() @ square.numpy(), lambda: net.solve(rows, sparse=True)]
    return count * side**2 / min(measure(product, 0.3, device).seconds for product in products)


def compare(name: str, work: Workload, options: argparse.Namespace) -> None:
    """Print one table row for each solver."""
    results: dict[str, Measurement] = {}
    for solver in options.solvers:
        device = "cpu" if solver in ("spams", "scikit-learn") else options.device
        results[solver] = measure(SOLVERS[solver](work, device), options.seconds, device)
    peer = min((results[solver].seconds for solver in results if solver in PEERS), default=math.nan)
    floor = floor_seconds(work, options.device)
    for solver, run in results.items():
        from_floor = f"{run.seconds / floor:.1f}×" if solver in OURS else ""
        cells = [
            name,
            solver,
            f"{1000 * run.seconds:,.1f} ms",
            run.runs,
            f"{peer / run.seconds:.2f}×",
        ]
        cells += [work.quality(as_array(run.result)), f"{run.megabytes:.0f} MB", from_floor]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def warm_up(dtype: str, options: argparse.Namespace) -> None:
    """Compile the kernel, and let every library start its threads."""
    small = workloads.gaussian(32, 64, 4, 8, dtype)
    dtam(small, "cpu", backend="compiled")()
    for solver in options.solvers:
        SOLVERS[solver](small, options.device)()


def use_threads(count: int) -> None:
    torch.set_num_threads(count)
    threadpool_limits(count)
    warnings.filterwarnings("ignore", message="Orthogonal matching pursuit ended prematurely")
    print(*describe_blas(), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for the solvers that run on torch")
    parser.add_argument("--bird", type=Path, help="the paper's Bird.mat; S6 is skipped without it")
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--no-static", action="store_true", help="skip net.static() on S4 and S5")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each solver")
    options = parser.parse_args()
    use_threads(options.threads)

    for dtype in options.dtypes:
        warm_up(dtype, options)
        print(f"\n{dtype}, {options.device}, {options.threads} threads\n")
        print("| | Solver | Median time | Runs | Speed over the fastest peer | Recovered", end=" ")
        print("| Peak memory | Time over the floor |\n" + "| --- " * 8 + "|")
        for name in options.workloads:
            if name in workloads.GAUSSIAN:
                compare(name, workloads.gaussian(*workloads.GAUSSIAN[name], dtype), options)
            elif options.bird:
                compare(name, workloads.recording(options.bird, dtype), options)
            else:
                print(f"| {name} | skipped: it needs --bird |")
    names = [name for name in options.workloads if name in static.CASES]
    if names and not options.no_static:
        static.report(names, options.device, options.seconds)


if __name__ == "__main__":
    main()
