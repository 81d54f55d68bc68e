"""DTAM as the paper states it, in NumPy and DAQP. It shares no code with the library."""

import daqp
import numpy as np


def log_sum_exp(sigma=1.0, theta=1.0):
    return lambda z: sigma * np.log(np.sum(theta * np.exp(z / sigma)))


def shifted_power(power, sigma, theta=1.0):
    return lambda z: np.sum(theta * (z + sigma) ** power) ** (1 / power) - sigma


def delta_11(power, sigma, theta=1.0):
    def delta(t):
        return t**2 / 2 - t + np.log(t + 1)

    return lambda z: np.sum(theta * delta(z + sigma)) ** (1 / power) - sigma


def delta_12(power, sigma, theta=1.0):
    def delta(t):
        return ((t + 1) ** 2 - 1 / (t + 1) - 3 * t) / 2

    return lambda z: np.sum(theta * delta(z + sigma)) ** (1 / power) - sigma


def norm(power, theta=1.0):
    return lambda z: np.sum(theta * z**power) ** (1 / power)


def largest(v, count):
    return np.argsort(-np.abs(v), kind="stable")[:count]


def optimal_weights(columns, y, k):
    """argmin ‖y − columns @ w‖² over 0 ≤ w ≤ 1 with Σw = k."""
    size = columns.shape[1]
    lengths = np.linalg.norm(columns, axis=0)
    lengths = np.maximum(lengths, 1e-7 * lengths.max())
    unit = columns / lengths
    hessian = (unit.conj().T @ unit).real + 1e-13 * np.eye(size)
    normal = 1 / lengths
    length = np.linalg.norm(normal)
    t, _, flag, _ = daqp.solve(
        hessian,
        -(unit.conj().T @ y).real,
        normal[None] / length,
        np.append(lengths, k / length),
        np.append(np.zeros(size), k / length),
        np.append(np.zeros(size), 5).astype(np.intc),  # 5 marks an equality.
        primal_tol=1e-12,
    )
    assert flag >= 1, f"DAQP failed with flag {flag}"
    return t / lengths


def least_squares(A, y, support):
    x = np.zeros(A.shape[1], dtype=np.result_type(A, y))
    x[support] = np.linalg.lstsq(A[:, support], y, rcond=None)[0]
    return x


def augmented(A, y, ridge):
    """The system whose least squares is the ridge fit of `A` and `y`."""
    penalty = np.sqrt(ridge) * np.diag(np.linalg.norm(A, axis=0))
    return np.vstack([A, penalty]), np.append(y, np.zeros(A.shape[1]))


def dtam(A, y, k, depth, gamma=0.1, beta=0.4, mean=None, nonneg=False):
    """The iterates x¹, …, x^depth for unit columns, and how many iterations solved a QP.

    `nonneg` is the manual's extension of the paper.
    """
    mean = mean or log_sum_exp()
    gamma = np.cbrt(gamma) if nonneg else gamma
    x = np.zeros(A.shape[1], dtype=np.result_type(A, y))
    gradients, iterates, qp_count = [], [], 0
    for p in range(depth):
        gradients.append(A.conj().T @ (y - A @ x))
        r = sum(beta ** (p - j) * gradient for j, gradient in enumerate(gradients))
        if nonneg:
            r = np.maximum(r, 0)
        omega = largest(r, k)
        z = np.abs(r[omega]) / (np.linalg.norm(r[omega]) or 1)
        f = [mean(z * (np.arange(k) < i)) - mean(0 * z) for i in range(1, k + 1)]
        q = min(i for i in range(1, k + 1) if f[i - 1] >= gamma * f[-1])
        if nonneg:
            q = min(q, np.count_nonzero(r))
        u = x.copy()
        u[omega[:q]] += r[omega[:q]]
        support = np.union1d(np.flatnonzero(x), omega[:q])
        if len(support) > k:
            w = optimal_weights(A[:, support] * u[support], y, k)
            support = support[largest(u[support] * w, k)]
            qp_count += 1
        x = least_squares(A, y, support)
        while nonneg and (x < 0).any():
            support = support[x[support] >= 0]
            x = least_squares(A, y, support)
        iterates.append(x)
    return np.array(iterates), qp_count
