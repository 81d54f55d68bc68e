"""`net.static()` against the layers, and as one graph."""

import copy
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet, Status, means
from dtam_torch.operators import DCT, Subsample
from dtam_torch.scores import ConvScore
from tests.devices import TF32, LikeMPS
from tests.problems import gaussian, relative_error
from tests.runtimes import onnx_runtime


def case(name, dtype=torch.float64):
    """A network that never has more than `k` candidates, so that no QP tells the two apart."""
    torch.manual_seed(0)
    A, _, y = gaussian(20, 40, 3, 6, 0.05, dtype=dtype.to_complex() if name == "complex" else dtype)
    A, mask = A * torch.linspace(0.1, 10, 40), None
    options = {
        "tol": {"tol": 0.5},
        "min_change": {"min_change": 0.3},
        "last": {"early_stop": False},
        "score": {"score": ConvScore(4)},
        "mean": {"mean": means.Norm(3, theta=range(12, 0, -1)), "depth": 1, "gamma": 0.9},
        "learned": {"learnable": True},
    }.get(name, {})
    if name in ("mask", "complex"):
        mask = torch.rand(6, 20) > 0.2
        y = y.masked_fill(~mask, torch.nan)
    if name == "operator":
        A = Subsample(40, torch.randperm(40)[:20]) @ DCT(40)
    if name == "matrices":
        A, y = torch.stack([A, A.flip(1), A.roll(1, 0)]), y.view(2, 3, 20)
    net = DTAMNet(A, 12, **{"depth": 4, "gamma": 0.2, "backend": "torch"} | options)
    if name == "learned":
        net.layers[1].beta_logit.data.fill_(2)
        net.layers[2].gamma_logit.data.fill_(-4)
    return net, y, mask


OPTIONS = ["plain", "tol", "min_change", "last", "score", "mean", "learned"]


@pytest.mark.parametrize("name", [*OPTIONS, "mask", "complex", "operator", "matrices"])
def test_it_gives_the_layers_result_and_runs_on_the_meta_device(name):
    net, y, mask = case(name)
    fixed = net.static()
    assert_close(vars(fixed.solve(y, mask)), vars(net.solve(y, mask=mask)))
    if name in ("score", "complex"):
        blind = fixed.to("meta").solve(y.to("meta"), None if mask is None else mask.to("meta"))
        assert blind.x.is_meta and blind.x.shape == (6, 40)


@pytest.mark.parametrize(
    ("m", "k", "gamma", "depth"), [(40, 10, 0.1, 14), (40, 12, 0.5, 7), (16, 4, 0.1, 10)]
)
def test_the_recovery_rate_near_the_transition(m, k, gamma, depth):
    A, x, y = gaussian(m, 100, k, batch=500, dtype=torch.float32)
    net = DTAMNet(A, k, gamma=gamma, depth=depth, backend="torch")
    exact, fixed = ((relative_error(f(y), x) < 1e-3).float().mean() for f in (net, net.static()))
    assert 0.3 < exact < 0.97
    assert abs(fixed - exact) < 0.03


def test_it_returns_its_best_iterate_and_not_its_last():
    A, _, y = gaussian(16, 60, 8, batch=300, noise=0.5)

    def residual(depth, early_stop):
        net = DTAMNet(A, 8, depth=depth, gamma=1, beta=0.9, early_stop=early_stop)
        return (y - net.static()(y) @ A.T).norm(dim=-1)

    every = torch.stack([residual(depth, early_stop=False) for depth in range(1, 5)])
    assert (every[-1] > 1.01 * every.amin(0)).sum() > 10
    assert_close(residual(4, early_stop=True), every.amin(0))


def test_the_steps_for_onnx_give_the_same(monkeypatch):
    A, _, y = gaussian(40, 100, 12, batch=50, noise=0.05)
    fixed = DTAMNet(A, 12, gamma=0.5, depth=5).static()
    expected = fixed(y)
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    assert_close(fixed(y), expected)
    with pytest.raises(ValueError, match="ONNX has no complex"):
        fixed(y + 0j)


