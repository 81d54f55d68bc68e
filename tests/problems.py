"""Seeded problems for the tests."""

import numpy as np
import torch

BACKENDS = ["reference", "torch", "compiled"]


def gaussian(m, n, k, batch=1, noise=0.0, seed=0, dtype=torch.float64):
    """A with unit columns, k-sparse x (batch, n), and y with noise of that relative size."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if dtype.is_complex else real

    A = draw(m, n)
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros((batch, n), dtype=A.dtype)
    for row in x:
        row[rng.choice(n, k, replace=False)] = draw(k)
    y = x @ A.T
    y += noise * np.linalg.norm(y, axis=-1, keepdims=True) / np.sqrt(m) * draw(batch, m)
    return tuple(torch.from_numpy(array).to(dtype) for array in (A, x, y))


def relative_error(estimate, truth):
    return (estimate - truth).norm(dim=-1) / truth.norm(dim=-1)
