import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, Status
from tests import paper
from tests.problems import gaussian, relative_error


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_noiseless_problem_is_solved_to_round_off(backend, dtype):
    A, x, y = gaussian(60, 120, 10, batch=6, dtype=dtype)
    out = DTAMNet(A, 10, backend=backend).solve(y)
    assert relative_error(out.x, x).max() < 10 * torch.finfo(dtype).eps
    assert (out.status == Status.CONVERGED).all() and torch.equal(out.support, x != 0)
    assert len(out.iterations.unique()) > 1


def test_standing_still_while_the_memory_decays_is_not_convergence(backend):
    A, x, _ = gaussian(60, 120, 6)
    x[0, x[0].nonzero()[0]] = 1e-9
    out = DTAMNet(A, 6, backend=backend).solve(x[0] @ A.T, history=True)
    assert (out.history.x[1:] - out.history.x[:-1]).abs().amax(-1).lt(1e-13).sum() > 10
    assert_close(out.x, x[0], rtol=1e-5, atol=0)


def test_a_noisy_problem_settles_on_its_best_iterate(backend):
    A, _, y = gaussian(40, 100, 14, batch=8, noise=0.2)
    out = DTAMNet(A, 14, gamma=0.8, beta=0.8, backend=backend).solve(y, history=True)
    assert (out.status == Status.SETTLED).all() and (out.iterations < 50).all()
    assert_close(out.residual_norm, (y - out.x @ A.T).norm(dim=-1))
    assert_close(out.residual_norm, out.history.residual_norm.amin(0))
    # A large step with a long memory makes some sample end above its best.
    assert (out.residual_norm < 0.99 * out.history.residual_norm[-1]).any()


@pytest.mark.parametrize("options", [{}, {"tol": 0.8}, {"min_change": 0.05}, {"depth": 5}])
def test_the_kernel_stops_where_the_layers_do(options):
    A, _, y = gaussian(40, 100, 12, batch=40, noise=0.1)
    A = A * torch.linspace(1, 3, 100)
    layers, kernel = (
        DTAMNet(A, 12, backend=backend, **options).solve(y, history=True)
        for backend in ("torch", "compiled")
    )
    for field in ("x", "support", "residual_norm", "iterations", "status"):
        assert_close(getattr(kernel, field), getattr(layers, field))
    assert_close(vars(kernel.history), vars(layers.history))


def test_tol_is_an_absolute_norm_and_stops_at_the_first_iterate_within_it(backend):
    A, _, y = gaussian(40, 100, 10, batch=3, noise=0.01)
    y, tol = 100 * y, torch.tensor([150.0, 30.0, 1e6])
    out = DTAMNet(A, 10, backend=backend).solve(y, tol=tol)
    assert (out.status == Status.CONVERGED).all()
    for row in range(2):
        iterates, _ = paper.dtam(A.numpy(), y[row].numpy(), 10, 20)
        first = np.argmax(
            np.linalg.norm(y[row].numpy() - iterates @ A.numpy().T, axis=1) <= float(tol[row])
        )
        assert out.iterations[row] == first + 1
        np.testing.assert_allclose(out.x[row], iterates[first], atol=1e-9)
    assert out.iterations[2] == 0 and not out.x[2].any()


def test_min_change_is_the_papers_rule(backend):
    A, _, y = gaussian(60, 120, 16, noise=0.05)
    iterates, _ = paper.dtam(A.numpy(), y[0].numpy(), 16, 20, beta=0)
    change = np.linalg.norm(np.diff(iterates, axis=0), axis=1) / np.linalg.norm(
        iterates[1:], axis=1
    )
    out = DTAMNet(A, 16, beta=0, min_change=0.15, backend=backend).solve(y[0])
    assert out.status == Status.SETTLED and out.iterations == np.argmax(change <= 0.15) + 2


def test_running_out_of_depth_is_reported(backend):
    A, _, y = gaussian(40, 100, 10, batch=2)
    out = DTAMNet(A, 10, depth=2, backend=backend).solve(y)
    assert (out.status == Status.MAX_DEPTH).all() and (out.iterations == 2).all()


def test_a_warm_start(backend):
    A, x, y = gaussian(40, 100, 10, batch=3)
    A, x = A * torch.logspace(-2, 2, 100), x / torch.logspace(-2, 2, 100)
    net = DTAMNet(A, 10, backend=backend)
    solved = net.solve(y, x0=1.1 * x + 1e-9)
    assert not solved.iterations.any()
    assert_close(solved.x, x)
    nearly = net.solve(y, x0=x.scatter(-1, x.abs().argmax(-1, keepdim=True), 0))
    assert_close(nearly.x, x)
    assert nearly.iterations.sum() < net.solve(y).iterations.sum() / 2


def test_a_history_holds_each_sample_where_it_stopped(backend):
    A, x, y = gaussian(40, 100, 8, batch=6)
    net = DTAMNet(A, 8, backend=backend)
    out = net.solve(y.view(2, 3, 40), history=True)
    assert out.history.x.shape == (out.iterations.max(), 2, 3, 100)
    assert_close(out.history.x[-1], x.view(2, 3, 100))
    assert_close(out.history.residual_norm, (y.view(2, 3, 40) - out.history.x @ A.T).norm(dim=-1))
    assert net.solve(y).history is None
