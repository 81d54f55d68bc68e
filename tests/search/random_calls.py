"""Seeded random calls of `recover`, with every option, and what must hold for them."""

import numpy as np
import torch

from benchmarks.recover import problems as families
from dtam_torch import DTAMNet, recover
from tests.network.invariants import check_fit, in_form
from tests.network.random_problems import PRECISIONS, drawer


def random_matrix(rng, m, n, draw):
    kind, A = rng.integers(7), draw(m, n)
    if kind == 1:
        rank = rng.integers(1, min(m, n) + 1)
        A = draw(m, rank) @ draw(rank, n)
    elif kind == 2:
        A = A[:, rng.integers(0, n // 2 + 1, n) % n] + rng.choice([0, 1e-7, 1e-3]) * A
    elif kind == 3:
        A = np.round(A) * (rng.random((m, n)) < 0.3)
    elif kind == 4:
        A = families.cosines(rng, m, n) + 0 * A
    elif kind == 5:
        A = A + 10
    return A * 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, n))


def random_call(seed):
    rng = np.random.default_rng(seed)
    is_complex = rng.random() < 0.2
    precision = PRECISIONS[is_complex][seed % 2]
    m, n = np.exp(rng.uniform(0, np.log([40, 80]))).astype(int)
    options = {"compressible": rng.random() < 0.12}
    if options["compressible"]:
        options["bands"] = rng.integers(0, 3, n) if rng.random() < 0.5 else None
    else:
        options["nonneg"] = not is_complex and rng.random() < 0.25
        options["joint"] = rng.random() < 0.2
        options["groups"] = rng.integers(0, n // 2 + 1, n) if rng.random() < 0.2 else None
        units = n if options["groups"] is None else len(set(options["groups"]))
        options["k"] = rng.integers(1, min(m, units) + 1) if rng.random() < 0.6 else None

    draw = drawer(rng, is_complex)
    batch, snapshots = rng.choice([1, 3]), 3 if options.get("joint") else 1
    count = batch if rng.random() < 0.15 else 1
    A = np.stack([random_matrix(rng, m, n, draw) for _ in range(count)])
    x = draw(batch, snapshots, n) * (rng.random((batch, 1, n)) < rng.uniform(0, m) / n)
    sigma = rng.choice([0, 1e-6, 0.1])
    y = x @ A.swapaxes(1, 2) + sigma * draw(batch, snapshots, m)
    y = y if options.get("joint") else y[:, 0]
    decades = 100 if seed % 2 else 10
    a, b = 10 ** rng.uniform(-decades, decades, 2)
    options["noise"] = b * rng.choice([0, sigma, 10]) if rng.random() < 0.25 else None
    options["mask"] = rng.random(y.shape) < 0.7 if rng.random() < 0.25 else None
    if options["noise"] is not None and rng.random() < 0.3:
        options["noise"] = options["noise"] * rng.uniform(0.5, 2, batch)
    options["quick"] = not options["compressible"] and rng.random() < 0.2
    options["robust"] = rng.random() < 0.1
    if rng.random() < 0.2:
        shape = y.shape[rng.integers(y.ndim) :]
        options["weights"] = 4.0 ** rng.integers(-2, 3, shape) * (rng.random(shape) < 0.9)
    forms = ["array", "tensor", "csr_array", "LinearOperator"]
    options["form"] = rng.choice(forms[: 2 if count > 1 else 4])
    return (a * (A if count > 1 else A[0])).astype(precision), (b * y).astype(precision), options


def check_random_call(seed):
    A, y, options = random_call(seed)
    given = in_form(A, options.pop("form"))
    measured = torch.from_numpy(y).requires_grad_(not options["compressible"])
    out = recover(given, measured, **options)
    assert all(part.isfinite().all() for part in (out.x, out.residual_norm, out.noise))
    assert ((out.error >= 0) & (out.error <= 1)).all()
    if not options["compressible"]:
        assert torch.autograd.grad(out.x.real.sum(), measured)[0].isfinite().all()

    x = out.x.detach().numpy().reshape(len(y), -1, A.shape[-1]).astype(complex)
    assert not options.get("nonneg") or x.real.min() >= 0
    labels = np.arange(A.shape[-1]) if options.get("groups") is None else options["groups"]
    assert all(len(set(labels[rows.any(0)])) <= (options.get("k") or np.inf) for rows in x)
    roots = np.sqrt(options.get("weights", 1)) * (1 if options["mask"] is None else options["mask"])
    roots = np.broadcast_to(roots, y.shape).reshape(*x.shape[:2], -1)
    target, matrix = y.reshape(*x.shape[:2], -1).astype(complex), A.astype(complex).swapaxes(-1, -2)
    residual = np.linalg.norm((target - x @ matrix) * roots, axis=(1, 2))
    size = np.linalg.norm((abs(target) + abs(x) @ abs(matrix)) * roots.clip(1), axis=(1, 2))
    assert (abs(residual - out.residual_norm.numpy()) <= 100 * np.finfo(y.dtype).eps * size).all()
    if not (options["compressible"] or options["robust"]):
        for sample, snapshot in np.ndindex(x.shape[:2]):
            root = roots[sample, snapshot]
            own = (root[:, None] * (A[sample] if A.ndim > 2 else A)).astype(A.dtype)[root > 0]
            part = (root * target[sample, snapshot])[root > 0]
            check_fit(own, part, x[sample, snapshot], None, 100 * np.finfo(y.dtype).eps)
    if options.get("k") and not any(
        options.get(name) is not None and options[name] is not False
        for name in ("nonneg", "joint", "groups", "noise", "quick", "robust", "weights")
    ):
        plain = DTAMNet(A, options["k"]).solve(y, mask=options["mask"]).residual_norm
        assert (
            out.residual_norm.numpy() <= plain.numpy() + 100 * np.finfo(y.dtype).eps * size
        ).all()


def check_against_the_truth(seed):
    """On a problem that can be solved, `recover` finds the truth or says that it has not."""
    rng = np.random.default_rng([seed, 0])
    is_complex, joint, nonneg, grouped = rng.random(4) < 0.2
    draw, m = drawer(rng, is_complex), rng.integers(40, 80)
    n, size, snapshots = rng.integers(m, 3 * m), 2 if grouped else 1, 3 if joint else 1
    labels, k = np.arange(n) // size, rng.integers(1, m // (5 * size))
    x = draw(snapshots, n) * np.isin(labels, rng.choice(labels[-1], k, replace=False))
    nonneg &= not is_complex
    x, A, sigma = abs(x) if nonneg else x, draw(m, n), rng.choice([0, 1e-3])
    if seed % 8 == 7 and not (joint or nonneg or grouped):
        A[:, abs(x[0]).argmin()] = -A[:, abs(x[0]).argmax()]
    y = x @ A.T + sigma * draw(snapshots, m)
    precision = PRECISIONS[int(is_complex)][seed % 2]
    out = recover(
        A.astype(precision),
        (y if joint else y[0]).astype(precision),
        k if rng.random() < 0.5 else None,
        noise=sigma * (1 + is_complex) ** 0.5 if rng.random() < 0.3 else None,
        mask=rng.random(m).argsort() >= m // 10 if rng.random() < 0.25 else None,
        nonneg=nonneg,
        groups=labels if grouped else None,
        joint=joint,
    )
    error = np.linalg.norm(out.x.numpy() - x) / np.linalg.norm(x)
    assert error <= max(0.01, 10 * out.error), f"the error is {error}, but is given as {out.error}"
    return "recover missed the truth, and said so" if error > 0.01 else ""
