"""One iteration of each baseline, written out in NumPy for unit columns."""

import daqp
import numpy as np
from scipy.stats import expon, norm

from tests.paper import largest, least_squares


def iterates(step, A, y, k, depth, /, **options):
    x = np.zeros(A.shape[1], dtype=A.dtype)
    found = []
    for _ in range(depth):
        if np.linalg.norm(y - A @ x) > 1e-13 * np.linalg.norm(y):
            x = step(A, y, k, x, **options)
        found.append(x)
    return np.array(found)


def gradient(A, y, x):
    return A.conj().T @ (y - A @ x)


def omp(A, y, k, x):
    return least_squares(A, y, np.union1d(np.flatnonzero(x), largest(gradient(A, y, x), 1)))


def sp(A, y, k, x):
    joined = np.union1d(np.flatnonzero(x), largest(gradient(A, y, x), k))
    return least_squares(A, y, largest(least_squares(A, y, joined), k))


def stomp(A, y, k, x, stages):
    m, n = A.shape
    alpha = (m - k) / (stages * n)
    threshold = np.sqrt(expon.isf(alpha)) if np.iscomplexobj(A) else norm.ppf(1 - alpha / 2)
    score = np.sqrt(m) * np.abs(gradient(A, y, x)) / np.linalg.norm(y - A @ x)
    return least_squares(A, y, np.flatnonzero((x != 0) | (score > threshold)))


def ntp(A, y, k, x, alpha=5.0, step=1.0):
    u = x + step * gradient(A, y, x)
    w = np.zeros(len(u))
    w[largest(u, k)] = 1
    g = -2 * (u.conj() * gradient(A, y, u * w)).real + alpha * np.abs(u) ** 2 * (1 - 2 * w)
    return least_squares(A, y, np.argsort(g)[:k])


def optimal_weights(columns, y, k):
    """The QP over all n weights. Zero columns make it singular, so DAQP takes proximal steps."""
    n = columns.shape[1]
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = lengths.max()
    unit = columns / lengths
    t, _, flag, _ = daqp.solve(
        (unit.conj().T @ unit).real.copy(),
        -(unit.conj().T @ y).real,
        1 / lengths[None],
        np.append(lengths, k),
        np.append(np.zeros(n), k),
        np.append(np.zeros(n), 5).astype(np.intc),  # 5 marks an equality.
        eps_prox=1e-4,
        eta_prox=1e-11,
        primal_tol=1e-12,
        iter_limit=100_000,
    )
    assert flag >= 1, f"DAQP failed with flag {flag}"
    return t / lengths


def optimal_thresholding(A, y, k, u, rounds):
    """The QP has all n weights. Ties at zero go to the larger |u|, which the papers leave open."""
    v = u
    for _ in range(rounds):
        w = optimal_weights(A * v, y, k)
        v = v * np.where(w > 1e-9, w, 0)
    return least_squares(A, y, np.lexsort((-np.abs(u), -np.abs(v)))[:k])


def pgrotp(A, y, k, x, q=None):
    g = gradient(A, y, x)
    g[largest(g, len(g))[q or k :]] = 0
    return optimal_thresholding(A, y, k, x + g, 1)


def rotp(A, y, k, x, omega=3):
    return optimal_thresholding(A, y, k, x + gradient(A, y, x), omega)
