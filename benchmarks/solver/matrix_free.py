"""Recover a sparse signal from random DCT samples: DTAMNet beside PyLops' FISTA and SPGL1.

    python -m benchmarks.solver.matrix_free
    python -m benchmarks.solver.matrix_free --products

Each solver runs in a process of its own, so that its peak memory is its own. The peers are
favoured: untimed runs that know the true signal pick FISTA's threshold, SPGL1's tolerance, and the
iteration at which each first reaches the target error. The timed runs stop there.

`--products` times no solver, but a forward and an adjoint product of `Subsample @ FFT @ Wavelet2D`
beside the same products written with SciPy and PyWavelets.
"""

import argparse
import os
import resource
import statistics
import sys
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

TARGET_ERROR = 1e-3
MOST_ITERATIONS = 3000
# FISTA's `eps`, as multiples of the target error times the typical nonzero times m / n.
FISTA_THRESHOLDS = (2.4, 2.0, 1.8, 1.6, 1.3, 1.0, 0.5)
SPGL1_TOLERANCES = (1e-4, 1e-3, 1e-2, 3e-2, 1e-1)


@dataclass(frozen=True)
class Problem:
    """`y = dct(x)[rows]`, with `k` standard normal nonzeros in `x`."""

    x: np.ndarray
    rows: np.ndarray
    y: np.ndarray
    k: int
    threads: int

    @classmethod
    def draw(cls, options: argparse.Namespace) -> "Problem":
        random = np.random.default_rng(options.seed)
        x = np.zeros(options.n, dtype=options.dtype)
        x[random.choice(options.n, options.k, replace=False)] = random.standard_normal(options.k)
        rows = np.sort(random.choice(options.n, options.m, replace=False))
        return cls(x, rows, scipy.fft.dct(x, norm="ortho")[rows], options.k, options.threads)

    def error(self, found: np.ndarray) -> float:
        return float(np.linalg.norm(found - self.x) / np.linalg.norm(self.x))

    def pylops_operator(self) -> Any:
        import pylops

        n, dtype = len(self.x), self.x.dtype
        cosine = pylops.signalprocessing.DCT(n, dtype=dtype, workers=self.threads)
        return pylops.Restriction(n, self.rows, dtype=dtype) @ cosine


@dataclass(frozen=True)
class Result:
    setting: str
    seconds: float
    error: float
    peak_megabytes: float
    blas: list[str]


# A description of the chosen settings, and a solve that builds its operator afresh.
Contender = tuple[str, Callable[[], np.ndarray]]


class Reached(Exception):
    """Ends a tuning run."""


def dtam(problem: Problem, to_round_off: bool) -> Contender:
    import torch

    from dtam_torch import DTAMNet
    from dtam_torch.operators import DCT, Subsample

    torch.set_num_threads(problem.threads)
    n = len(problem.x)
    # The relative residual tracks the relative error, so this needs no knowledge of the signal.
    tol = None if to_round_off else TARGET_ERROR / 2 * float(np.linalg.norm(problem.y))

    def solve() -> np.ndarray:
        return DTAMNet(Subsample(n, problem.rows) @ DCT(n), problem.k, tol=tol)(problem.y).numpy()

    return "defaults" if to_round_off else f"tol={TARGET_ERROR / 2:g} ‖y‖", solve


def fista(problem: Problem) -> Contender:
    from pylops.optimization.sparsity import fista as pylops_fista

    def solve(eps: float, iterations: int, callback: Any = None) -> np.ndarray:
        # The operator's norm is 1, so the best step is known and need not be estimated.
        settings = {"niter": iterations, "eps": eps, "alpha": 1.0, "tol": 0, "callback": callback}
        return pylops_fista(problem.pylops_operator(), problem.y, **settings)[0]

    errors: list[float] = []

    def watch(x: np.ndarray) -> None:
        errors.append(problem.error(x))
        # A threshold whose bias exceeds the target shows as an error that stalls near it.
        recent = errors[-50:]
        stalled = len(errors) > 50 and max(recent) < min(1.05 * min(recent), 3 * TARGET_ERROR)
        if errors[-1] <= TARGET_ERROR or stalled:
            raise Reached

    unit = TARGET_ERROR * len(problem.y) / len(problem.x)
    # A larger threshold converges sooner, so the first that reaches the target is the best.
    for eps in (unit * multiple for multiple in FISTA_THRESHOLDS):
        errors.clear()
        with suppress(Reached):
            solve(eps, MOST_ITERATIONS, watch)
        if errors[-1] <= TARGET_ERROR:
            break
    return f"eps={eps:.2g}, {len(errors)} iterations", partial(solve, eps, len(errors))


def spgl1(problem: Problem) -> Contender:
    import pylops
    from pylops.optimization.sparsity import spgl1 as pylops_spgl1

    def solve(opt_tol: float, iterations: int, A: Any = None) -> np.ndarray:
        A = problem.pylops_operator() if A is None else A
        return pylops_spgl1(A, problem.y, sigma=0, opt_tol=opt_tol, iter_lim=iterations)[0]

    def effort(opt_tol: float) -> tuple[float, int]:
        """The products and the adjoint products spent before a point within the target is tried."""
        A, counts = problem.pylops_operator(), [0, 0]

        def matvec(x: np.ndarray) -> np.ndarray:
            counts[0] += 1
            if problem.error(x) <= TARGET_ERROR:
                raise Reached
            return A.matvec(x)

        def rmatvec(y: np.ndarray) -> np.ndarray:
            counts[1] += 1
            return A.rmatvec(y)

        watched = pylops.FunctionOperator(matvec, rmatvec, *A.shape, dtype=A.dtype)
        try:
            solve(opt_tol, MOST_ITERATIONS, watched)
        except Reached:
            return sum(counts), counts[1]
        return np.inf, MOST_ITERATIONS

    (_, adjoints), opt_tol = min((effort(tol), tol) for tol in SPGL1_TOLERANCES)
    # An iteration takes one adjoint product, and the start and a restart take a few more.
    iterations = adjoints
    while iterations > 1 and problem.error(solve(opt_tol, iterations - 1)) <= TARGET_ERROR:
        iterations -= 1
    return f"opt_tol={opt_tol:g}, {iterations} iterations", partial(solve, opt_tol, iterations)


