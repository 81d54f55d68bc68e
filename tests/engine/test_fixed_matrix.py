import pytest
import torch
from torch.autograd import grad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from dtam_torch import DTAMNet
from tests.problems import gaussian

# These factorise across the batch, from a shared Gram matrix, and from gathered atoms.
BATCHES = [130, 40, 6]


def problem(batch, dtype=torch.float64):
    A, _, y = gaussian(12, 20, 4, batch=batch, noise=0.1, dtype=dtype)
    A = A * torch.logspace(-1, 1, 20)
    y[0], y[1] = 0, A[:, 0]  # Supports with unused slots.
    return A, y.requires_grad_()


def by_pseudo_inverse(A, x, upstream):
    return (torch.linalg.pinv(A * (x != 0)[:, None]).mH @ upstream[..., None])[..., 0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("batch", BATCHES)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_gradient_is_that_of_the_pseudo_inverse(batch, dtype, sparse):
    A, y = problem(batch, dtype)
    result = DTAMNet(A, 4, backend="torch").solve(y, sparse=sparse)
    x = y.new_zeros(batch, 20).scatter(1, result.indices, result.values) if sparse else result.x
    upstream = torch.randn_like(x)
    assert_close(grad(x, y, upstream)[0], by_pseudo_inverse(A, x, upstream))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("batch", BATCHES)
def test_under_a_ridge_it_is_that_of_the_augmented_system(batch, dtype):
    A, y = problem(batch, dtype)
    x = DTAMNet(A, 4, depth=4, ridge=0.5, backend="torch")(y)
    upstream, stacked = torch.randn_like(x), torch.cat([A, 0.5**0.5 * A.norm(dim=0).diag()])
    assert_close(grad(x, y, upstream)[0], by_pseudo_inverse(stacked, x, upstream)[:, :12])


@pytest.mark.parametrize("batch", BATCHES)
def test_second_and_batched_derivatives_equal_those_with_a_learned_matrix(batch):
    A, y = problem(batch)
    found = []
    for matrix in (A, A.clone().requires_grad_()):
        net = DTAMNet(matrix, 4, backend="torch")
        x = net(y)
        (slope,) = grad(x.pow(3).sum(), y, create_graph=True)
        upstream = torch.stack([x.detach(), torch.ones_like(x)])
        mapped = torch.vmap(lambda v, x=x: grad(x, y, v, retain_graph=True)[0])(upstream)
        whole = jacobian(lambda y, net=net: net(y).sum(0), y, vectorize=True)
        found.append((mapped, whole, *grad(slope.square().sum(), y)))
    assert_close(*found)


@pytest.mark.parametrize("batch", [100, 4])
def test_an_ill_conditioned_or_invalid_sample_harms_no_other(batch):
    A = torch.tensor([[1.0, 1.0, 0.0], [0.0, 1e-3, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    y = torch.tensor([1.0, 0.0, 1.0, 2.0]).repeat(batch, 1)
    y[0], y[1, 0] = torch.tensor([1.0, 1.0, 0.5, 0.0]), torch.nan
    with pytest.warns(RuntimeWarning, match="NaN"):
        x = DTAMNet(A, 2, backend="torch")(y.requires_grad_())
    assert x[0, :2].all()
    upstream = x.detach().sign().masked_fill(x.isnan(), torch.nan)
    expected = by_pseudo_inverse(A.double(), x, upstream.nan_to_num().double())
    error = (grad(x, y, upstream)[0] - expected).norm(dim=1)
    # The condition number is 2,800, and Cholesky would lose its square.
    assert (error <= 2800 * 1.2e-7 * expected.norm(dim=1)).all()
