"""What the tables of the recovery benchmark share: timing, peers, and the record of errors."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import spams
import torch

from dtam_torch import DTAMNet, recover
from dtam_torch.search.local_search import exchanges


def load_kernels() -> None:
    """No time should include a compilation, nor a small call be spared one."""
    for precision in ("float32", "float64", "complex64", "complex128"):
        DTAMNet(np.eye(2, dtype=precision), 1, backend="compiled")(np.ones(2, precision))
        exchanges._kernels.demand(precision)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and its seconds. On one thread those are CPU time, which load hardly changes."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    time.sleep(0.1)  # The last solver's threads are still spinning.
    start = clock()
    return call(), clock() - start


def errors(found: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each sample's relative error."""
    return np.linalg.norm((found - x).reshape(len(x), -1), axis=1) / np.linalg.norm(
        x.reshape(len(x), -1), axis=1
    )


def lars(A: np.ndarray, y: np.ndarray, penalty: float = 1e-9, positive: bool = False) -> np.ndarray:
    """SPAMS' Lasso on unit columns and unit `y`, in float64; by default basis pursuit."""
    A, y = A.astype(float), y.astype(float)
    norms, lengths = np.linalg.norm(A, axis=0), np.linalg.norm(y, axis=1, keepdims=True)
    signals, atoms = np.asfortranarray((y / lengths).T), np.asfortranarray(A / norms)
    options = {"lambda1": penalty, "mode": 2, "pos": positive}
    code = spams.lasso(signals, D=atoms, numThreads=torch.get_num_threads(), **options)
    return code.toarray().T * lengths / norms


def refitted(A: np.ndarray, y: np.ndarray, found: np.ndarray, k: int) -> np.ndarray:
    """Least squares on the `k` strongest columns of each sample."""
    x, strength = np.zeros(found.shape), abs(found) * np.linalg.norm(A, axis=0)
    for row, support, target in zip(x, np.argsort(-strength)[:, :k], y, strict=True):
        row[support] = np.linalg.lstsq(A[:, support].astype(float), target, rcond=None)[0]
    return x


@dataclass
class Record:
    """The true and the estimated error of every result of `recover`."""

    pairs: list[tuple[float, float]] = field(default_factory=list)

    def recover(self, truth: np.ndarray, *arguments: Any, **options: Any) -> np.ndarray:
        """`recover(*arguments, **options).x`, noted down beside the `truth`."""
        out = recover(*arguments, **options)
        found = out.x.numpy()
        self.pairs += zip(errors(found, truth), out.error.tolist(), strict=True)
        return found

    def summary(self) -> str:
        true, estimated = np.reshape(self.pairs, (-1, 2)).T
        bad, good = estimated[true > 0.3], estimated[true < 0.03]
        return (
            f"The estimated error is above 0.1 for {(bad > 0.1).sum()} of the {len(bad)} results"
            f" whose true error is above 0.3, and below 0.1 for {(good < 0.1).sum()} of the"
            f" {len(good)} under 0.03."
        )
