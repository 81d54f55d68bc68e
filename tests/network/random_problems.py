"""Seeded random problems of every shape, scale and rank, and files that keep one for good.

`python -m tests.network.random_problems SOLVER SEED NAME` stores a problem among the regressions.
"""

import json
import sys
from pathlib import Path

import numpy as np

from tests.operators.catalogue import CATALOGUE

REGRESSIONS = Path(__file__).parent / "regressions"
# The name of a class in `dtam_torch.means`, and its arguments.
MEANS = [
    *[None] * 3,
    ["LogSumExp", 0.05],
    ["Norm", 2],
    ["Delta11", 2, 1],
    ["Delta12", 1.5, 0.3],
    ["ShiftedPower", 4, 1],
]
BASELINES = ["OMP", "SP", "StOMP", "NTP", "PGROTP", "ROTP"]
FORMS = ["array", "tensor", "per sample", "csr_array", "LinearOperator", "catalogue"]
PRECISIONS = [[np.float32, np.float64], [np.complex64, np.complex128]]


def random_matrix(rng, m, n, draw):
    kind = rng.choice(
        ["plain", "low rank", "repeats", "near repeats", "zeros", "integers", "smooth"]
    )
    A = draw(m, n)
    if kind == "low rank":
        rank = rng.integers(1, min(m, n) + 1)
        A = draw(m, rank) @ draw(rank, n)
    elif "repeats" in kind:
        gap = 10 ** rng.uniform(-12, -2) if kind == "near repeats" else 0
        A = A[:, rng.integers(0, n // 2 + 1, n) % n] + gap * A
    elif kind == "zeros":
        A = A * (rng.random((m, n)) < 0.2)
    elif kind == "integers":
        A = np.round(A)
    elif kind == "smooth":
        A = np.cos(np.outer(np.arange(m), np.arange(n)) * rng.uniform(0, 4) / n) + 0 * A
    return A


def drawer(rng, is_complex):
    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    return draw


def random_data(rng, largest, most_samples):
    """The arrays `A`, `y` and perhaps `mask`, and `k` and the form that `A` is handed over in."""
    is_complex, is_double = rng.random(2) < [0.25, 0.5]
    m, n = np.exp(rng.uniform(0, np.log([largest, 2 * largest]))).astype(int)
    if largest > 128 and rng.random() < 0.15:  # Where the kernel has the least padding.
        m, n = rng.choice([16, 32, 64, 128], 2) - rng.choice([0, 0, 1], 2)
    form = rng.choice(FORMS, p=[0.5, 0.2, 0.15, 0.05, 0.05, 0.05])
    batch = rng.choice([1, 3, most_samples], p=[0.4, 0.4, 0.2])
    decades = 100 if is_double else 10
    if form == "catalogue":
        form = rng.choice(list(CATALOGUE))
        A, is_double = CATALOGUE[form][1], True
        is_complex |= np.iscomplexobj(A)
        (m, n), batch, size = A.shape[-2:], len(A) if A.ndim > 2 else batch, 1
    else:
        batch = min(batch, 4) if form == "per sample" else batch
        count = batch if form == "per sample" else 1
        A = np.stack([random_matrix(rng, m, n, drawer(rng, is_complex)) for _ in range(count)])
        A = A if form == "per sample" else A[0]
        size = 10 ** (rng.uniform(-decades, decades) + rng.choice([0, 2]) * rng.uniform(-1, 1, n))
    draw = drawer(rng, is_complex)
    k = min(m, n) if rng.random() < 0.1 else rng.integers(1, min(m, n) + 1)
    x = draw(batch, n) * (rng.random((batch, n)) < k / n)
    y = (A @ x[..., None])[..., 0] + rng.choice([0, 1e-6, 0.1]) * draw(batch, m)
    precision = PRECISIONS[int(is_complex)][int(is_double)]
    arrays = {
        "A": (A * size).astype(precision, order=rng.choice(["C", "F"])),
        "y": (y * 10 ** rng.uniform(-decades, decades)).astype(precision),
    }
    if rng.random() < 0.25:
        arrays["mask"] = rng.random((batch, m)) < 0.7
    if rng.random() < 0.04:
        arrays["y"][rng.integers(batch), rng.integers(m)] = rng.choice([np.nan, np.inf])
    return arrays, {"k": int(k), "form": str(form)}


def random_problem(seed, solver):
    """Arrays, and options that JSON can hold, for a backend, "unroll", "static" or a baseline."""
    rng = np.random.default_rng([seed, *solver.encode()])
    is_quick = solver == "compiled"
    arrays, options = random_data(rng, *((130, 20) if is_quick else (30, 5)))
    k, (m, n) = options["k"], arrays["A"].shape[-2:]
    options |= {
        "solver": solver,
        "depth": int(rng.integers(1, 30 if is_quick else 8)),
        "early_stop": solver != "unroll" and rng.random() < 0.7,
        "gradient": rng.random() < (0.1 if is_quick else 0.3),
        **(random_baseline(rng, solver, k, n) if solver in BASELINES else random_layers(rng, k)),
    }
    if solver in ("torch", "reference", "unroll", "static"):
        options["learnable"] = rng.random() < 0.2
        options["score"] = seed if rng.random() < 0.2 else None
    if solver not in ("unroll", "static"):
        options["result"] = str(rng.choice(["dense", "history", "sparse"], p=[0.65, 0.15, 0.2]))
        options["repeated"] = is_quick and rng.random() < 0.2
        options["matrix_free"] = not is_quick and rng.random() < 0.5
    if solver != "static" and rng.random() < 0.15:
        arrays["x0"] = drawer(rng, np.iscomplexobj(arrays["y"]))(n)
    if options["early_stop"] and rng.random() < 0.2:
        options["min_change"] = 10 ** rng.uniform(-6, 0)
    if options["early_stop"] and rng.random() < 0.2:
        size = abs(np.nan_to_num(arrays["y"], posinf=0)).max(-1).astype(float) * m**0.5
        tol = size * 10 ** rng.uniform(-4, 0, len(size))
        if solver != "static" and rng.random() < 0.5:
            arrays["tol"] = tol
        else:
            options["tol"] = float(tol[0])
    if solver == "OMP":
        del options["depth"]
    if solver not in BASELINES:
        options |= random_objective(rng, np.iscomplexobj(arrays["y"]), least_ridge=1e-16)
    if options["form"] == "per sample" and rng.random() < 0.5:
        options["group"] = size = int(rng.integers(2, 4))
        arrays = in_groups(rng, arrays, size)
    return arrays, options


def random_objective(rng, is_complex, least_ridge):
    ridge = 10 ** rng.uniform(np.log10(least_ridge), 2) if rng.random() < 0.25 else 0.0
    return {"ridge": ridge, "nonneg": bool(rng.random() < 0.3 and not is_complex)}


def in_groups(rng, arrays, size):
    """Each sample becomes `size` in a row, which have the same matrix and signs of their own."""
    grown = {name: one if name == "x0" else one.repeat(size, 0) for name, one in arrays.items()}
    flipped = rng.random(len(grown["y"])) < 0.5
    grown["y"][flipped, ::2] = -grown["y"][flipped, ::2]
    return grown


def random_layers(rng, k):
    mean = MEANS[rng.integers(len(MEANS))]
    if mean and rng.random() < 0.3:
        mean = [*mean, rng.uniform(0.1, 3, k).tolist()]
    return {
        "gamma": rng.choice([0.1, 1, rng.uniform(0.01, 1)]),
        "beta": rng.choice([0, 0.4, rng.uniform(0, 0.99)]),
        "mean": mean,
    }


def random_baseline(rng, solver, k, n):
    return {
        "NTP": {"alpha": 10 ** rng.uniform(-1, 1), "step": rng.uniform(0.5, 2)},
        "PGROTP": {"q": int(rng.integers(k, n + 1))},
        "ROTP": {"omega": int(rng.integers(1, 4))},
    }.get(solver, {})


def save_problem(path, arrays, options):
    np.savez_compressed(path, options=json.dumps(options), **arrays)


def load_problem(path):
    with np.load(path) as file:
        arrays = dict(file)
    options = json.loads(arrays.pop("options").item())
    if "backend" in options:  # Stored when DTAMNet was the only solver tried.
        result = "history" if options.pop("history", False) else "dense"
        options |= {"solver": options.pop("backend"), "result": result}
    return arrays, options


if __name__ == "__main__":
    save_problem(REGRESSIONS / sys.argv[3], *random_problem(int(sys.argv[2]), sys.argv[1]))