@pytest.mark.bulk
def test_onnx_runtime_takes_any_batch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, _, y = gaussian(12, 20, 2, batch=9, dtype=torch.float32)
    y[0], y[1, 0] = 0, torch.nan
    fixed = DTAMNet(A, 2, depth=1, gamma=1, early_stop=False).static()
    run = onnx_runtime(fixed, y[2:5])
    for batch in (y, y[-1:]):
        assert_close(run(batch), fixed(batch), equal_nan=True)


@pytest.mark.parametrize(
    ("dtype", "onnx"), [(torch.float32, False), (torch.float32, True), (torch.complex128, False)]
)
def test_dependent_columns_and_a_zero_y(dtype, onnx, monkeypatch):
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: onnx)
    A, _, y = gaussian(8, 5, 2, batch=6, dtype=dtype)
    A = torch.cat([A, A, A[:, :1] - A[:, 1:2], 0 * A[:, :1]], dim=1)
    y[0], y[1], y[2] = 0, torch.arange(8), 1e-30 * y[2]
    mask = torch.ones(6, 8, dtype=torch.bool).index_fill(0, torch.tensor(3), False)
    out = DTAMNet(A, 7, gamma=1, depth=3, early_stop=False).static().solve(y, mask)
    assert not out.x[0].any() and not out.x[3].any()
    assert (out.support.sum(-1) <= 5).all()
    for row in (1, 2, 4, 5):
        used = out.support[row]
        expected = torch.linalg.pinv(A[:, used]) @ y[row]
        assert used.sum() >= 2
        assert_close(out.x[row, used], expected, rtol=0, atol=1e-4 * y[row].abs().max())


def test_a_sample_with_nan_spoils_no_other():
    net, y, _ = case("plain")
    fixed, broken = net.static(), y.clone()
    broken[0, 0] = torch.nan
    out = fixed.solve(broken)
    assert out.status[0] == Status.INVALID_INPUT and out.x[0].isnan().all()
    assert_close(out.x[1:], fixed(y[1:]))
    assert fixed(y[:0]).shape == (0, 40)


