"""DTAMNet behaves like any other module."""

import copy
import pickle
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.nn.utils import prune
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet, means
from dtam_torch.operators import Dense
from tests.problems import gaussian


def test_copies_solve_alike(backend):
    A, _, y = gaussian(20, 40, 5, batch=2, noise=0.1)
    net = DTAMNet(A, 5, mean=means.Norm(3), gamma=0.7, backend=backend)
    expected = net(y)
    for twin in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert torch.equal(twin(y), expected)


def test_nothing_is_stale_after_a_changes(backend):
    (A, _, y), (other, x, other_y) = (gaussian(20, 40, 3, batch=30, seed=seed) for seed in (0, 1))
    net = DTAMNet(torch.nn.Parameter(A.clone()), 3, backend=backend)
    optimiser = torch.optim.SGD(net.parameters(), lr=0.05)
    net(y).square().sum().backward()
    optimiser.step()
    assert not torch.equal(net.A, A)
    assert_close(net(y), DTAMNet(net.A.detach().clone(), 3, backend=backend)(y))
    net.load_state_dict({"A": other * 2})
    assert_close(net(other_y), DTAMNet(other, 3, backend=backend)(other_y) / 2)
    assert_close(net.to(torch.float32)(other_y[0].float()), x[0].float() / 2)


def test_loading_leaves_the_users_array_alone():
    A = gaussian(10, 20, 2)[0].numpy()
    before = A.copy()
    net = DTAMNet(A, 2)
    net.load_state_dict({"A": torch.ones(10, 20)})
    assert (before == A).all() and (net.A == 1).all()


def test_calls_from_several_threads(backend):
    A, _, y = gaussian(30, 60, 6, batch=24, noise=0.05)
    net = DTAMNet(A, 6, depth=9, backend=backend)
    with ThreadPoolExecutor(4) as pool:
        assert_close(torch.cat(list(pool.map(net, y.split(4)))), net(y))


def test_threads_take_turns_in_qpth_both_forward_and_backward(monkeypatch):
    """qpth's `factor_kkt` keeps its work in a global, so two threads must never be inside it."""
    from qpth.solvers.pdipm import batch

    original, inside, crowds = batch.factor_kkt, [], []

    def watched(*arguments):
        inside.append(None)
        time.sleep(0.001)
        crowds.append(len(inside))
        original(*arguments)
        inside.pop()

    def gradient(y):
        net = DTAMNet(A, 6, depth=3, gamma=0.9, learnable=True, backend="reference")
        loss = net(y).square().sum()
        in_step.wait(timeout=60)
        return torch.autograd.grad(loss, net.layers[0].gamma_logit)[0]

    monkeypatch.setattr(batch, "factor_kkt", watched)
    A, _, y = gaussian(30, 60, 6, batch=8, noise=0.05)
    in_step = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(gradient, y.split(2)))
    assert max(crowds) == 1
    in_step = threading.Barrier(1)
    assert_close(together, [gradient(part) for part in y.split(2)])


def test_the_kernels_threads_change_nothing():
    A, _, y = gaussian(64, 256, 8, batch=501, noise=0.05, dtype=torch.float32)
    net, threads, results = DTAMNet(A, 8, backend="compiled"), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(net(y))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*results)


class CountingLayer(DTAMLayer):
    calls = 0

    def forward(self, problem, state):
        self.calls += 1
        return super().forward(problem, state)


def test_auto_runs_the_layers_for_a_hook_or_a_subclass():
    A, x, y = gaussian(20, 40, 3)
    DTAMNet(A, 3, backend="compiled")(y)  # So that "auto" would choose the kernel.
    hooked, subclassed, states = DTAMNet(A, 3), DTAMNet(A, 3), []
    hooked.layers[1].register_forward_hook(lambda _, __, state: states.append(state))
    subclassed.layers[1] = CountingLayer()
    assert_close(hooked(y), x)
    assert_close(subclassed(y), x)
    assert len(states) == subclassed.layers[1].calls == 1


def test_the_kernel_follows_each_layers_own_numbers():
    A, _, y = gaussian(30, 60, 8, batch=4, noise=0.1)
    nets = [DTAMNet(A, 8, depth=4, early_stop=False, backend=b) for b in ("torch", "compiled")]
    for net in nets:
        net.layers[0], net.layers[2] = DTAMLayer(0.9), DTAMLayer(0.5, 0.1, learnable=True)
    with torch.no_grad():
        assert_close(nets[0](y), nets[1](y))


def test_compiled_says_what_it_cannot_serve():
    A, _, y = gaussian(10, 20, 2)
    with pytest.raises(ValueError, match="runs on the CPU"):
        DTAMNet(A.to("meta"), 2, backend="compiled")(y.to("meta"))
    with pytest.raises(ValueError, match="cannot train"):
        DTAMNet(A, 2, backend="compiled", learnable=True)(y)


@pytest.mark.parametrize("saved", [{"k": 10}, {"ridge": 0.5}, {"nonneg": True}], ids=str)
def test_a_state_dict_of_other_settings_warns(saved, tmp_path):
    def model(**settings):
        return torch.nn.Sequential(DTAMNet(torch.eye(12), **{"k": 5} | settings))

    torch.save(model(**saved).state_dict(), tmp_path / "weights.pt")
    state = torch.load(tmp_path / "weights.pt", weights_only=True)
    ((name, value),) = saved.items()
    with pytest.warns(UserWarning, match=f"saved with {name}={value}"):
        model().load_state_dict(state)
    with warnings.catch_warnings(action="error"):
        model(**saved).load_state_dict(state)
        model().load_state_dict(dict(state))


@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
@pytest.mark.parametrize("call", ["forward", "solve", "unroll", "static"])
@pytest.mark.parametrize("inside_an_operator", [False, True])
@pytest.mark.parametrize("hook", [torch.nn.utils.weight_norm, prune.identity])
def test_a_matrix_that_a_hook_computes_is_never_stale(call, inside_an_operator, hook):
    A, x, y = gaussian(20, 40, 2)
    weight = torch.nn.Parameter(A)
    net = DTAMNet(Dense(weight) if inside_an_operator else weight, 2, depth=3, early_stop=False)
    hook(*((net.A, "matrix") if inside_an_operator else (net, "A")))
    with torch.no_grad():
        for parameter in net.parameters():
            parameter.mul_(2)
    calls = {
        "forward": net,
        "solve": lambda y: net.solve(y).x,
        "unroll": lambda y: list(net.unroll(y))[-1].x,
        "static": lambda y: net.static()(y),
    }
    assert_close(calls[call](y), x / 2)
