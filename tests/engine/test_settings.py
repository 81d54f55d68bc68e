"""Solving under torch's global settings, beside its compiler, and on a limited device."""

import threading
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, Status, means
from dtam_torch.baselines import OMP, SP, StOMP
from dtam_torch.core.batch import make_batch
from dtam_torch.core.precision import full_precision
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Diagonal, Subsample, as_operator
from dtam_torch.scores import ConvScore
from tests.devices import TF32, LikeMPS, missing_on_mps
from tests.problems import gaussian

backends = torch.backends
SWITCHES = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "cuda": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "global": lambda: setattr(backends, "fp32_precision", "tf32"),
}


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return overall, backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision


@pytest.mark.usefixtures("matmul_precision")
@pytest.mark.parametrize("switch", SWITCHES)
def test_tf32_changes_no_result_and_stays_switched_on(switch):
    A, _, y = gaussian(32, 64, 4, batch=16, dtype=torch.float32)
    net = DTAMNet(A, 4, depth=8, backend="torch")
    expected, exact, last = net.solve(y), y @ A, list(net.unroll(y))[-1].x
    SWITCHES[switch]()
    before = settings()
    with TF32():
        assert (y @ A - exact).abs().max() > 1e-4
        found = net.solve(y)
        assert_close(list(net.unroll(y))[-1].x, last)
    assert (expected.status == Status.CONVERGED).sum() > 8
    assert_close((found.x, found.status), (expected.x, expected.status))
    assert settings() == before


@pytest.mark.usefixtures("matmul_precision")
def test_the_setting_returns_when_the_last_thread_leaves_even_by_an_error():
    torch.set_float32_matmul_precision("high")
    inside, leave = threading.Event(), threading.Event()

    def fail_later():
        with full_precision():
            inside.set()
            leave.wait(60)
            raise KeyError

    with ThreadPoolExecutor() as pool:
        with full_precision():
            other = pool.submit(fail_later)
            inside.wait(60)
        during = torch.get_float32_matmul_precision()
        leave.set()
    assert isinstance(other.exception(), KeyError)
    assert (during, torch.get_float32_matmul_precision()) == ("highest", "high")


@pytest.mark.usefixtures("matmul_precision")
@pytest.mark.parametrize(
    ("before", "during"), [("high", "medium"), ("high", "highest"), ("highest", "high")]
)
def test_a_setting_made_during_a_solve_is_kept(before, during):
    torch.set_float32_matmul_precision(before)
    with full_precision(), ThreadPoolExecutor() as pool:
        pool.submit(torch.set_float32_matmul_precision, during).result()
    assert torch.get_float32_matmul_precision() == during


@pytest.mark.parametrize("own_switch", [False, True])
def test_a_score_runs_without_the_tf32_of_cudnn(own_switch):
    conv, seen, score = backends.cudnn.conv, [], ConvScore(2)
    if own_switch:
        conv.fp32_precision = "tf32"  # The default, but no longer inherited.
    score.register_forward_pre_hook(lambda *_: seen.append(conv.fp32_precision))
    before = backends.cudnn.fp32_precision, conv.fp32_precision
    DTAMNet(torch.eye(4), 1, depth=1, score=score)(torch.ones(4))
    assert seen == ["ieee"] and before[1] == "tf32"
    assert (backends.cudnn.fp32_precision, conv.fp32_precision) == before


def test_unroll_inside_a_compiled_function():
    A, x, y = gaussian(10, 20, 3, batch=4, noise=0.1)
    net = DTAMNet(A, 3, depth=2, gamma=0.6, learnable=True, backend="torch")

    def loss(y):
        return sum((state.x - x).square().sum() for state in net.unroll(y))

    found, expected = (
        torch.autograd.grad(function(y), net.layers[0].gamma_logit)
        for function in (torch.compile(loss, backend="aot_eager"), loss)
    )
    assert expected[0] != 0
    assert_close(found, expected)


