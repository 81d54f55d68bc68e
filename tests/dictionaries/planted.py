"""Signals from a known dictionary."""

import numpy as np

from tests.search.local_search.local_optima import normal


def planted(m, n, k, count, dtype="float32", seed=0, nonneg=False):
    """`A (m, n)` with unit columns, and `Y (count, m)` at about 30 dB."""
    rng = np.random.default_rng(seed)
    A = normal(rng, dtype, m, n)
    A /= np.linalg.norm(A, axis=0)
    codes = normal(rng, dtype, count, n) * (rng.random((count, n)).argsort(-1) < k)
    Y = (abs(codes) if nonneg else codes) @ A.T
    return A, Y + normal(rng, dtype, count, m) * (0.03 * (k / m) ** 0.5)


def share_found(A, learned):
    return (abs(A.conj().T @ np.asarray(learned)).max(1) > 0.99).mean()
