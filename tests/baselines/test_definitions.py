"""The baselines against scikit-learn and against their definitions."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import orthogonal_mp

from dtam_torch import Status
from dtam_torch.baselines import NTP, OMP, PGROTP, ROTP, SP, StOMP, omp, pursuit, rotp
from dtam_torch.operators import DCT, Subsample
from tests.baselines import transcriptions as literal
from tests.problems import gaussian, relative_error

CASES = [
    (SP, literal.sp, {}),
    (NTP, literal.ntp, {}),
    (NTP, literal.ntp, {"alpha": 0.5, "step": 2.0}),
    (StOMP, literal.stomp, {}),
    (PGROTP, literal.pgrotp, {}),
    (PGROTP, literal.pgrotp, {"q": 20}),
    (PGROTP, literal.pgrotp, {"q": 55}),
    (ROTP, literal.rotp, {"omega": 1}),
    (ROTP, literal.rotp, {}),
]


def literal_history(step, A, y, k, depth, /, **options):
    if step is literal.stomp:
        options["stages"] = depth
    runs = [literal.iterates(step, A.numpy(), row, k, depth, **options) for row in y.numpy()]
    return np.stack(runs, axis=1)


@pytest.mark.parametrize(("Solver", "step", "options"), CASES)
@pytest.mark.parametrize(
    ("noise", "dtype"), [(0, torch.float64), (0.2, torch.float64), (0.2, torch.complex128)]
)
def test_iterates_match_the_definition(Solver, step, options, noise, dtype):
    A, _, y = gaussian(36, 64, 11, batch=4, noise=noise, dtype=dtype)
    found = Solver(A, 11, depth=4, early_stop=False, **options).solve(y, history=True)
    expected = literal_history(step, A, y, 11, 4, **options)
    np.testing.assert_allclose(found.history.x, expected, atol=1e-8)


@pytest.mark.parametrize(("Solver", "step"), [(SP, literal.sp), (NTP, literal.ntp)])
def test_stopping_early_loses_nothing_that_every_iteration_would_find(Solver, step):
    A, _, y = gaussian(40, 160, 14, batch=16)
    found = Solver(A, 14, depth=60).solve(y)
    history = literal_history(step, A, y, 14, 60)
    best = np.linalg.norm(y.numpy() - history @ A.numpy().T, axis=-1).min(0)
    np.testing.assert_allclose(found.residual_norm, best, atol=1e-10)
    assert set(found.status.tolist()) == {Status.CONVERGED, Status.SETTLED}
    assert found.iterations.max() < 60


def test_stomp_is_not_pruned_and_ends_when_nothing_is_new():
    A, _, y = gaussian(200, 400, 30, batch=4, noise=0.01)
    found = StOMP(A, 5).solve(y)
    np.testing.assert_allclose(found.x, literal_history(literal.stomp, A, y, 5, 50)[-1], atol=1e-10)
    assert (found.support.sum(-1) > 5).all()
    assert (found.status == Status.SETTLED).all()


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_omp_takes_k_steps_and_agrees_with_scikit_learn(dtype, atol):
    A, _, y = gaussian(80, 200, 30, batch=6, noise=0.3)
    found = OMP(A.to(dtype), 40).solve(y.to(dtype))
    expected = orthogonal_mp(A.numpy(), y.numpy().T, n_nonzero_coefs=40).T
    np.testing.assert_allclose(found.x, expected, atol=atol)
    assert (found.iterations == 40).all()


def test_omp_continues_through_steps_that_gain_almost_nothing():
    A, _, y = gaussian(20000, 30, 3, noise=1.0)
    expected = orthogonal_mp(A.numpy(), y[0].numpy(), n_nonzero_coefs=20)
    np.testing.assert_allclose(OMP(A, 20)(y[0]), expected, atol=1e-10)


def test_omp_stops_at_tol_where_scikit_learn_does():
    A, _, y = gaussian(80, 200, 12, batch=6, noise=0.1)
    expected = orthogonal_mp(A.numpy(), y.numpy().T, tol=0.5**2).T
    np.testing.assert_allclose(OMP(A, 40, tol=0.5)(y), expected, atol=1e-10)


def test_complex_omp_matches_the_definition():
    A, _, y = gaussian(30, 64, 10, batch=3, noise=0.2, dtype=torch.complex128)
    found = OMP(A, 20).solve(y, history=True)
    np.testing.assert_allclose(
        found.history.x, literal_history(literal.omp, A, y, 20, 20), atol=1e-10
    )


def test_omp_stays_accurate_on_overlapping_columns():
    t = torch.linspace(0, 1, 100)
    A = torch.exp(-((t[:, None] - t) ** 2) / 0.02)
    y = torch.sin(25 * t)
    found = OMP(A, 12).solve(y)
    columns = A[:, found.support].double().numpy()
    best = np.linalg.norm(y.numpy() - columns @ np.linalg.lstsq(columns, y.numpy(), rcond=None)[0])
    actual = (y.double() - A.double() @ found.x.double()).norm().item()
    assert actual == pytest.approx(best, rel=0.01)
    assert found.residual_norm.item() == pytest.approx(actual, rel=0.01)


def test_omp_without_a_stored_basis_gives_the_same_answer(monkeypatch):
    A = Subsample(2**17, torch.randperm(2**17, generator=torch.Generator().manual_seed(0))[:300])
    A = A @ DCT(2**17)
    y = gaussian(300, 4, 2, noise=1.0)[2]
    expected = OMP(A, 17)(y)
    monkeypatch.setattr(omp, "_LARGEST_BASIS", 0)
    monkeypatch.setattr(omp, "_extend", None)
    assert relative_error(OMP(A, 17)(y), expected) < 1e-10


@pytest.mark.parametrize(("Solver", "step"), [(SP, literal.sp), (PGROTP, literal.pgrotp)])
def test_supports_too_large_to_factorise_give_the_same_iterates(monkeypatch, Solver, step):
    monkeypatch.setattr(pursuit, "LARGEST_FACTOR", 2)
    monkeypatch.setattr(rotp, "LARGEST_FACTOR", 2)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    A, _, y = gaussian(48, 120, 12, batch=2, noise=0.2)
    found = Solver(A, 12, depth=3, early_stop=False).solve(y, history=True)
    np.testing.assert_allclose(found.history.x, literal_history(step, A, y, 12, 3), atol=1e-8)


@pytest.mark.parametrize("converges", [True, False])
def test_gradient_steps_on_a_singular_qp_give_the_same_iterates(monkeypatch, converges):
    monkeypatch.setattr(rotp, "_LARGEST_SINGULAR", 2)
    monkeypatch.setattr(rotp, "_STEPS_PER_VARIABLE", 1000 if converges else 1)
    if converges:
        monkeypatch.setattr("dtam_torch.numerics.qp._minimise", None)
    A, _, y = gaussian(36, 64, 11, batch=4, noise=0.2)
    found = ROTP(A, 11, depth=2, omega=1, early_stop=False).solve(y, history=True)
    expected = literal_history(literal.rotp, A, y, 11, 2, omega=1)
    np.testing.assert_allclose(found.history.x, expected, atol=1e-8)