def test_a_call_while_another_thread_compiles():
    A, _, y = gaussian(10, 20, 2)
    net, found = DTAMNet(A, 2, backend="torch"), []

    def compiler(graph, inputs):
        with ThreadPoolExecutor() as pool:
            found.append(pool.submit(net, y).result())
        return graph

    torch.compile(lambda t: t + 1, backend=compiler)(y)
    assert_close(found, [net(y)])


@pytest.mark.parametrize(
    "capture",
    [
        lambda net, y: torch.export.export(net, (y,)),
        lambda net, y: torch.export.export(net, (y,), strict=True),
        lambda net, y: torch.compile(net, fullgraph=True, backend="eager")(y),
        torch.jit.trace,
    ],
)
def test_capturing_a_score_points_to_the_static_form(capture, monkeypatch):
    # In torch 2.9 an export that fails leaves a hook on every module, which breaks later graphs.
    monkeypatch.setattr("torch.nn.modules.module._global_buffer_registration_hooks", OrderedDict())
    A, _, y = gaussian(10, 20, 2)
    torch.compiler.reset()
    with pytest.raises(Exception, match=r"net\.static\(\)"):
        capture(DTAMNet(A, 2, score=ConvScore(2)), y)


@pytest.mark.parametrize("route", ["dense", "operator", "matrix-free"])
def test_float32_needs_nothing_that_mps_lacks(monkeypatch, route):
    if route == "dense" and "linalg_qr" in missing_on_mps():
        pytest.skip("dependent columns need QR, which this version of torch lacks on MPS")
    A, _, y = gaussian(20, 64, 4, batch=6, noise=0.1, dtype=torch.float32)
    A[:, 1] = y[0] = A[:, 0]
    if route != "dense":
        A = Subsample(64, torch.arange(20) * 3) @ DCT(64)
    if route == "matrix-free":
        monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    net = DTAMNet(A, 4, gamma=0.6, depth=2, learnable=route == "dense", backend="torch")

    def run(mask):
        x = net(y.requires_grad_(), mask=mask)
        return x, torch.autograd.grad(x.square().sum(), [y, *net.parameters()], allow_unused=True)

    for mask in (y > -0.5 if route == "operator" else None, torch.zeros(20, dtype=torch.bool)):
        with LikeMPS():
            found = run(mask)
        assert_close(found, run(mask))


@pytest.mark.parametrize("solver", [OMP, SP, StOMP])
def test_baselines_need_nothing_that_mps_lacks(solver):
    A, _, y = gaussian(20, 64, 3, batch=4, dtype=torch.float32)
    with LikeMPS():
        found = solver(A, 3)(y)
    assert_close(found, solver(A, 3)(y))


@pytest.mark.parametrize(
    "mean", [means.LogSumExp(0.002), means.LogSumExp(0.05), means.Norm(), means.Delta11()], ids=repr
)
def test_means_without_float64(mean):
    z = torch.tensor([0.8, 0.5, 0.3, 0.1, 0.0])
    with LikeMPS():
        found = mean.partial_means(z)
    assert_close(found, means.GeneralizedMean.partial_means(mean, z))


def test_an_operator_out_of_range_is_refused_without_float64():
    net = DTAMNet(Diagonal(torch.full((8,), 1e-25)), 1, backend="torch")
    y = torch.eye(8)[0] * 1e-25
    assert_close(net(y), torch.eye(8)[0])
    with LikeMPS(), pytest.raises(ValueError, match="no float64"):
        net(y)


@pytest.mark.parametrize(
    "A", [scipy.sparse.csr_array(np.eye(3, 8, dtype="float32")), Subsample(8, [0, 2, 5]) @ DCT(8)]
)
def test_an_operator_without_weights_follows_y_to_its_device(A):
    batch = make_batch(as_operator(A), torch.ones(2, 3, device="meta"), [True] * 3, None, None)
    assert batch.y.is_meta and batch.mask.is_meta and batch.tol.is_meta
