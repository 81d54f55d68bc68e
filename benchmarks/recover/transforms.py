"""Samples of a DCT, whose matrix is never formed, beside SPGL1 on SciPy's transform."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import spgl1
from scipy.sparse.linalg import LinearOperator

from benchmarks.common.measuring import measure
from benchmarks.recover import problems
from benchmarks.recover.trials import Record, errors
from dtam_torch import recover
from dtam_torch.operators import DCT, Subsample

# The length, the nonzeros, and whether `recover` is told how many. A quarter is sampled.
ROWS = [(8192, 200, False), (8192, 200, True), (32768, 1000, False), (2**18, 8000, False)]


def sampled_dct(n: int, rows: np.ndarray) -> LinearOperator:
    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros(n, y.dtype)
        spread[rows] = y
        return scipy.fft.idct(spread, norm="ortho")

    return LinearOperator((len(rows), n), lambda x: scipy.fft.dct(x, norm="ortho")[rows], adjoint)


def table(options: Namespace, record: Record) -> Iterator[list[str]]:
    yield ["Problem", "`recover`", "Error", "SPGL1", "Error", "Ratio", "Target"]
    for n, k, told in ROWS:
        name = f"{n // 4:,} of {n:,} samples, {k:,} nonzeros" + ("" if told else ", `k` not given")
        if options.only not in name:
            continue
        rng = np.random.default_rng(options.seed)
        rows, x = (
            np.sort(rng.choice(n, n // 4, replace=False)),
            problems.spikes(rng, 1, n, k, problems.normal),
        )
        A, theirs = Subsample(n, rows) @ DCT(n), sampled_dct(n, rows)
        y = (theirs @ x[0]).astype("float32")
        ours = measure(partial(recover, A, y, k if told else None), 1)
        peer = measure(partial(spgl1.spg_bp, theirs, y), 1)
        pairs = ((ours, ours.result.x.numpy()), (peer, peer.result[0]))
        cells = [
            (f"{1000 * run.seconds:,.0f} ms", f"{errors(found, x)[0]:.0e}") for run, found in pairs
        ]
        yield [name, *cells[0], *cells[1], f"{ours.seconds / peer.seconds:.2f}×", "0.67×"]
