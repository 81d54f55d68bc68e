"""Noise, structure and an unknown k. Each row gives `recover`, `DTAMNet` and a peer."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal
import spams
import torch
from numpy.random import Generator
from sklearn.datasets import load_digits
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuitCV

from benchmarks.recover import problems
from benchmarks.recover.trials import Record, errors, lars, refitted, timed
from dtam_torch import DTAMNet, recover
from dtam_torch.formats import read_audio
from dtam_torch.operators import Gaussian, Wavelet

Cells = list[str]


def cells(
    score: Callable[[np.ndarray], str], count: int, peer: str, *calls: Callable[[], np.ndarray]
) -> Cells:
    """The score of each call, and its time for a sample. The last is the `peer`'s."""
    results = [timed(call) for call in calls]
    found = [f"{score(x)} ({1000 * seconds / count:,.1f} ms)" for x, seconds in results]
    return [*found[:-1], f"{peer} {found[-1]}"]


def single(*arrays: np.ndarray) -> list[np.ndarray]:
    return [
        array.astype(np.complex64 if np.iscomplexobj(array) else np.float32) for array in arrays
    ]


def unknown_k(rng: Generator, record: Record) -> Cells:
    A, x = problems.gaussian(rng, 200, 1000), problems.spikes(rng, 200, 1000, 20, problems.normal)
    A, y = single(A, problems.with_noise(rng, x @ A.T, 20))
    peer = OrthogonalMatchingPursuitCV(fit_intercept=False)
    return cells(
        lambda found: f"{errors(found, x).mean():.4f}",
        len(y),
        "`OrthogonalMatchingPursuitCV`",
        lambda: record.recover(x, A, y),
        lambda: DTAMNet(A, 40)(y).numpy(),
        lambda: np.stack([peer.fit(A, row).coef_ for row in y]),
    )


def seismic(rng: Generator, record: Record) -> Cells:
    A, x, y = single(*problems.seismic(rng, 200))
    return cells(
        lambda found: f"{((found != 0) == (x != 0)).all(1).mean():.1%}",
        len(y),
        "Lasso",
        lambda: record.recover(x, A, y, 20),
        lambda: DTAMNet(A, 20)(y).numpy(),
        lambda: refitted(A, y, lars(A, y, 0.01), 20),
    )


def digits(rng: Generator, record: Record) -> Cells:
    data = rng.permutation(load_digits().data)
    A, y = single(data[:1000].T / np.linalg.norm(data[:1000], axis=1), data[1000:1200])
    options = {"L": 20, "eps": 0.0, "lambda1": 0.0, "numThreads": torch.get_num_threads()}
    return cells(
        lambda found: f"{errors(found @ A.T, y).mean():.4f}",
        len(y),
        "SPAMS",
        lambda: recover(A, y, 20).x.numpy(),
        lambda: DTAMNet(A, 20)(y).numpy(),
        lambda: spams.omp(*(np.asfortranarray(v) for v in (y.T, A)), **options).toarray().T,
    )


def regression(rng: Generator, record: Record) -> Cells:
    trials, truth = [problems.regression(rng) for _ in range(30)], (np.arange(1000) < 5)[None] * 1.0
    return cells(
        lambda found: (
            f"{np.mean([loss(x) for x, (*_, loss) in zip(found, trials, strict=True)]):.2f}"
        ),
        len(trials),
        "`LassoCV`",
        lambda: np.stack([record.recover(truth, X, y[None])[0] for X, y, _ in trials]),
        lambda: np.stack([DTAMNet(X, 5)(y).numpy() for X, y, _ in trials]),
        lambda: np.stack([LassoCV(fit_intercept=False).fit(X, y).coef_ for X, y, _ in trials]),
    )


def directions(rng: Generator, record: Record) -> Cells:
    A, sources, y = problems.directions(rng, 200)
    A, y = single(A, y)

    def strongest(x: torch.Tensor) -> np.ndarray:
        return x.abs().square().sum(1).topk(3).indices.numpy()

    def music(snapshots: np.ndarray) -> np.ndarray:
        quiet = np.linalg.svd(snapshots.T)[0][:, 3:]
        spectrum = 1 / np.linalg.norm(quiet.conj().T @ A, axis=0)
        peaks = scipy.signal.find_peaks(spectrum)[0]
        return peaks[np.argsort(-spectrum[peaks])[:3]]

    return cells(
        lambda found: f"{(abs(np.sort(found) - sources) <= 1).all(1).mean():.1%}",
        len(y),
        "MUSIC",
        lambda: strongest(recover(A, y, 3, joint=True).x),
        lambda: strongest(DTAMNet(A, 3)(y)),
        lambda: np.stack([music(snapshots) for snapshots in y]),
    )


def bird(options: Namespace, record: Record) -> Iterator[Cells]:
    signal = torch.from_numpy(read_audio(options.bird).samples[:1]).float()
    n, synthesis = signal.shape[1], Wavelet(signal.shape[1], "sym16", 9)
    sensing = Gaussian(math.ceil(0.35 * n), n, seed=options.seed)
    x, y, k = synthesis.adjoint(signal).numpy(), sensing(signal), math.ceil(0.3 * sensing.shape[0])
    A = sensing @ synthesis

    def snr(call: Callable[[], np.ndarray]) -> str:
        found, seconds = timed(call)
        return f"{-20 * np.log10(errors(found, x)[0]):.2f} dB ({seconds:.0f} s)"

    pooled = snr(lambda: record.recover(x, A, y, compressible=True, bands=np.zeros(n, int)))
    plain = snr(lambda: DTAMNet(A, k)(y).numpy())
    yield ["The bird song at rate 0.35, in one band: SNR", pooled, plain, "", "23.5 dB"]
    banded = snr(lambda: record.recover(x, A, y, compressible=True))
    yield ["The same, in the wavelet's bands", banded, "", "", "27 dB"]


ROWS = {
    "Gaussian, 20 nonzeros, 20 dB, k not given: relative error": (unknown_k, "The peer's"),
    "Seismic spike trains: exact support": (seismic, "95%"),
    "Digits, k = 20: relative residual": (digits, "0.030"),
    "Regression, k not given: test error over the noise's": (regression, "1.2"),
    "Direction finding: all three within 1°": (directions, "95%"),
}


def table(options: Namespace, record: Record) -> Iterator[Cells]:
    yield ["Problem", "`recover`", "`DTAMNet`", "Peer", "Target"]
    for name, (row, target) in ROWS.items():
        if options.only in name:
            yield [name, *row(np.random.default_rng(options.seed), record), target]
    if options.bird and options.only in "The bird song":
        yield from bird(options, record)
