"""Every way that torch has of taking a derivative, on every route."""

from dataclasses import replace

import pytest
import torch
from torch import func, nn
from torch.autograd import functional, gradcheck, gradgradcheck
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Dense, Diagonal, Subsample
from tests.problems import gaussian


class Scaling(DTAMLayer):
    def __init__(self, gamma):
        super().__init__(gamma)
        self.gain = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def project(self, problem, state, support):
        fitted = super().project(problem, state, support)
        return replace(fitted, x=self.gain * fitted.x)


def network(A, changed=False, gamma=0.1, **options):
    net = DTAMNet(A, 3, depth=2, gamma=gamma, early_stop=False, backend="torch", **options)
    if changed:
        net.layers = nn.ModuleList([Scaling(gamma), Scaling(gamma)])
    return net


def problem(batch=2):
    A, _, y = gaussian(5, 10, 3, batch=batch, noise=0.1)
    return A, y


@pytest.fixture(params=["whole", "chunks", "matrix-free"])
def route(request, monkeypatch):
    if request.param == "chunks":
        monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 1)
    if request.param == "matrix-free":
        monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    return request.param


def test_jvp_and_vhp_just_past_the_size_that_is_factorised():
    n, k = 2**14, 129
    generator = torch.Generator().manual_seed(0)
    A = Subsample(n, torch.randperm(n, generator=generator)[:512]) @ DCT(n)
    y, v = torch.randn(2, 512, generator=generator, dtype=torch.float64)
    assert plan.is_matrix_free(A, k)
    net = DTAMNet(A, k, depth=1)
    x, tangent = functional.jvp(net, y, v)
    support = x.nonzero()[:, 0]
    inverse = torch.linalg.pinv(A.columns(support, y.dtype))
    assert_close(tangent[support], inverse @ v)
    product = functional.vhp(lambda y: net(y).square().sum() / 2, y, v)[1]
    assert_close(product, inverse.T @ (inverse @ v))


@pytest.mark.parametrize(("changed", "dtype"), [(False, torch.complex128), (True, torch.float64)])
def test_matrix_free_second_and_forward_derivatives(monkeypatch, changed, dtype):
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    A, _, y = gaussian(7, 10, 3, noise=0.1, dtype=dtype)
    inputs = A.requires_grad_(), y.requires_grad_()

    def solve(A, y):
        return network(A, changed)(y)

    assert gradgradcheck(solve, inputs, fast_mode=True)
    assert gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("kind", ["plain", "learnable", "changed"])
def test_torch_func_in_y(route, kind):
    if (route, kind) == ("matrix-free", "learnable"):
        pytest.skip("β and γ cannot be trained there")
    A, y = problem()
    net = network(A, kind == "changed", learnable=kind == "learnable")
    jacobian = functional.jacobian(net, y)
    assert_close(func.grad(lambda y: net(y).sum())(y), jacobian.sum((0, 1)))
    assert_close(func.jacrev(net)(y), jacobian)
    assert_close(func.jacfwd(net)(y), jacobian)
    hessian = 2 * torch.einsum("abcd,abef->cdef", jacobian, jacobian)
    assert_close(func.hessian(lambda y: net(y).square().sum())(y), hessian)


@pytest.mark.parametrize("kind", ["plain", "learnable", "changed"])
def test_torch_func_grad_in_the_parameters_is_that_of_backward(route, kind):
    if (route, kind) == ("matrix-free", "learnable"):
        pytest.skip("β and γ cannot be trained there")
    A, y = problem(batch=4)
    net = network(nn.Parameter(A), kind == "changed", 0.6, learnable=kind == "learnable")
    net(y).square().sum().backward()
    values = {name: value.detach() for name, value in net.named_parameters()}
    found = func.grad(lambda p: func.functional_call(net, p, y).square().sum())(values)
    for name, value in net.named_parameters():
        assert_close(found[name], torch.zeros_like(value) if value.grad is None else value.grad)
    if kind == "changed" and route != "matrix-free":
        assert found["layers.0.gain"] != 0


def test_functional_call_differentiates_the_operator_that_it_was_given(route):
    A, y = problem()
    gains = torch.linspace(1, 3, 5, dtype=A.dtype).requires_grad_()
    net = network(Diagonal(nn.Parameter(torch.ones_like(gains))) @ Dense(A))
    ((name, _),) = net.named_parameters()
    found = torch.autograd.grad(func.functional_call(net, {name: gains}, y).square().sum(), gains)
    expected = torch.autograd.grad(network(gains[:, None] * A)(y).square().sum(), gains)
    assert_close(found, expected)


def test_forward_mode_in_a_changed_layer_gives_the_true_derivative():
    A, y = problem()
    net = network(A, changed=True)
    gain = net.layers[1].gain.detach()
    x, tangent = func.jvp(
        lambda gain: func.functional_call(net, {"layers.1.gain": gain}, y), (gain,), (gain,)
    )
    assert_close(tangent, x)


def test_forward_mode_in_gamma_is_refused():
    A, y = problem()
    net = network(A, learnable=True)
    with pytest.raises(ValueError, match="reverse mode"):
        func.jacfwd(lambda g: func.functional_call(net, {"layers.0.gamma_logit": g}, y))(
            torch.tensor(0.0)
        )
