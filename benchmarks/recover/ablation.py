"""What each stage of `recover`, and each term of its error, is needed for.

Each has a case: a family of problems, and a share that is high only with it. The tests check that
the share is above its floor, and that it falls once the part is switched off.
"""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from numpy.random import Generator

from benchmarks.recover import cells, problems
from dtam_torch import DTAMNet, recover
from dtam_torch.baselines import OMP
from dtam_torch.operators import DCT, Operator, Subsample
from dtam_torch.search import assessment, stages

_LISTS = {
    stages: ("SPARSE", "QUICK", "COMPRESSIBLE"),
    assessment: ("RIGHT_SUPPORT", "WRONG_SUPPORT", "ALTERNATIVES"),
}


def name_of(part: Any) -> str:
    return getattr(part, "name", None) or part.__name__.strip("_").replace("_", " ")


PARTS = list(
    dict.fromkeys(
        name_of(part)
        for module, lists in _LISTS.items()
        for name in lists
        for part in getattr(module, name)
    )
)


@contextmanager
def without(part: str) -> Iterator[None]:
    with ExitStack() as stack:
        for module, lists in _LISTS.items():
            for name in lists:
                kept = tuple(one for one in getattr(module, name) if name_of(one) != part)
                stack.enter_context(patch.object(module, name, kept))
        yield


def errors(out: Any, x: np.ndarray) -> np.ndarray:
    return cells.norms(out.x.numpy() - x) / cells.norms(x)


def recovered(family: problems.Family, k: int, count: int = 24) -> Callable[[Generator], float]:
    def share(rng: Generator) -> float:
        A, x, y = family.draw(k, count, rng.integers(2**31))
        return np.mean(errors(recover(A, y, k), x) < 1e-3)

    return share


def flagged(*names: str, count: int = 40) -> Callable[[Generator], float]:
    """Of the wrong results in a cell of the generated set, the share that is not trusted."""

    def share(rng: Generator) -> float:
        draw = cells.draw(cells.Cell(*names), count, rng.integers(2**31))
        out = draw.solve()
        return np.mean(out.error.numpy()[draw.true_error(out.x) > cells.WRONG] >= cells.TRUSTED)

    return share


def calibrated(out: Any, x: np.ndarray, factor: float = 2) -> float:
    return np.mean(abs(np.log(out.error.numpy() / errors(out, x))) < np.log(factor))


class Counted(Operator):
    """Counts the products with `A`."""

    def __init__(self, A: Operator) -> None:
        super().__init__(*A.shape)
        self.A, self.products = A, 0

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        self.products += x[..., 0].numel()
        return self.A(x)

    def adjoint(self, y: torch.Tensor) -> torch.Tensor:
        self.products += y[..., 0].numel()
        return self.A.adjoint(y)

    def column_energy(self, weights: torch.Tensor) -> torch.Tensor:
        return self.A.column_energy(weights)

    _row_gain = property(lambda self: self.A._row_gain)


def few_products(rng: Generator) -> float:
    A = Counted(Subsample(8192, rng.choice(8192, 2048, replace=False)) @ DCT(8192))
    x = problems.spikes(rng, 1, 8192, 200, problems.normal).astype("f4")
    right = errors(recover(A, A.A(torch.from_numpy(x))), x)[0] < 1e-3
    return right * min(100 / A.products, 1)


def as_dtam_does(rng: Generator) -> float:
    A, x, y = problems.Family(0, values=problems.signs, shape=(24, 80)).draw(
        5, 200, rng.integers(2**31)
    )
    solved = cells.norms(DTAMNet(A, 12)(y).numpy() - x) < 1e-6
    return np.mean(errors(recover(A, y, 12, quick=True), x)[solved] < 1e-6)


def exact_spikes(rng: Generator) -> float:
    A, x, y = problems.seismic(rng, 60, n=200, k=8)
    with without("forward selection"), without("whitening"):
        return np.mean((recover(A, y, 8).support.numpy() == (x != 0)).all(1))


def closer_than_pursuit(rng: Generator) -> float:
    A, _, y = problems.noisy_patches(rng, 100, 0.01)
    ours, peer = recover(A, y, 8, quick=True), OMP(A, 8).solve(y)
    return np.mean((ours.residual_norm <= 1.001 * peer.residual_norm).numpy())


def best_of_all_triples(rng: Generator) -> float:
    A, y = problems.gaussian(rng, 12, 40), rng.standard_normal((200, 12))
    triples = A.T[list(itertools.combinations(range(40), 3))]
    explained = (np.linalg.qr(triples.swapaxes(1, 2)).Q.swapaxes(1, 2) @ y.T) ** 2
    least = (y**2).sum(1) - explained.sum(1).max(0)
    with without("message passing"), without("binary message passing"), without("whitening"):
        return np.mean(recover(A, y, 3).residual_norm.numpy() ** 2 < 1.001 * least)


def within_the_noise(rng: Generator) -> float:
    A, y = problems.gaussian(rng, 40, 120), rng.standard_normal((10, 40))
    return np.mean(recover(A, y, noise=1e-3).residual_norm.numpy() < 2e-3 * 40**0.5)


