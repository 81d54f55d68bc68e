"""Problems that are not exactly sparse, or whose noise is not white: `error` must flag failures."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import spams
import torch
from numpy.random import Generator
from sklearn.linear_model import LassoCV

from benchmarks.recover import problems
from benchmarks.recover.cells import TRUSTED, WRONG
from benchmarks.recover.trials import Record, errors
from dtam_torch import recover
from dtam_torch.operators import DCT, Subsample

# The row's name, our result, what it is compared with, and the target.
Rows = Iterator[list[str]]


def one_nonzero_too_many(rng: Generator, data: Path | None) -> Rows:
    def values(rng: Generator, k: int) -> np.ndarray:
        return problems.signs(rng, k) * rng.uniform(0.5, 1.5, k)

    A = problems.gaussian(rng, 100, 400)
    x = np.concatenate(
        [problems.spikes(rng, *counts, values) for counts in ((40, 400, 9), (360, 400, 8))]
    )
    y = x @ A.T + 0.05 * rng.standard_normal((400, 100))
    out, alone = recover(A, y, 8), np.mean([recover(A, row, 8).error for row in y[:40]])
    beside = f"Alone {alone:.2f}; the truth {errors(out.x.numpy(), x)[:40].mean():.2f}"
    name = "A tenth of a batch has one nonzero more than `k`: their `error`"
    yield [name, f"{out.error[:40].mean():.2f}", beside, "As alone"]


def minerals(rng: Generator, data: Path | None) -> Rows:
    if data is None:
        return
    A = problems.minerals(data / "minerals" / "USGS_1995_Library.mat")
    x = problems.spikes(rng, 1500, A.shape[1], 4, lambda rng, k: rng.dirichlet(np.ones(k)))
    y = problems.with_noise(rng, x @ A.T, 30)
    for k in (4, None):
        out = recover(A, y, k, nonneg=True)
        true, trusted = errors(out.x.numpy(), x), out.error.numpy() < TRUSTED
        name = f"Mixtures of four minerals, `k={k}`: trusted results that are wrong"
        good = trusted[true < TRUSTED]
        right = f"Of the {len(good) / len(x):.0%} right, {good.mean():.0%} are trusted"
        yield [name, f"{np.mean(true[trusted] > WRONG):.1%}", right, "8%"]


def sparse_matrix(rng: Generator, data: Path | None) -> Rows:
    A = problems.spikes(rng, 300, 160, 3, problems.ones).T
    x = problems.spikes(rng, 300, 300, 8, problems.normal)
    noise = rng.normal(0, 0.01, (300, 160)) + 20 * problems.spikes(rng, 300, 160, 4, problems.ones)
    out = recover(A, x @ A.T + noise, robust=True)
    true, trusted = errors(out.x.numpy(), x), out.error.numpy() < TRUSTED
    right = f"Of the right ones, {trusted[true < TRUSTED].mean():.0%} are trusted"
    name = "Three ones a column, four equal outliers, `robust`: trusted but wrong"
    yield [name, f"{np.mean(trusted & (true > WRONG)):.1%}", right, "5%"]


def regressions(rng: Generator, data: Path | None) -> Rows:
    for name in ("gasoline", "eyedata") if data else ():
        stored, losses = np.load(data / "regression" / f"{name}.npz"), []
        X, y = stored["X"].astype(float), stored["y"].astype(float).ravel()
        for _ in range(10):
            test, train = np.split(rng.permutation(len(y)), [len(y) // 5])
            A, b = (X - X[train].mean(0)) / X[train].std(0), y - y[train].mean()
            ours = recover(A[train], b[train], compressible=True).x.numpy()
            peer = LassoCV(fit_intercept=False).fit(A[train], b[train]).coef_
            losses.append([np.mean((A[test] @ coef - b[test]) ** 2) for coef in (ours, peer)])
        ours, peer = np.mean(losses, axis=0)
        yield [f"{name}, `compressible`: test MSE", f"{ours:.3g}", f"`LassoCV` {peer:.3g}", "1.15×"]


def channel(rng: Generator, data: Path | None) -> Rows:
    A, y, grid, channels = problems.channel(rng, 30)

    def snr(x: np.ndarray) -> str:
        return f"{np.mean(-20 * np.log10(errors(x @ grid.T, channels))):.1f} dB"

    def sparse_bayes(row: np.ndarray) -> np.ndarray:
        variances, noise = np.ones(A.shape[1]), 1e-3 * np.mean(abs(row) ** 2) * np.eye(len(A))
        for _ in range(200):
            gain = (
                variances[:, None]
                * np.linalg.solve((A * variances) @ A.conj().T + noise, A).conj().T
            )
            mean = gain @ row
            variances = abs(mean) ** 2 + variances * (1 - (gain * A.T).sum(1).real)
        return mean

    ours, peer = recover(A, y, compressible=True).x.numpy(), np.stack([*map(sparse_bayes, y)])
    name = "A radio channel off the grid, `compressible`: SNR"
    yield [name, snr(ours), f"Sparse Bayesian learning, told the noise, {snr(peer)}", "28 dB"]


def offset(rng: Generator, data: Path | None) -> Rows:
    tones, basis = problems.tones(rng, 10), DCT(1024).H
    sensing, found = Subsample(1024, np.sort(rng.choice(1024, 250, replace=False))), []
    for level in (1e4, 0):
        y = sensing(torch.from_numpy(tones + level).float())
        signal = basis(recover(sensing @ basis, y, compressible=True).x.double()).numpy()
        found.append(f"{errors(signal - level, tones).mean():.2f}")
    name = "Two tones on an offset of 10⁴, `compressible`: their error"
    yield [name, found[0], f"Without the offset {found[1]}", "0.2"]


def patches(rng: Generator, data: Path | None) -> Rows:
    sigma = 20 / 255
    A, clean, y = problems.noisy_patches(rng, 600, sigma)

    def psnr(x: np.ndarray) -> str:
        return f"{-10 * np.log10(np.mean((x @ A.T - clean) ** 2)):.1f} dB"

    options = {"eps": 64 * (1.15 * sigma) ** 2, "L": 64, "lambda1": 0.0}
    peer = spams.omp(*(np.asfortranarray(v) for v in (y.T, A)), **options).toarray().T
    ours = recover(A, y, noise=sigma).x.numpy()
    yield [
        "Noisy patches, `noise` given: PSNR",
        psnr(ours),
        f"SPAMS' OMP {psnr(peer)}",
        "The peer's",
    ]


def uneven_noise(rng: Generator, data: Path | None) -> Rows:
    A, x = problems.gaussian(rng, 200, 1000), problems.spikes(rng, 30, 1000, 20, problems.normal)
    clean = x @ A.T
    noise = problems.with_noise(rng, clean, 26) - clean
    outliers, spread = (
        np.where(rng.random(clean.shape) < 0.05, 100, 1),
        10 ** rng.uniform(-1, 1, 200),
    )
    for name, scale, options, target in (
        ("5% of the rows have 100 times the noise, `robust`", outliers, {"robust": True}, "0.03"),
        ("White noise, `robust`", 1, {"robust": True}, "No loss"),
        (
            "Each row's noise scaled by 0.1 to 10, `weights`",
            spread,
            {"weights": spread**-2},
            "0.012",
        ),
    ):
        ours, plain = (
            errors(recover(A, clean + scale * noise, 20, **given).x.numpy(), x).mean()
            for given in (options, {})
        )
        yield [f"{name}: relative error", f"{ours:.4f}", f"Without it {plain:.4f}", target]


ROWS: list[Callable[[Generator, Path | None], Rows]] = [
    *(one_nonzero_too_many, minerals, sparse_matrix, regressions, channel),
    *(offset, patches, uneven_noise),
]


def table(options: Namespace, record: Record) -> Rows:
    yield ["Problem", "`recover`", "Compared with", "Target"]
    for rows in ROWS:
        if options.only in rows.__name__:
            yield from rows(np.random.default_rng(options.seed), options.data)
