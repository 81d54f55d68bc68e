"""Seeded problems for the local search, and what a result must satisfy by brute force in NumPy."""

from unittest.mock import patch

import numpy as np
import torch

from dtam_torch.core.batch import make_batch
from dtam_torch.core.dictionary import Dictionary
from dtam_torch.core.problem import Problem
from dtam_torch.engine.plan import parts_for
from dtam_torch.operators import Dense, Operator
from dtam_torch.search.local_search.exchanges import local_search


def problem_of(A, y, mask=None, with_gram=False):
    operator = A if isinstance(A, Operator) else Dense(torch.as_tensor(A))
    batch = make_batch(operator, y, mask, None, 0.0)
    return Problem.of(
        Dictionary.of(operator, batch.y, with_gram), batch, 1, *parts_for(operator, 1)
    )


def normal(rng, dtype, *shape):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def coherent(rng, dtype, m, n, rho=0.8):
    A = normal(rng, dtype, m, n)
    for j in range(1, n):
        A[:, j] = rho * A[:, j - 1] + (1 - rho**2) ** 0.5 * A[:, j]
    return A


def check(problem, found, k, snapshots=1, nonneg=False, penalty=None, moves=True, **_):
    """Every figure is that of least squares in double precision, and no move is left to make."""
    eps, n, wide = (
        torch.finfo(problem.y.dtype).eps,
        problem.n,
        np.result_type(problem.y.numpy(), float),
    )
    matrices = problem.atoms(torch.arange(n).expand(len(problem.y), -1)).mT.numpy().astype(wide)
    for sample, slots in enumerate(found.support.tolist()):
        rows = slice(sample * snapshots, (sample + 1) * snapshots)
        A, y = matrices[rows], problem.y[rows].numpy().astype(wide)[..., None]
        held = [column for column in slots if column >= 0]
        assert slots == held + [-1] * (k - len(held)) and len(set(held)) == len(held)

        def fit(columns, A=A, y=y):
            x = np.linalg.pinv(A[..., columns], 1e-10) @ y
            return x[..., 0], float((abs(y - A[..., columns] @ x) ** 2).sum())

        x, misfit = fit(held)
        inflation = (abs(np.linalg.pinv(A[..., held], 1e-10)) ** 2).sum(-1).max(0)
        worst, size = inflation.max(initial=1) * max(len(held), 1), 1 + (abs(x) ** 2).sum()
        values = found.values[rows].numpy()
        assert not values[:, len(held) :].any() and (not nonneg or (values >= 0).all())
        error = 30 * eps * (worst**0.5 * size**0.5 + worst * misfit**0.5)
        np.testing.assert_allclose(values[:, : len(held)], x, atol=error, rtol=0)
        exact = (40 * eps) ** 2 * (snapshots + size)
        assert abs(found.misfit[sample] - misfit) <= exact + 2 * (exact * misfit) ** 0.5
        drift = max(100 * eps * worst, 1e-9)
        np.testing.assert_allclose(found.inflation[sample, : len(held)], inflation, rtol=drift)
        if drift > 0.01:  # The Gram matrix cannot price moves.
            continue

        def gains(kept, A=A, held=held, misfit=misfit, fit=fit):
            """The gain of each column beside those `kept`, whether it is clear, and feasible."""
            for column in set(range(n)) - set(held):
                atom = A[..., column, None]
                rest = atom - A[..., kept] @ np.linalg.pinv(A[..., kept]) @ atom
                outside = (abs(rest) ** 2).sum((1, 2))
                outside = min(outside[outside > 1e-9], default=0)
                x, after = fit([*kept, column])
                if outside and not (nonneg and x[0, -1] <= 0):
                    yield column, misfit - after, outside, not nonneg or x.min() > 1e-3

        bar = 0 if penalty is None else float(penalty[sample])
        room = moves and len(held) < k
        largest, spanned = 0, set()
        for column, gain, outside, _ in gains(held):
            spanned |= {column} if outside < 32 * eps else set()
            doubt = exact / outside + (drift / outside) * (misfit + exact**0.5)
            largest = max(largest, gain + doubt)
            if outside > drift:
                assert found.best_gain[sample] >= gain - doubt
                assert not room or gain <= bar + doubt
        assert found.best_gain[sample] <= largest + exact + drift * misfit
        for slot in range(len(held)):
            kept = held[:slot] + held[slot + 1 :]
            loss = fit(kept)[1] - misfit
            assert not moves or loss >= 0.99 * bar - drift * loss
            for column, gain, outside, feasible in gains(kept):
                doubt = (exact + drift * (misfit + loss)) / outside
                if column == found.competitor[sample, slot]:
                    # One that the Gram matrix cannot tell from the span counts as a tie.
                    gain = (
                        0 if column in spanned and found.exchange_gain[sample, slot] == 0 else gain
                    )
                    assert abs(found.exchange_gain[sample, slot] - gain) <= doubt
                if feasible and outside > drift:
                    assert found.exchange_gain[sample, slot] >= gain - doubt
                    assert not moves or gain <= 2e-4 * misfit + doubt


