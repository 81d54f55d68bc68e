"""A stack of matrices, each of which a group of samples shares."""

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, Status, baselines
from dtam_torch.engine import plan
from dtam_torch.scores import ConvScore

M, N, K = 10, 16, 3
# The leading axes of A, and of y.
SHAPES = [((3, 1), (3, 4)), ((3,), (4, 3)), ((2, 1, 2), (3, 1)), ((1,), (4,))]


def problem(stack, samples):
    generator = torch.Generator().manual_seed(0)
    shapes = (*stack, M, N), (*samples, M)
    return (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes)


@pytest.fixture
def both_ways(monkeypatch):
    """Asserts that a call gives the same by groups as with a copy of A for each sample."""

    def compare(call):
        copied = call()
        monkeypatch.setattr("dtam_torch.engine.groups.FEWEST_ENTRIES", 0)
        assert_close(call(), copied, equal_nan=True)

    return compare


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("shapes", SHAPES, ids=str)
def test_results_and_gradients(both_ways, backend, shapes):
    A, y = (tensor.requires_grad_() for tensor in problem(*shapes))
    given = {
        "mask": y.detach() > -1.5,
        "tol": y.detach()[..., 0].abs(),
        "x0": A.detach()[..., 0, :],
    }
    net = DTAMNet(A, K, backend=backend)

    def call():
        out, sparse = net.solve(y, history=True, **given), net.solve(y, sparse=True)
        gradients = torch.autograd.grad(out.x.square().sum() + sparse.values.sum(), (A, y))
        return vars(out) | {"history": vars(out.history)}, vars(sparse), gradients

    both_ways(call)


@pytest.mark.parametrize("shapes", SHAPES[:2], ids=str)
def test_unroll_and_training(both_ways, shapes):
    A, y = problem(*shapes)
    net = DTAMNet(A, K, depth=3, gamma=0.5, learnable=True, score=ConvScore(2), backend="torch")

    def call():
        states = [(state.x, state.residual, state.logits) for state in net.double().unroll(y)]
        loss = states[-1][0].square().sum() + net(y).square().sum()
        return states, torch.autograd.grad(loss, net.layers[0].gamma_logit)

    both_ways(call)


def test_a_baseline(both_ways):
    A, y = problem(*SHAPES[1])
    both_ways(lambda: baselines.OMP(A, K)(y))


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_bad_values_are_named_by_their_place_in_the_whole_call(backend, monkeypatch):
    monkeypatch.setattr("dtam_torch.engine.groups.FEWEST_ENTRIES", 0)
    A, y = problem((3,), (4, 3))
    net = DTAMNet(A, K, backend=backend)
    y[2, 1, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="1 of 12 samples .* sample 7"):
        assert (net.solve(y).status == Status.INVALID_INPUT).nonzero().tolist() == [[2, 1]]
    A[2, 0, 1] = torch.inf
    with pytest.raises(ValueError, match=r"A\[2, 0, 1\] is inf"):
        net(y)


def test_a_stack_of_one_matrix_can_be_called_again(monkeypatch):
    monkeypatch.setattr("dtam_torch.engine.groups.FEWEST_ENTRIES", 0)
    A, y = problem((1, 1), (4,))
    net = DTAMNet(A, K, backend="compiled")
    assert_close(net(y), net(y))


def test_large_groups_never_copy_their_matrix(monkeypatch):
    def no_copies(operator, chunk):
        assert chunk.matrix_index is None
        return operator

    monkeypatch.setattr(plan, "operator_for", no_copies)
    A, y = torch.randn(2, 1, 32, 512), torch.randn(2, 64, 32)
    assert DTAMNet(A, 2, backend="torch")(y).shape == (2, 64, 512)
