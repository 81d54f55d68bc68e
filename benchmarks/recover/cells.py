"""A generated set of problems: kinds of matrix, signal and noise, crossed with `recover`'s options.

Each cell is a batch of samples under one matrix. Most are problems that cannot be solved, or whose
`x` is not sparse, since what the set tests is whether `error` says so.
"""

import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.random import Generator

from dtam_torch import recover

ROWS, COLUMNS, NONZEROS, SNAPSHOTS = 60, 150, 6, 3
# A result is silently wrong if `error` is under the first, and the true error over the second.
TRUSTED, WRONG = 0.1, 0.3
LARGE_BATCH = 200


def _ill_conditioned(rng: Generator, m: int, n: int) -> np.ndarray:
    left, _, right = np.linalg.svd(rng.standard_normal((m, n)), full_matrices=False)
    return left * np.geomspace(1, 1e-3, m) @ right


def _smooth(rng: Generator, m: int, n: int) -> np.ndarray:
    """Overlapping peaks, as in a spectral library."""
    places, widths = np.linspace(0, m - 1, n), rng.uniform(1.5, 2.5) * rng.uniform(0.9, 1.1, n)
    return np.exp(-0.5 * ((np.arange(m)[:, None] - places) / widths) ** 2)


def _low_rank(rng: Generator, m: int, n: int) -> np.ndarray:
    factors = rng.standard_normal((m, 5)) @ rng.standard_normal((5, n))
    return factors + 0.2 * rng.standard_normal((m, n))


def _convolution(rng: Generator, m: int, n: int) -> np.ndarray:
    times = np.arange(n)
    response = rng.uniform(0.8, 0.9) ** times * np.cos(rng.uniform(0, 0.5) * times)
    return np.tril(scipy.linalg.toeplitz(response * (times < 40)))


MATRICES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "random": lambda rng, m, n: rng.standard_normal((m, n)),
    "ill-conditioned": _ill_conditioned,
    "smooth": _smooth,
    "low rank": _low_rank,
    "tall": lambda rng, m, n: rng.standard_normal((n, m)) + rng.standard_normal((n, 1)),
    "convolution": _convolution,
}


