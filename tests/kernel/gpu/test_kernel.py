"""The Triton kernel against the paper's transcription and the layers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet, Status
from dtam_torch.engine import plan
from dtam_torch.kernel.gpu.variants import Variant
from tests import paper
from tests.problems import gaussian


def on_kernel(A, y, k, device, call=None, layers=None, **options):
    """The result of the kernel, and that of the layers on the CPU, as dictionaries."""
    results = []
    for backend, place in (("triton", device), ("torch", "cpu")):
        net = DTAMNet(A, k, backend=backend, **options)
        for index, layer in (layers or {}).items():
            net.layers[index] = layer
        with torch.no_grad():
            results.append(vars(net.to(place).solve(y.to(place), **call or {})))
    return results


def assert_same(found, expected, **tolerances):
    found, expected = (
        {name: vars(one) if name == "history" and one else one for name, one in result.items()}
        for result in (found, expected)
    )
    assert_close(found, expected, check_device=False, equal_nan=True, **tolerances)


def coherent(m, n, batch):
    """Neighbouring columns have a correlation of 0.9."""
    A, x, noise = gaussian(m, n, 5, batch=batch, noise=1)
    for column in range(1, n):
        A[:, column] = 0.9 * A[:, column - 1] + 0.19**0.5 * A[:, column]
    A /= A.norm(dim=0)
    return A, x @ A.T + 0.05 * noise


PROBLEMS = {
    "exact": (lambda: gaussian(30, 70, 6, batch=8)[::2], {"gamma": 0.3, "depth": 5}),
    "noisy": (lambda: gaussian(30, 70, 6, batch=8, noise=0.3)[::2], {"gamma": 0.6, "depth": 4}),
    "coherent": (lambda: coherent(30, 70, 8), {"gamma": 0.5, "beta": 0.7, "depth": 3}),
    "nonneg": (lambda: gaussian(20, 70, 9, batch=8)[::2], {"nonneg": True, "depth": 3}),
    "ridge": (lambda: coherent(30, 40, 8), {"ridge": 0.5, "gamma": 1.0, "depth": 3}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_iterates_are_those_of_the_transcription(name, device, deferred):
    (A, y), options = PROBLEMS[name][0](), PROBLEMS[name][1]
    literal, runs = {key: options[key] for key in options.keys() - {"ridge"}}, []
    for row in y.numpy():
        matrix, row = paper.augmented(A.numpy(), row, options.get("ridge", 0))
        norms = np.linalg.norm(matrix, axis=0)
        iterates, qp_count = paper.dtam(matrix / norms, row, 6, **literal)
        runs.append((iterates / norms, qp_count))
    assert sum(qp_count for _, qp_count in runs) > 0
    expected = np.stack([iterates for iterates, _ in runs], axis=1)
    dtype = torch.float64 if name == "noisy" else torch.float32
    net = DTAMNet(A.to(device, dtype), 6, early_stop=False, backend="triton", **options)
    out = net.solve(y.to(device, dtype), history=True)
    allowed = 1e-10 if dtype == torch.float64 else 1e-4
    np.testing.assert_allclose(out.history.x.cpu(), expected, rtol=0, atol=allowed)
    np.testing.assert_allclose(out.x.cpu(), expected[-1], rtol=0, atol=allowed)
    assert not deferred


def test_it_stops_as_the_layers_do(device, deferred):
    A, x, y = gaussian(40, 50, 3, batch=24, noise=0.2, dtype=torch.float32)
    y[:4], y[4], y[5:12] = x[:4] @ A.T, 0, torch.randn(7, 40, generator=torch.manual_seed(0))
    y[3] = 2 * A[:, 7]
    tol = torch.zeros(24).index_fill(0, torch.arange(18, 24), 0.8)
    call = {"tol": tol, "history": True}
    found, expected = on_kernel(A * torch.logspace(-3, 3, 50), y, 3, device, call, depth=9)
    assert_same(found, expected, rtol=1e-4, atol=1e-4)
    assert {*found["status"].tolist()} == {Status.CONVERGED, Status.SETTLED, Status.MAX_DEPTH}
    assert not deferred


def test_each_layer_has_its_own_numbers_and_the_best_iterate_is_returned(device, deferred):
    A, _, y = gaussian(16, 60, 8, batch=32, noise=0.5, dtype=torch.float32)
    layers = {0: DTAMLayer(0.3, 0.0), 2: DTAMLayer(0.95, 0.8, learnable=True)}
    options = {"depth": 4, "gamma": 1, "beta": 0.9, "min_change": 0.3}
    found, expected = on_kernel(A, y, 4, device, {"history": True}, layers, **options)
    assert_same(found, expected, rtol=1e-4, atol=1e-4)
    assert (found["residual_norm"] < 0.99 * found["history"].residual_norm[-1]).any()
    assert (found["status"] == Status.SETTLED).any() and not deferred


def test_degenerate_problems(device, deferred):
    A, _, y = gaussian(12, 10, 3, batch=8, noise=0.1, dtype=torch.float32)
    A = torch.cat([A, A[:, :2], 0 * A[:, :1], torch.eye(12)[:, :3]], dim=1)
    y[0], y[1, 0], y[2], y[3] = 0, torch.nan, 1e-30 * A[:, 5], 1e30 * y[3]
    y[4], y[5] = A[:, 0] + A[:, 4], A[:, -3:].sum(-1)  # A repeated column, and a tie.
    with pytest.warns(RuntimeWarning, match="1 of 8 samples of y hold NaN"):
        found, expected = on_kernel(A, y, 4, device, {"sparse": True}, depth=2, gamma=0.7)
    assert 0 < sum(deferred) < 6
    assert (found["indices"].diff() > 0).all()
    scale = y.abs().amax(-1, keepdim=True).nan_to_num(1).clamp(min=1e-35)
    for out in (found, expected):
        values = out.pop("values").cpu() / scale
        out["fit"] = torch.zeros(8, 16).scatter(-1, out.pop("indices").cpu(), values) @ A.T
        out["residual_norm"] = out["residual_norm"].cpu() / scale[:, 0]
    assert_same(found, expected, rtol=1e-4, atol=1e-4)


def test_nearly_dependent_columns_get_the_fit_of_the_cpu(device, deferred):
    A, _, y = gaussian(12, 4, 3, batch=3, noise=0.1, dtype=torch.float32)
    A[:, 1] = A[:, 0] + 1e-3 * A[:, 1]
    found, expected = on_kernel(A, y, 4, device, {"history": True}, depth=1, gamma=1)
    assert deferred == [3]
    assert_same(found, expected)


def test_rows_wider_than_a_tile_in_chunks_of_several_programs(device, deferred, monkeypatch):
    A, _, y = gaussian(40, 70, 9, batch=6, noise=0.1, dtype=torch.float32)
    choose = Variant.of

    def small(*arguments):
        ranking, fitting = (one._replace(samples=2, length=32) for one in choose(*arguments))
        return Variant(ranking, fitting._replace(stride=8, rows=4))

    monkeypatch.setattr(Variant, "of", small)
    for name in ("CPU_CHUNK_BYTES", "ACCELERATOR_CHUNK_BYTES"):
        monkeypatch.setattr(plan, name, 12_000)
    assert_same(*on_kernel(A, y, 9, device, depth=2, gamma=0.3), rtol=1e-4, atol=1e-4)
    assert not deferred


@pytest.mark.parametrize("with_gram", [False, True])
def test_gradients_from_half_precision_in_any_layout(with_gram, device, monkeypatch):
    A, _, y = gaussian(20, 33, 3, batch=4, noise=0.1, dtype=torch.float16)
    planned = plan.Plan.of
    monkeypatch.setattr(
        plan.Plan, "of", lambda *a, **k: replace(planned(*a, **k), with_gram=with_gram)
    )
    results = []
    for backend, place in (("triton", device), ("torch", "cpu")):
        inputs = [one.T.contiguous().to(place).requires_grad_() for one in (A, y)]
        x = DTAMNet(inputs[0].T, 3, depth=2, gamma=0.5, backend=backend)(inputs[1].T)
        results.append((x, *torch.autograd.grad(x.square().sum(), inputs)))
    assert_close(*results, check_device=False)


def test_a_matrix_that_is_no_longer_finite_is_refused(device):
    A, _, y = gaussian(10, 20, 2, dtype=torch.float32)
    net = DTAMNet(A, 2, depth=1, backend="triton").to(device)
    net.A[3, 4] = torch.inf
    with pytest.raises(ValueError, match=r"A\[3, 4\] is inf"):
        net(y.to(device))