def shrunk(rng: Generator) -> float:
    A, x = problems.gaussian(rng, 80, 160), rng.standard_normal((10, 160)) / np.arange(1, 161)
    return np.mean(errors(recover(A, x @ A.T, compressible=True), x) < 0.4)


def sparse_among_peaks(rng: Generator) -> float:
    draw = cells.draw(
        cells.Cell("smooth", "sparse", "none", "compressible"), 8, rng.integers(2**31)
    )
    return np.mean(draw.true_error(draw.solve().x) < 0.01)


def noisy_signs(k: int, told: int) -> Callable[[Generator], float]:
    def share(rng: Generator) -> float:
        A, x = problems.gaussian(rng, 100, 400), problems.spikes(rng, 30, 400, k, problems.signs)
        return calibrated(recover(A, x @ A.T + 0.05 * rng.standard_normal((30, 100)), told), x)

    return share


def faint_columns(rng: Generator) -> float:
    A = (problems.gaussian(rng, 60, 200) * 10 ** rng.uniform(-4, 4, 200)).astype("f4")
    x = problems.spikes(rng, 200, 200, 6, problems.signs)
    out = recover(A, (x @ A.T).astype("f4"), 6)
    return np.mean(out.error.numpy()[errors(out, x) > cells.WRONG] >= cells.TRUSTED)


def duplicates(rng: Generator) -> float:
    A = np.tile(problems.gaussian(rng, 40, 60), 2)
    return np.mean(recover(A, A.T[:20] - A.T[20:40], 2).error.numpy() > 0.5)


def as_many_as_rows(rng: Generator) -> float:
    A = problems.gaussian(rng, 12, 40)
    with without("competing columns"):
        return np.mean(recover(A, rng.standard_normal((10, 12)), 12).error.numpy() > 0.5)


class Case(NamedTuple):
    problem: str
    share: Callable[[Generator], float]
    floor: float
    least_gain: float = 0.1


_SMALL = {"shape": (100, 300), "dtype": "float64"}
CASES = {
    "message passing on a transform": Case(
        "DCT samples: 100 over the products taken", few_products, 0.5
    ),
    "DTAM": Case("`quick` recovers what `DTAMNet` does", as_dtam_does, 0.99),
    "exchanges": Case("Seismic spikes, with no later start: exact support", exact_spikes, 0.85),
    "forward selection": Case(
        "With no later start: the best of all triples", best_of_all_triples, 0.65
    ),
    "whitening": Case(
        "Condition number 10⁶: recovered",
        recovered(
            problems.Family(0, problems.conditioned(1e6), shape=(200, 400), dtype="float64"), 30
        ),
        0.9,
    ),
    "message passing": Case(
        "Gaussian nonzeros near the limit: recovered",
        recovered(problems.Family(0, shape=(200, 1000)), 80),
        0.6,
    ),
    "binary message passing": Case(
        "Nonzeros all 1: recovered",
        recovered(problems.Family(0, values=problems.ones, **_SMALL), 42),
        0.6,
    ),
    "growth to the noise level": Case(
        "A dense signal: the residual within `noise`", within_the_noise, 0.9
    ),
    "quick forward selection": Case("Patches, `quick`: as close as OMP", closer_than_pursuit, 0.8),
    "posterior mean by message passing": Case("Decaying entries: error under 0.4", shrunk, 0.8),
    "expectation propagation": Case(
        "Overlapping peaks, `compressible`: within 1%", sparse_among_peaks, 0.7
    ),
    "absorbed noise": Case("White noise: `error` within a factor of 2", noisy_signs(8, 8), 0.7),
    "weak entries": Case(
        "Decaying entries: failures flagged",
        flagged("random", "decaying", "white", "k", count=200),
        0.93,
    ),
    "left over": Case("`k` one too small: `error` within a factor of 2", noisy_signs(9, 8), 0.8),
    "faint columns": Case("Column norms from 10⁻⁴ to 10⁴: failures flagged", faint_columns, 0.75),
    "competing columns": Case("Duplicate columns: `error` over 0.5", duplicates, 0.99),
    "undetermined": Case("`k = m`: `error` over 0.5", as_many_as_rows, 0.99),
    "dense tail": Case(
        "Ill-conditioned, decaying entries: failures flagged",
        flagged("ill-conditioned", "decaying", "white", "plain", count=40),
        0.8,
    ),
    "other sizes": Case(
        "Overlapping peaks: failures flagged",
        flagged("smooth", "sparse", "white", "plain", count=150),
        0.7,
        0.05,
    ),
    "other starts": Case(
        "Overlapping peaks, `quick`: failures flagged",
        flagged("smooth", "sparse", "white", "quick", count=2000),
        0.6,
        0.02,
    ),
}


def table(options: Namespace, record: Any) -> Iterator[list[str]]:
    yield ["Stage or term", "Problem and measure", "With", "Without"]
    for part in PARTS:
        if options.only in part:
            problem, share, *_ = CASES[part]
            with without(part):
                lacking = share(np.random.default_rng(options.seed))
            whole = share(np.random.default_rng(options.seed))
            yield [part[0].upper() + part[1:], problem, f"{whole:.0%}", f"{lacking:.0%}"]
