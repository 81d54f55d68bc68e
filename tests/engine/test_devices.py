from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from dtam_torch import DTAMLayer, DTAMNet
from dtam_torch.engine import plan
from dtam_torch.operators import Dense, Diagonal
from dtam_torch.scores import ConvScore
from tests.devices import LikeMPS
from tests.problems import gaussian

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def awkward_problem(dtype=torch.float64):
    """Reaches the QP, the refinement and the fit of dependent columns."""
    A, x, y = gaussian(20, 64, 4, batch=12, noise=0.1, dtype=dtype)
    A[:, 1] = A[:, 0]
    y[0], y[1] = A[:, 0], A @ x[1]
    return A, y


def solve_and_differentiate(A, y, call, **options):
    A, y = A.detach().requires_grad_(), y.detach().requires_grad_()
    out = DTAMNet(A, 4, gamma=0.8, depth=6, **options).solve(y, **call)
    return out.x, *torch.autograd.grad(out.x.abs().square().sum(), [A, y])


class NoMetaTensors(TorchDispatchMode):
    """Some operations accept a stray meta tensor silently, so look at every result."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not getattr(result, "is_meta", False), f"{function} ignored the input's device"
        return result


@pytest.mark.parametrize("route", ["reference", "torch", "compiled", "matrix-free"])
@pytest.mark.parametrize("full_call", [False, True])
def test_no_tensor_is_made_on_the_default_device(monkeypatch, route, full_call):
    A, y = awkward_problem()
    call = {"mask": y != y[2, 3], "x0": y @ A, "tol": [0.01] * 12, "history": True}
    call = call if full_call else {}
    if route == "matrix-free":
        monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    options = {"backend": route.replace("matrix-free", "torch"), "min_change": 1e-6}
    expected = solve_and_differentiate(A, y, call, **options)
    with torch.device("meta"), NoMetaTensors():
        actual = solve_and_differentiate(A, y, call, **options)
    assert_close(actual, expected)


def test_complex_data_where_only_real_matrices_are_factorised():
    A, _, y = gaussian(40, 64, 8, batch=5, noise=0.1, dtype=torch.complex64)
    net = DTAMNet(A, 8, gamma=0.2, depth=8, learnable=True, backend="torch")

    def step():
        x = net(y.requires_grad_())
        return x, torch.autograd.grad(x.abs().sum(), [y, net.layers[0].gamma_logit])

    expected = step()
    with LikeMPS():
        assert_close(step(), expected, rtol=1e-3, atol=1e-4)


def test_a_device_that_cannot_gather_complex_numbers_is_named():
    class NoComplexGather(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket is torch.ops.aten.gather and args[0].is_complex():
                raise RuntimeError("gather(): Yet not supported for complex")
            return function(*args, **(kwargs or {}))

    with NoComplexGather(), pytest.raises(ValueError, match="cannot gather complex numbers on"):
        DTAMNet(torch.eye(3) + 0j, 1, backend="torch")(torch.ones(3))


def replica_of(module):
    """What `nn.DataParallel` runs: torch's own `replicate`, with one node's copies for a GPU's."""

    def copies(tensors, devices, detach=False):
        flat = torch.cat([tensor.flatten() for tensor in tensors] or [torch.zeros(0)])
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [[part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]]

    replicate = nn.parallel.replicate
    with mock.patch.dict(replicate.__globals__, _broadcast_coalesced_reshape=copies):
        return replicate(module, [0])[0]


class Shrinking(DTAMLayer):
    def __init__(self):
        super().__init__(0.6, learnable=True)
        self.gain = nn.Parameter(torch.tensor(0.9))

    def project(self, problem, state, support):
        fitted = super().project(problem, state, support)
        return replace(fitted, x=self.gain * fitted.x)


@pytest.mark.parametrize("kind", ["plain", "score", "operator", "own layer"])
def test_a_data_parallel_replica_trains_its_original(kind):
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1)
    if kind == "operator":
        A = Diagonal(nn.Parameter(torch.ones(20, dtype=A.dtype))) @ Dense(A)
    score = ConvScore(2) if kind == "score" else None
    net = DTAMNet(A, 6, depth=3, gamma=0.6, learnable=True, early_stop=False, score=score)
    if kind == "own layer":
        net.layers[2] = Shrinking()
    parameters = list(net.double().parameters())
    expected, found = (
        torch.autograd.grad((module(y) - x).square().sum(), parameters, materialize_grads=True)
        for module in (net, replica_of(net))
    )
    assert expected[0].any()
    assert_close(found, expected)


def test_a_and_y_on_different_devices_is_explained():
    with pytest.raises(ValueError, match="A is on meta but y is on cpu"):
        DTAMNet(torch.eye(3), 1).to("meta")(torch.ones(3))


@needs_cuda
@pytest.mark.parametrize("backend", ["auto", "torch", "reference"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_cuda_agrees_with_the_cpu(backend, dtype):
    A, _, y = gaussian(20, 64, 4, batch=12, noise=0.1, dtype=dtype)
    on_gpu = solve_and_differentiate(A.cuda(), y.cuda(), {}, backend=backend)
    assert all(tensor.is_cuda for tensor in on_gpu)
    assert_close(on_gpu, solve_and_differentiate(A, y, {}, backend="torch"), check_device=False)


@needs_cuda
def test_cuda_fits_dependent_columns_in_float32():
    A, y = awkward_problem(torch.float32)
    x = DTAMNet(A, 4, gamma=0.8).cuda()(y.numpy())
    assert x.isfinite().all()
    assert_close(A @ x[0].cpu(), y[0])