@pytest.mark.usefixtures("matmul_precision")
@pytest.mark.parametrize("setting", [TF32, LikeMPS, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_it_converges_to_round_off_under(setting, dtype):
    A, x, y = gaussian(32, 64, 4, batch=32, dtype=dtype)
    mask = torch.arange(32) > 1 if dtype.is_complex else None
    fixed = DTAMNet(A, 4, depth=9).static()
    converged = fixed.solve(y, mask).status == Status.CONVERGED
    torch.set_float32_matmul_precision("high")
    with setting():
        out = fixed.solve(y, mask)
    assert converged.sum() > 24
    assert (out.status[converged] == Status.CONVERGED).all()
    assert_close(out.x[converged], x[converged])


def test_the_derivatives_in_y_are_the_layers():
    net, y, mask = case("mask")
    expected = torch.autograd.functional.jacobian(lambda y: net(y, mask=mask[0]), y[0])
    fixed = net.static()
    assert_close(torch.autograd.functional.jacobian(lambda y: fixed(y, mask[0]), y[0]), expected)
    assert_close(torch.func.jacfwd(fixed)(y[0], mask[0]), expected)


def test_it_is_a_frozen_copy_that_can_be_saved():
    net, y, _ = case("score")
    fixed = net.static()
    expected = fixed(y)
    net.A.zero_()
    assert all(p.requires_grad for p in net.parameters())
    assert not any(p.requires_grad for p in fixed.parameters())
    assert len(list(fixed.parameters())) == len(list(net.parameters()))
    for twin in (fixed, copy.deepcopy(fixed), pickle.loads(pickle.dumps(fixed))):
        assert_close(twin(y), expected)


def test_its_state_dict_holds_all_that_was_learned():
    A, _, y = gaussian(40, 60, 6, batch=20, noise=0.1)
    fixed = DTAMNet(A, 6, depth=4, gamma=0.8, beta=0.1).static()
    blank = DTAMNet(torch.ones_like(A), 6, depth=4).static()
    blank.load_state_dict(fixed.state_dict())
    assert torch.equal(blank(y), fixed(y))
    with pytest.raises(RuntimeError, match="saved depth is 4, and this one is 2"):
        DTAMNet(A, 6, depth=2).static().load_state_dict(fixed.state_dict())


def test_what_the_first_release_saved_still_opens():
    saved = torch.load(Path(__file__).parents[1] / "network/saved/static_v1.pt", weights_only=False)
    net = DTAMNet(torch.ones(12, 24), 3, depth=3, gamma=0.9, beta=0.2, score=ConvScore(2))
    fixed = net.static()
    with pytest.warns(UserWarning, match="saved no β or γ"):
        fixed.load_state_dict(saved["state_dict"])
    for module in (fixed, saved["module"]):
        assert_close(module(saved["y"]), saved["x"])


def smallest(m=40):
    """Its second layer compresses: by the QP if `m` is so small that the columns are alike."""
    A, _, y = gaussian(m, 10, 2, batch=4, dtype=torch.float32)
    return DTAMNet(A, 1, depth=2).static(), y


@pytest.mark.parametrize("name", ["qp", "mask", "score"])
def test_vmap(name):
    if name == "qp":
        fixed, *arguments = smallest(3)
    else:
        net, y, mask = case(name)
        fixed, arguments = net.static(), [y] if mask is None else [y, mask]
    with warnings.catch_warnings(action="error"):  # A slow fallback warns.
        assert_close(torch.vmap(fixed)(*arguments), fixed(*arguments))


def test_the_qp_runs_on_the_meta_device():
    fixed, y = smallest(3)
    assert fixed.to("meta")(y.to("meta")).shape == (4, 10)


def test_it_compiles_to_one_graph():
    fixed, y = smallest()
    assert_close(torch.compile(fixed, fullgraph=True, backend="eager")(y), fixed(y))


@pytest.mark.bulk
def test_networks_with_other_numbers_compile_in_one_process():
    A, _, y = gaussian(40, 10, 2, batch=4, noise=0.1, dtype=torch.float32)
    for number in (0.9, 0.7):
        options = {"tol": number / 10, "min_change": number / 10, "mean": means.LogSumExp(number)}
        for more in ({}, options):
            fixed = DTAMNet(A, 2, depth=2, gamma=number, beta=number / 2, **more).static()
            assert_close(torch.compile(fixed, fullgraph=True, backend="aot_eager")(y), fixed(y))


@pytest.mark.bulk
def test_an_exported_file_needs_only_torch_and_takes_any_batch(tmp_path):
    fixed, y = smallest()
    program = torch.export.export(fixed, (y[:2],), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    torch.export.save(program, tmp_path / "net.pt2")
    torch.save((y, fixed(y)), tmp_path / "case.pt")
    script = (
        "import sys, torch; sys.modules['dtam_torch'] = None; y, x = torch.load('case.pt');"
        "torch.testing.assert_close(torch.export.load('net.pt2').module()(y), x)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_what_it_cannot_serve_is_refused():
    net, y, _ = case("plain")
    with pytest.raises(TypeError, match="tensor, not ndarray"):
        net.static()(y.numpy())
    with pytest.raises(TypeError, match=r"bool, not torch\.float64"):
        net.static()(y, torch.ones_like(y))
    with pytest.raises(ValueError, match="last axis of y"):
        net.static()(y.T)
    with pytest.raises(ValueError, match="to_dense"):
        DTAMNet(DCT(2**14), 4).static()
    hooked = DTAMLayer()
    hooked.register_forward_hook(print)
    for layer in (hooked, type("Own", (DTAMLayer,), {})(), nn.Identity()):
        net.layers[1] = layer
        with pytest.raises(ValueError, match="cannot run a subclass"):
            net.static()
