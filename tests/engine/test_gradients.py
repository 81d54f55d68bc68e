from pathlib import Path

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from dtam_torch import DTAMNet
from dtam_torch.engine import plan
from dtam_torch.numerics import implicit
from dtam_torch.operators import Dense
from tests.problems import gaussian


def problem(dtype=torch.float64, batch=2):
    A, _, y = gaussian(7, 10, 3, batch=batch, noise=0.1, dtype=dtype)
    return (A * torch.linspace(0.5, 2, 10)).requires_grad_(), y.requires_grad_()


def solver(backend, ridge=0.0, nonneg=False, **call):
    options = {"depth": 5, "gamma": 0.6, "ridge": ridge, "nonneg": nonneg, "backend": backend}
    return lambda A, y: DTAMNet(A, 3, **options)(y, **call)


def check_gradients(backend, inputs, fast_mode=True, **call):
    """Finite differences take many solves, so the kernel does them, and the others must agree."""
    if backend == "compiled":
        assert gradcheck(solver(backend, **call), inputs, fast_mode=fast_mode)
        return

    def jacobian(name):
        x = solver(name, **call)(*inputs)
        parts = (torch.view_as_real(x) if x.is_complex() else x).flatten()
        return [torch.autograd.grad(part, inputs, retain_graph=True) for part in parts]

    assert_close(jacobian(backend), jacobian("compiled"))


def test_gradcheck_in_y_and_a(backend):
    check_gradients(backend, problem(), fast_mode=False)


@pytest.mark.parametrize("dtype", ["torch.float64", "torch.complex128"])
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_the_default_gradients_are_those_of_version_0_2(backend, dtype):
    saved = torch.load(Path(__file__).parent / "saved" / "gradients_v1.pt")[dtype]
    A, y = torch.nn.Parameter(saved["A"]), saved["y"].requires_grad_()
    net = DTAMNet(A, 4, depth=4, gamma=0.6, learnable=True, backend=backend)
    loss = (net(y) - saved["x"]).abs().square().sum()
    in_y, in_A, *rest = torch.autograd.grad(loss, [y, *net.parameters()], materialize_grads=True)
    assert_close(
        (in_y, in_A, torch.stack(rest)), (saved["in_y"], saved["in_A"], saved["in_layers"])
    )


def test_gradcheck_under_nonneg(backend):
    assert (solver(backend)(*problem()) < 0).any()
    check_gradients(backend, problem(), nonneg=True)


def test_complex_gradcheck(backend):
    check_gradients(backend, problem(torch.complex128))


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_second_and_forward_mode_derivatives(ridge):
    assert gradgradcheck(solver("compiled", ridge), problem(), fast_mode=True)
    assert gradcheck(solver("compiled", ridge), problem(), fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float64, {}),
        (torch.float64, {"nonneg": True, "tol": torch.tensor([0.0, 1e9])}),
        (torch.complex128, {"mask": torch.tensor([1, 1, 0, 1, 1, 1, 1])}),
    ],
)
def test_gradcheck_under_a_ridge(backend, dtype, options):
    check_gradients(backend, problem(dtype), ridge=0.5, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("route", ["matrix-free", "operator", "own layer", "sparse", "QR"])
def test_every_route_gives_the_two_derivatives_of_the_ridge_fit(route, dtype, monkeypatch):
    (A, y), mask = problem(dtype), torch.tensor([1, 1, 0, 1, 1, 1, 1])
    is_operator = route in ("matrix-free", "operator")
    net = DTAMNet(Dense(A.mH).H if is_operator else A, 3, depth=2, ridge=0.5, backend="torch")
    if route == "matrix-free":
        monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    if route == "own layer":
        net.layers[0].register_forward_hook(lambda *_: None)
    if route == "QR":
        monkeypatch.setattr(implicit, "is_well_conditioned", lambda pivot: pivot < 0)
    out = net.solve(y, mask=mask, sparse=route == "sparse")
    x = y.new_zeros(2, 10).scatter(1, out.indices, out.values) if route == "sparse" else out.x
    columns = A * mask[:, None] * (x != 0)[:, None]
    penalty = 0.5 * torch.diag((A * mask[:, None]).abs().square().sum(0))
    expected = torch.linalg.solve(columns.mH @ columns + penalty, columns.mH @ y[..., None])

    def derivatives(x):
        first = torch.autograd.grad(x.real.exp().sum(), (A, y), create_graph=True)
        return x, first, torch.autograd.grad(sum(part.norm() for part in first), (A, y))

    assert_close(derivatives(x), derivatives(expected[..., 0]))


def test_gradcheck_under_a_mask(backend):
    mask = torch.tensor([[1, 1, 0, 1, 1, 1, 1], [0, 1, 1, 1, 1, 1, 1]])
    check_gradients(backend, problem(), mask=mask)


def test_gradcheck_with_a_matrix_per_sample(backend):
    A, y = problem()
    check_gradients(backend, (torch.stack([A, A.flip(1)]), y))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_matrix_free_gradcheck(monkeypatch, dtype):
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    mask = torch.tensor([1, 1, 0, 1, 1, 1, 1])
    assert gradcheck(solver("torch", mask=mask), problem(dtype), fast_mode=True)


def test_gradients_survive_chunking(monkeypatch):
    inputs = problem(batch=5)
    whole = torch.autograd.grad(solver("torch")(*inputs).square().sum(), inputs)
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 5000)
    assert_close(torch.autograd.grad(solver("torch")(*inputs).square().sum(), inputs), whole)


def test_ill_conditioned_columns_have_the_pseudo_inverse_as_jacobian(backend):
    A = torch.tensor([[1.0, 1.0], [0.0, 1e-3], [1.0, 1.0]])
    net = DTAMNet(A, 2, backend=backend)
    jacobian = torch.autograd.functional.jacobian(net, torch.tensor([1.0, 1.0, 0.5]))
    expected = torch.linalg.pinv(A.double())
    # The condition number is 2,800: QR loses that factor of float32, and Cholesky its square.
    assert (jacobian - expected).norm() < 2800 * 1.2e-7 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
def test_only_ill_conditioned_samples_go_through_qr(dtype, monkeypatch):
    A = torch.tensor([[1, 1, 0], [0, 1e-4, 0], [1, 1, 0], [0, 0, 1]], dtype=dtype)
    y = torch.tensor([[1, 0, 1, 2]] * 5 + [[1, 1, 0.5, 0]] + [[2, 0, 2, 1]] * 3, dtype=dtype)
    inputs, sizes, qr = (A.requires_grad_(), y.requires_grad_()), [], torch.linalg.qr
    monkeypatch.setattr(torch.linalg, "qr", lambda block: sizes.append(len(block)) or qr(block))
    net = DTAMNet(A, 2, backend="compiled")
    x = net(y)
    assert sizes == [1]
    alone = torch.stack([net(sample) for sample in y])
    assert_close(*(torch.autograd.grad(found.real.sum(), inputs) for found in (x, alone)))


def test_torch_func_and_torch_compile():
    A, y = (tensor.detach() for tensor in problem(batch=1))
    net = DTAMNet(A, 3)
    DTAMNet(A, 3, backend="compiled")(y)  # So that "auto" would choose the kernel.
    assert_close(torch.func.jacrev(net)(y), torch.autograd.functional.jacobian(net, y))
    assert_close(torch.compile(net, backend="eager")(y), net(y))