def _off_grid(rng: Generator, n: int) -> np.ndarray:
    return np.sinc(np.arange(n)[:, None] - rng.uniform(0, n - 1, NONZEROS // 2)).sum(1)


# The size of each entry. Its value is that times a random number.
SIGNALS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "sparse": lambda rng, n: 1.0 * (rng.permutation(n) < NONZEROS),
    "decaying": lambda rng, n: 1 / (1 + rng.permutation(n)),
    "off-grid": _off_grid,
    "dense": lambda rng, n: np.ones(n),
}


def _coloured(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return scipy.signal.lfilter([0.6], [1, -0.8], rng.standard_normal(shape))


# The noise's level beside the measurements', and its law.
NOISES: dict[str, tuple[float, Callable[[Generator, tuple[int, ...]], np.ndarray]]] = {
    "none": (0, Generator.standard_normal),
    "white": (0.03, Generator.standard_normal),
    "heavy-tailed": (0.03, lambda rng, shape: rng.standard_t(2, shape)),
    "uneven": (0.02, Generator.standard_normal),
    "coloured": (0.05, _coloured),
    "strong": (0.5, Generator.standard_normal),
}
OPTIONS = (
    *("plain", "k", "noise", "quick", "nonneg", "groups", "joint"),
    *("mask", "weights", "robust", "compressible"),
)


class Cell(NamedTuple):
    matrix: str
    signal: str
    noise: str
    option: str


CELLS = [Cell(*names) for names in itertools.product(MATRICES, SIGNALS, NOISES, OPTIONS)]


@dataclass(frozen=True)
class Draw:
    """A batch, with the options that all its samples share and those that each has its own of."""

    A: np.ndarray
    x: np.ndarray
    y: np.ndarray
    shared: dict[str, Any]
    own: dict[str, np.ndarray]

    def solve(self, samples: slice = slice(None)) -> Any:
        own = {name: values[samples] for name, values in self.own.items()}
        return recover(self.A, self.y[samples], **self.shared, **own)

    def true_error(self, found: Any) -> np.ndarray:
        return norms(found.numpy() - self.x) / norms(self.x)


def norms(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def draw(cell: Cell, count: int, seed: int = 0) -> Draw:
    """`count` samples in float32."""
    rng, option = np.random.default_rng([seed, zlib.crc32(" ".join(cell).encode())]), cell.option
    A = MATRICES[cell.matrix](rng, ROWS, COLUMNS)
    (m, n), width = A.shape, 2 if option == "groups" else 1
    sizes = np.stack([SIGNALS[cell.signal](rng, n // width).repeat(width) for _ in range(count)])
    shape = (count, SNAPSHOTS if option == "joint" else 1, n)
    x = sizes[:, None] * rng.uniform(0.5, 1.5, shape)
    x = abs(x) if option == "nonneg" else x * rng.choice([-1, 1], shape)

    level, law = NOISES[cell.noise]
    spread = 10 ** rng.uniform(-1, 1, m) if cell.noise == "uneven" else np.ones(m)
    y = x @ A.T
    noise = level * np.sqrt((y**2).mean((1, 2), keepdims=True)) * spread * law(rng, y.shape)
    x, y = (x, y + noise) if option == "joint" else (x[:, 0], (y + noise)[:, 0])

    shared = {
        "k": {"k": NONZEROS},
        "quick": {"k": NONZEROS, "quick": True},
        "groups": {"groups": np.arange(n) // width},
        "weights": {"weights": spread**-2},
        **{name: {name: True} for name in ("nonneg", "joint", "robust", "compressible")},
    }
    own = {
        "noise": {"noise": np.sqrt((noise**2).mean((1, 2)))},
        "mask": {"mask": rng.random(y.shape) < 0.9},
    }
    return Draw(A.astype("f4"), x, y.astype("f4"), shared.get(option, {}), own.get(option, {}))


def cannot_tell(cell: Cell) -> float | None:
    """The manual's share of trusted but wrong results, in the cells where it is over 5%."""
    matrix, signal, noise, option = cell
    if matrix == "smooth" and option not in ("groups", "joint", "compressible"):
        # Under strong noise no fit is trusted, and without noise a sparse signal is identifiable.
        if signal == "sparse" and noise not in ("none", "strong"):
            return 0.2 if option in ("k", "quick", "robust") else 0.12
        if signal == "off-grid" and noise != "strong":
            return 0.12
    # Its inverse is short, so a few spikes that cancel show in one measurement alone.
    if (matrix, signal, option) == ("convolution", "off-grid", "robust") and noise != "strong":
        return 0.4
    if cell == ("convolution", "off-grid", "heavy-tailed", "mask"):
        return 0.06
    if cell == ("convolution", "sparse", "heavy-tailed", "compressible"):
        return 0.08
    # Under a random matrix, the measurements of many small entries are white noise.
    finds_the_noise = option in ("plain", "nonneg", "mask", "weights", "robust")
    return 0.09 if (matrix, signal) == ("random", "decaying") and finds_the_noise else None


def most_silently_wrong(cell: Cell) -> float:
    """5%, or the manual's share plus two standard errors of a batch of `LARGE_BATCH`."""
    if (share := cannot_tell(cell)) is None:
        return 0.05
    return share + 2 * (share * (1 - share) / LARGE_BATCH) ** 0.5


def flaws(cell: Cell, count: int = 40, seed: int = 0, alone: int = 2) -> list[str]:
    """The promises that `recover` breaks in a cell.

    Few of its results may be silently wrong, and no residual may exceed `y`. The `error` of a
    sample must be about the same `alone`, and in a batch of that many, as in the whole batch.
    """
    problems, found = draw(cell, count, seed), []
    out = problems.solve()
    error = out.error.numpy()
    silent = np.mean((error < TRUSTED) & (problems.true_error(out.x) > WRONG))
    if silent > most_silently_wrong(cell):
        if count < LARGE_BATCH:  # So small a batch can show that by chance.
            return flaws(cell, LARGE_BATCH, seed, alone)
        found.append(f"{silent:.0%} are silently wrong")
    # A robust fit need not explain the measurements that it has left out.
    lengths = norms(problems.y * np.sqrt(problems.shared.get("weights", 1)))
    if cell.option != "robust" and (out.residual_norm.numpy() > 1.0001 * lengths).any():
        found.append("a residual exceeds y")
    # Among highly correlated columns, round-off can lead the search to another of many fits.
    alone *= cell.matrix != "smooth"
    batches = [slice(one, one + 1) for one in range(alone)] + [slice(alone)] * (alone > 1)
    for samples in batches:
        ratio = problems.solve(samples).error.numpy() / error[samples]
        if (abs(np.log(ratio)) > np.log(1.5)).any():
            found.append(f"the error of {samples} changes with its batch, by {ratio}")
    return found
