"""`ridge` and `nonneg` in every backend, against the transcription and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet, Status
from dtam_torch.operators import DCT, Subsample
from tests import paper
from tests.problems import gaussian, relative_error

K, DEPTH = 8, 10
OPTIONS = {
    "ridge": {"ridge": 0.3},
    "nonneg": {"nonneg": True},
    "both": {"ridge": 0.05, "nonneg": True},
}
every_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
fast_backends = pytest.mark.parametrize("backend", ["torch", "compiled"])


class Own(DTAMLayer):
    """As a subclass, it makes autograd follow every step."""


def literal(A, y, k=K, depth=DEPTH, gamma=0.3, ridge=0.0, nonneg=False):
    """The transcription's iterates in the scale of `A`, `(depth, n)`."""
    A, y = paper.augmented(np.asarray(A), np.asarray(y), ridge)
    norms = np.linalg.norm(A, axis=0)
    return paper.dtam(A / norms, y, k, depth, gamma, nonneg=nonneg)[0] / norms


def coherent(batch, m=20, n=40, dtype=torch.float64):
    """Columns of any norm with a common part, so that fits go negative, and noisy `y`."""
    A, _, y = gaussian(m, n, K, batch=batch, noise=0.3, dtype=dtype)
    return (A + 0.3 * A[:, :1]) * torch.logspace(-2, 2, n, dtype=torch.float64), y


def assert_literal(net, matrices, y, options, mask=None):
    out = net.solve(y, mask=mask, history=True)
    for row, A in enumerate(matrices):
        rows = slice(None) if mask is None else mask[row]
        expected = torch.from_numpy(literal(A[rows], y[row, rows], **options))
        assert_close(out.history.x[:, row], expected)
        norms = (y[row, rows] - expected @ A[rows].T).norm(dim=-1)
        assert_close(out.history.residual_norm[:, row], norms)
        assert_close((out.x[row], out.residual_norm[row]), (expected[-1], norms[-1]))


def fixed(A, options, **more):
    return DTAMNet(A, K, depth=DEPTH, gamma=0.3, early_stop=False, **options, **more)


@every_option
@pytest.mark.parametrize("batch", [1, 12])  # The larger pays for a Gram matrix.
def test_iterates(backend, options, batch):
    A, y = coherent(batch, m=24, n=32)
    assert_literal(fixed(A, options, backend=backend), [A] * batch, y, options)


@fast_backends
@every_option
def test_iterates_with_a_mask_and_a_matrix_for_each_sample(backend, options):
    A, y = coherent(3)
    stack = torch.stack([A, A.flip(0), A.roll(1, 0)])
    mask = torch.arange(20) % 7 != torch.arange(3)[:, None]
    assert_literal(fixed(A, options, backend=backend), [A] * 3, y, options, mask)
    assert_literal(fixed(stack, options, backend=backend), stack, y, options, mask)


@fast_backends
@pytest.mark.parametrize("batch", [1, 12])
def test_complex_iterates_under_a_ridge(backend, batch):
    A, y = coherent(batch, dtype=torch.complex128)
    assert_literal(fixed(A, OPTIONS["ridge"], backend=backend), [A] * batch, y, OPTIONS["ridge"])


@every_option
@pytest.mark.parametrize("matrix_free", [False, True])
def test_iterates_on_an_operator(options, matrix_free, monkeypatch):
    if matrix_free:
        monkeypatch.setattr("dtam_torch.engine.plan.LARGEST_COLUMN_BLOCK", 0)
    A = Subsample(48, torch.from_numpy(np.random.default_rng(0).permutation(48)[:20])) @ DCT(48)
    y, mask = coherent(2)[1], torch.arange(20) != torch.arange(2)[:, None]
    matrices = [A.to_dense(torch.float64)] * 2
    assert_literal(fixed(A, options, backend="torch"), matrices, y, options, mask)


@every_option
@pytest.mark.parametrize("layer", [DTAMLayer, Own])
@pytest.mark.parametrize("learnable", [False, True])
def test_layers_that_call_the_kernel(options, layer, learnable):
    A, y = coherent(12, m=24, n=32)
    net = fixed(A, options, backend="compiled")
    net.layers = torch.nn.ModuleList(layer(0.3, learnable=learnable) for _ in range(DEPTH))
    found = torch.stack([state.x for state in net.unroll(y)], 1)
    assert_close(found, torch.from_numpy(np.stack([literal(A, row, **options) for row in y])))
    if learnable:
        found.square().sum().backward()
        gradients = torch.stack([one.grad for one in net.layers.parameters()])
        assert gradients.isfinite().all() and gradients.any()