OURS = {
    "DTAMNet": partial(dtam, to_round_off=True),
    "DTAMNet, stopped early": partial(dtam, to_round_off=False),
}
PEERS = {"PyLops FISTA": fista, "PyLops SPGL1": spgl1}


def measure(name: str, options: argparse.Namespace) -> Result:
    problem = Problem.draw(options)
    setting, solve = {**OURS, **PEERS}[name](problem)
    error, seconds = problem.error(solve()), []
    for _ in range(options.repeats):
        start = time.perf_counter()
        solve()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    from benchmarks.common.measuring import (
        describe_blas,  # Only now, as it loads torch, which a peer has no use for.
    )

    return Result(setting, statistics.median(seconds), error, megabytes, describe_blas())


def products(side: int, dtype: str, seed: int) -> tuple[Callable[[], np.ndarray], ...]:
    """Ours and the peer's, for a quarter of the Fourier samples of complex db4 coefficients."""
    import pywt
    import torch

    from dtam_torch.operators import FFT, Subsample, Wavelet2D

    random, shape, n = np.random.default_rng(seed), (side, side), side**2
    rows = np.sort(random.choice(n, n // 4, replace=False))
    real, imaginary = random.standard_normal((2, n)).astype(dtype)
    x, basis = real + 1j * imaginary, Wavelet2D(shape, "db4")
    A, tensor = Subsample(n, rows) @ FFT(shape) @ basis, torch.from_numpy(x)
    bank = {"wavelet": pywt.Wavelet("db4"), "mode": "periodization"}
    _, places = pywt.coeffs_to_array(pywt.wavedec2(np.zeros(shape), level=basis.levels, **bank))

    def peer() -> np.ndarray:
        image = pywt.waverec2(pywt.array_to_coeffs(x.reshape(shape), places, "wavedec2"), **bank)
        y = scipy.fft.fft2(image, norm="ortho").ravel()[rows]
        spectrum = np.zeros_like(x)
        spectrum[rows] = y
        image = scipy.fft.ifft2(spectrum.reshape(shape), norm="ortho")
        return pywt.coeffs_to_array(pywt.wavedec2(image, level=basis.levels, **bank))[0].ravel()

    def ours() -> np.ndarray:
        return A.adjoint(A(tensor)).numpy()

    return ours, peer


def compare_products(side: int, options: argparse.Namespace) -> None:
    """Print one table row."""
    import torch

    torch.set_num_threads(options.threads)
    ours, peer = products(side, options.dtype, options.seed)
    difference = np.linalg.norm(ours() - peer()) / np.linalg.norm(peer())
    calls = max(1, 2**19 // side**2)
    clock = time.process_time if options.threads == 1 else time.perf_counter
    # The two take turns, so that a change in the machine's load meets both.
    rounds = [
        [timeit.timeit(product, timer=clock, number=calls) / calls for product in (ours, peer)]
        for _ in range(3 * options.repeats)
    ]
    mine, theirs = 1e3 * np.median(rounds, axis=0)
    print(
        f"| {side}² | {mine:.2f} ms | {theirs:.2f} ms | {mine / theirs:.2f}× | {difference:.0e} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=2**18, help="length of the signal")
    parser.add_argument("-m", type=int, default=2**16, help="number of DCT samples")
    parser.add_argument("-k", type=int, default=5000, help="number of nonzeros")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--products", action="store_true", help="time products, not solvers")
    options = parser.parse_args()
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = str(options.threads)

    if options.products:
        from benchmarks.common.measuring import describe_blas

        print(*describe_blas(), sep="\n")
        print("| Image | Operator | SciPy and PyWavelets | Ratio | Relative difference |")
        print("| --- | --- | --- | --- | --- |")
        for side in (64, 128, 256, 512):
            compare_products(side, options)
        return
    print(f"n = {options.n}, m = {options.m}, k = {options.k}, {options.dtype}\n")
    print("| Solver | Setting | Median time | Relative error | Peak memory |")
    print("| --- | --- | --- | --- | --- |")
    results = {}
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in [*OURS, *PEERS]:
            results[name] = result = pool.submit(measure, name, options).result()
            print(
                f"| {name} | {result.setting} | {result.seconds:.2f} s | {result.error:.1e} "
                f"| {result.peak_megabytes:.0f} MB |",
                flush=True,
            )
    times = {name: r.seconds for name, r in results.items() if r.error <= TARGET_ERROR}
    quickest = min(times.keys() & PEERS, key=times.__getitem__, default=None)
    print()
    print(*sorted({line for result in results.values() for line in result.blas}), sep="\n")
    for name in results:
        if name not in times:
            print(f"{name} did not reach {TARGET_ERROR:g}")
        elif name in OURS and quickest:
            print(f"{name}: {times[quickest] / times[name]:.2f}× the speed of {quickest}")


if __name__ == "__main__":
    main()