def draw(seed):
    """A problem, and the arguments of a search."""
    rng = np.random.default_rng([seed, 22])
    dtype = rng.choice(["float32", "float64", "complex64", "complex128"])
    m, n, k = (int(rng.integers(1, top)) for top in (36, 36, 7 if rng.random() < 0.9 else 20))
    count, snapshots = int(rng.integers(1, 3)), int(rng.choice([1, 1, 1, 2, 17]))
    rows, own = count * snapshots, rng.random() < 0.15
    A = np.stack(
        [coherent(rng, dtype, m, n, rng.choice([0, 0.9])) for _ in range(rows if own else 1)]
    )
    if rng.random() < 0.3:
        A[..., rng.integers(n)] = A[..., rng.integers(n)] * rng.choice([0, -2])
    x = normal(rng, dtype, count, snapshots, n) * (rng.random((count, 1, n)) < k / n)
    noise = normal(rng, dtype, rows, m) * float(rng.choice([0, 1e-3, 0.1, 3]))
    y = (A @ x.reshape(rows, n, 1))[..., 0] + noise
    mask = None
    if rng.random() < 0.25:
        mask = (rng.random((count, m)) < 0.8).repeat(snapshots, 0)
    options = {
        "snapshots": snapshots,
        "moves": rng.random() < 0.85,
        "detours": int(rng.integers(3)),
    }
    options["nonneg"] = "float" in dtype and snapshots == 1 and rng.random() < 0.4
    options["restarts"] = int(rng.choice([0, 0, 1, 3]))
    options["penalty"] = torch.tensor(rng.random(count) / 20) if rng.random() < 0.25 else None
    if rng.random() < 0.4:
        options["start"] = torch.tensor(rng.integers(-1, n, (count, rng.integers(1, k + 3))))
    return problem_of(A if own else A[0], y, mask), k, options


def check_local_search(compiled, seed):
    """A quarter of the problems run on threads, and a quarter with room for few Gram rows."""
    problem, k, options = draw(seed)
    whole, sets = problem, None
    if seed % 5 == 0 and options["snapshots"] == 1 and not problem.dictionary.operator.batch_shape:
        places = torch.rand(len(problem.y), problem.n + 3, generator=torch.manual_seed(seed))
        sets = (places.argsort()[:, : problem.n] - 3).clamp(min=-1)
        problem = problem_of(problem.atoms(sets).mT, problem.y)
    with (
        patch(
            "dtam_torch.kernel.cpu.runtime.threads._LEAST_THREAD_WORK", 1 if seed % 4 == 1 else 1e12
        ),
        patch(
            "dtam_torch.kernel.cpu.local_search.driver.LARGEST_GRAM_BYTES",
            2**28 if seed % 4 else 512,
        ),
        patch("torch.get_num_threads", lambda: 3),
    ):
        found = local_search(whole, k, working_sets=sets, **options, compiled=compiled)
    check(problem, found, k, **options)