@every_option
@pytest.mark.parametrize("layer", [DTAMLayer, Own])
def test_gradients(options, layer):
    A, _, y = gaussian(8, 10, 3, batch=2, noise=0.3)

    def solve(A, y):
        net = DTAMNet(A, 3, depth=3, early_stop=False, backend="torch", **options)
        net.layers[-1] = layer()
        return net(y)

    assert torch.autograd.gradcheck(solve, (A.requires_grad_(), y.requires_grad_()), fast_mode=True)


@every_option
@pytest.mark.parametrize("batch", [2, 40])
def test_the_backends_stop_alike(options, batch):
    A, y = coherent(batch)
    tol = torch.linspace(0.95, 0.1, batch) * y.norm(dim=-1)
    call = {"tol": tol, "x0": torch.linspace(-1, 1, 40)}
    for given in ({}, call):
        layers, kernel = (
            DTAMNet(A, K, backend=backend, **options).solve(y, **given)
            for backend in ("torch", "compiled")
        )
        for name in ("x", "residual_norm", "iterations", "status"):
            assert_close(getattr(layers, name), getattr(kernel, name))
        assert_close(kernel.residual_norm, (y - kernel.x @ A.T).norm(dim=-1))
        within = kernel.residual_norm <= given.get("tol", 0)
        assert torch.equal(kernel.status == Status.CONVERGED, within)
    assert within.any()


@fast_backends
@pytest.mark.parametrize("ridge", [1e-14, 1e-3, 1e6])
def test_a_ridge_shares_the_value_between_equal_columns(backend, ridge):
    A, y = torch.tensor([[1.0, 2.0], [0.0, 0.0]]).double(), torch.tensor([1.0, 0.0]).double()
    x = DTAMNet(A, 2, gamma=1.0, ridge=ridge, backend=backend)(y)
    assert_close(x * (2 + ridge), torch.tensor([1.0, 0.5]).double())


@fast_backends
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_room_for_every_column_it_settles_on_non_negative_least_squares(backend, dtype):
    A, _, y = gaussian(30, 12, 12, batch=40, noise=0.1)
    out = DTAMNet(A.to(dtype), 12, nonneg=True, backend=backend).solve(y.to(dtype))
    expected = np.stack([scipy.optimize.nnls(A, row)[0] for row in y])
    np.testing.assert_allclose(out.x, expected, atol=1e-4)
    assert (out.status == Status.SETTLED).all() and out.iterations.max() < 20


def test_signs_let_it_recover_far_more():
    """The rates are about 80% and 15%, each over five standard errors from its bound."""
    A, x, _ = gaussian(100, 400, 42, batch=300, dtype=torch.float32)
    found = (DTAMNet(A, 42, nonneg=on, backend="compiled")(x.abs() @ A.T) for on in (True, False))
    with_signs, without = ((relative_error(one, x.abs()) < 1e-3).float().mean() for one in found)
    assert with_signs > 0.67 and without < 0.3


def test_no_positive_correlation_gives_zero(backend):
    out = DTAMNet(torch.eye(3), 2, nonneg=True, backend=backend).solve(-torch.ones(3))
    assert not out.x.any() and out.status == Status.SETTLED


def test_a_repeated_call_sees_a_changed_option():
    A, y = coherent(1)
    results = [DTAMNet(A, K, backend="compiled", **one)(y) for one in ({}, *OPTIONS.values())]
    assert len({tuple(x.flatten().tolist()) for x in results}) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": -1}, "ridge must be a number in"),
        ({"ridge": float("nan")}, "ridge must be a number in"),
        ({"temperature": 0}, r"temperature must be a number in \(0, inf\)"),
        ({"nonneg": "no"}, "nonneg must be True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        DTAMNet(torch.eye(3), 1, **options)


def test_nonneg_refuses_complex_data():
    with pytest.raises(ValueError, match=r"needs real data, but A is .*complex64"):
        DTAMNet(torch.eye(3) * 1j, 1, nonneg=True)
    with pytest.raises(ValueError, match="needs real data"):
        DTAMNet(torch.eye(3), 1, nonneg=True)(torch.ones(3) * 1j)
