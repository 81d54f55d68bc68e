"""`recover` on problems where DTAM alone fails. Each bound is far from the measured rate."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.testing import assert_close

from benchmarks.recover import problems as families
from dtam_torch import DTAMNet, Status
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, FFT, Convolution, Subsample, Wavelet
from dtam_torch.search import recover, starts
from tests.problems import gaussian, relative_error


def tensors(*arrays):
    return [torch.from_numpy(array) for array in arrays]


def recovered(found, x):
    return (relative_error(found, x) < 1e-3).double().mean()


HARD = {
    "signs": (families.Family(0, values=families.signs, shape=(100, 300)), 28),
    "condition 1e4": (families.Family(0, families.conditioned(1e4), shape=(60, 200)), 15),
    "correlated": (families.Family(0, families.correlated(0.95), shape=(60, 200)), 13),
    "cosines": (families.Family(0, families.cosines, shape=(60, 300), gap=20), 11),
    "offset": (families.Family(0, lambda *a: 30 + families.gaussian(*a), shape=(40, 160)), 9),
}


@pytest.mark.parametrize("kind", HARD)
def test_it_recovers_what_dtam_cannot_and_never_fits_worse(kind):
    family, k = HARD[kind]
    A, x, y = tensors(*family.draw(k, 40, seed=0))
    plain, out = DTAMNet(A, k).solve(y), recover(A, y, k)
    assert recovered(out.x, x) >= max(0.7, recovered(plain.x, x) + 0.15)
    assert (out.residual_norm <= plain.residual_norm).all()
    assert_close(out.residual_norm, (y - out.x @ A.T).norm(dim=-1))
    assert out.support.sum(-1).max() <= k


@pytest.mark.parametrize("noise", [0, 0.03])
def test_what_dtam_solves_is_returned_as_it_is(noise, monkeypatch):
    A, x, y = gaussian(100, 300, 6, batch=40, noise=noise)
    monkeypatch.setattr(starts, "finished", lambda *_: pytest.fail("it searched"))
    out = recover(A, y, 6)
    assert_close(out.x, DTAMNet(A, 6)(y))
    assert 0.5 < (out.error.mean() + 1e-9) / (relative_error(out.x, x).mean() + 1e-9) < 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
def test_it_finds_k_without_noise(dtype):
    A, few, _ = gaussian(80, 200, 3, batch=5, dtype=dtype)
    x = torch.cat([few, gaussian(80, 200, 18, batch=5, dtype=dtype)[1]])
    out = recover(A, x @ A.T)
    assert torch.equal(out.support, x != 0)
    assert (out.status == Status.CONVERGED).all() and out.error.max() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("options", [{}, {"noise": 0.02}, {"noise": 0.02, "k": 25}], ids=str)
def test_it_finds_k_and_the_noise(dtype, options):
    A, x, _ = gaussian(100, 300, 8, batch=30, dtype=dtype)
    x = x.sgn()
    y = x @ A.T + 0.02 * torch.randn(30, 100, dtype=dtype, generator=torch.manual_seed(0))
    out = recover(A, y, **options)
    assert (out.support == (x != 0)).all(-1).double().mean() > 0.7
    assert out.noise.mean() == pytest.approx(0.02, rel=0.1)
    assert 0.6 < out.error.mean() / relative_error(out.x, x).mean() < 1.6


@pytest.mark.parametrize("k", [None, 5, 45])
@pytest.mark.parametrize("matrix", [families.gaussian, families.conditioned(1e3)])
def test_a_failure_is_flagged(k, matrix):
    A, x, y = tensors(*families.Family(0, matrix, shape=(60, 300)).draw(45, 10, seed=0))
    out = recover(A.float(), y.float(), k)
    assert relative_error(out.x, x).min() > 0.3
    assert (out.error > 0.1).double().mean() >= 0.8


@pytest.mark.parametrize("stored", [True, False])
def test_spike_deconvolution(stored, monkeypatch):
    A, x, y = tensors(*families.seismic(np.random.default_rng(0), 20, n=200, k=8))
    if not stored:
        monkeypatch.setattr(plan, "SMALL_MATRIX_ENTRIES", 0)
    out = recover(Convolution(200, A[100, 80:121]), y, 8)
    assert (out.support == (x != 0)).all(-1).double().mean() >= 0.8


def test_direction_finding():
    A, sources, y = tensors(*families.directions(np.random.default_rng(0), 8))
    out = recover(A, y, 3, joint=True)
    assert out.x.shape == (8, 20, 181) and out.error.shape == (8,)
    assert (out.support == out.support[:, :1]).all()
    found = out.support[:, 0].nonzero()[:, 1].view(8, 3)
    assert ((found - sources).abs() <= 1).all(-1).sum() >= 7


def test_snapshots_recover_more_than_one_does():
    A, x, _ = gaussian(20, 100, 12)
    X = (x != 0) * torch.randn(3, 10, 100, dtype=A.dtype, generator=torch.manual_seed(0))
    mask = torch.arange(20) != torch.arange(10)[:, None]
    for k in (12, None):
        assert_close(recover(A, X @ A.T, k, joint=True, mask=mask).x, X)


@pytest.mark.parametrize("k", [4, None])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_groups_of_any_size_order_and_name(k, dtype):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(30), rng.integers(5, 10, 30)))
    A = gaussian(60, len(labels), 1, dtype=dtype)[0]
    active = np.stack([np.isin(labels, rng.permutation(30)[:4]) for _ in range(10)])
    x = torch.from_numpy(active * rng.standard_normal(active.shape)).to(dtype)
    out = recover(A, x @ A.T, k, groups=[f"band {label}" for label in labels])
    assert recovered(out.x, x) >= 0.7


def test_non_negative_recovers_what_nnls_does():
    family = families.Family(
        0, lambda rng, *shape: rng.integers(0, 2, shape), families.ones, (60, 200)
    )
    A, x, y = family.draw(18, 20, seed=0)
    peer = torch.from_numpy(np.stack([scipy.optimize.nnls(A, row, maxiter=5000)[0] for row in y]))
    out, x = recover(A, y, 18, nonneg=True), torch.from_numpy(x)
    assert out.x.min() >= 0
    assert recovered(out.x, x) >= recovered(peer, x) - 0.15


def test_non_negative_with_room_for_every_column_is_nnls():
    A, _, y = gaussian(30, 8, 8, batch=10, noise=0.1)
    expected = np.stack([scipy.optimize.nnls(A.numpy(), row)[0] for row in y.numpy()])
    np.testing.assert_allclose(recover(A, y, 8, nonneg=True).x, expected, atol=1e-9)


@pytest.mark.parametrize(
    "form", ["mask", "one mask", "matrices", "sparse", "fourier", "matrix-free"]
)
def test_every_form_of_a_gets_the_later_stages(form, monkeypatch):
    A, x, _ = gaussian(120, 300, 32, batch=12)
    x, mask = x.sign(), None
    rows = torch.randperm(300, generator=torch.manual_seed(0))
    if form == "mask":
        mask = (torch.arange(120) + torch.arange(12)[:, None]) % 12 > 0
    elif form == "one mask":
        mask = torch.arange(120) % 12 > 0
    elif form == "matrices":
        A = torch.stack([A[:110].roll(shift, 1) for shift in range(12)])
    elif form == "fourier":
        A, x = Subsample(300, rows[:80]) @ FFT(300), x * (0.6 + 0.8j)
    else:
        A = Subsample(300, rows[:110]) @ DCT(300) if form == "matrix-free" else A * (A.abs() > 0.1)
    if form in ("sparse", "fourier", "matrix-free"):
        monkeypatch.setattr(plan, "SMALL_MATRIX_ENTRIES", 0)
    y = (A @ x[..., None])[..., 0] if isinstance(A, torch.Tensor) else A(x)
    A = scipy.sparse.csr_array(A.numpy()) if form == "sparse" else A
    assert recovered(recover(A, y, 32, mask=mask).x, x) >= 0.6


@pytest.mark.parametrize("stored", [True, False])
def test_a_compressible_signal_gains_by_shrinking_and_by_bands(stored, monkeypatch):
    if not stored:
        monkeypatch.setattr("dtam_torch.search.message_passing.spectrum.LONGEST_SIDE", 0)
    wavelet, generator = Wavelet(512, "db4", 5), torch.manual_seed(0)
    size = 0.45 ** wavelet._bands() * torch.rand(24, 512, generator=generator) ** 2
    x = size * torch.randn(24, 512, generator=generator)
    A = torch.randn(160, 512, generator=generator) @ wavelet
    sparse = relative_error(DTAMNet(A, 48)(A(x)), x).mean()
    pooled = relative_error(recover(A.to_dense(), A(x), compressible=True).x, x).mean()
    out = recover(A, A(x), compressible=True)
    banded = relative_error(out.x, x).mean()
    assert banded < 0.85 * pooled < 0.85 * sparse
    assert 0.5 < out.error.mean() / banded < 2
