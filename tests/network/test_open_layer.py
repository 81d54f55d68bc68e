"""What a user adds to the layers runs as written, and gets true gradients."""

import copy
import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet, State, means
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Dense
from tests import paper
from tests.problems import gaussian

M, N, K = 7, 10, 3


class Halving(DTAMLayer):
    def forward(self, problem, state):
        state = super().forward(problem, state)
        return replace(state, x=state.x / 2)


class Damped(DTAMLayer):
    def __init__(self, **options):
        super().__init__(**options)
        self.share = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def project(self, problem, state, support):
        fitted = super().project(problem, state, support)
        return replace(fitted, x=state.x + self.share * (fitted.x - state.x))


class Clipped(DTAMLayer):
    def remember(self, problem, state):
        return self.beta * state.memory + problem.correlate(state.residual.tanh())


class OneColumn(DTAMLayer):
    def top_q(self, problem, state, memory):
        return memory.abs().argmax(-1, keepdim=True)


class HardThreshold(DTAMLayer):
    def compress(self, problem, state, memory, proposed):
        return (state.x + memory).abs().topk(problem.k).indices


class Mixing(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(N, N, dtype=torch.float64)
        with torch.no_grad():
            self.linear.weight.mul_(0.1).add_(torch.eye(N))
            self.linear.bias.mul_(0.1)

    def forward(self, problem, state):
        return replace(state, x=self.linear(state.x))


class LearnedPower(means.GeneralizedMean, nn.Module):
    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.tensor(2.0))

    def phi(self, t):
        return (t + 1) ** self.power

    def psi_inverse(self, total):
        return total ** (1 / self.power)


def network(A, layers=None, **options):
    net = DTAMNet(A, K, **{"depth": 3, "gamma": 0.6, "early_stop": False, **options})
    if layers is not None:
        net.layers = nn.ModuleList(layers)
    return net


def hooked(register, hook):
    layers = [DTAMLayer(0.6) for _ in range(3)]
    for layer in layers:
        getattr(layer, register)(hook)
    return layers


def nudge(state):
    return replace(state, x=state.x + 0.1 * state.memory.sin() + 0.01)


EXTENSIONS = {
    "forward": lambda: [Halving(0.6) for _ in range(3)],
    "forward, learnable": lambda: [Halving(0.6, learnable=True) for _ in range(3)],
    "remember": lambda: [Clipped(0.6) for _ in range(3)],
    "top_q": lambda: [OneColumn() for _ in range(3)],
    "compress": lambda: [HardThreshold() for _ in range(3)],
    "project": lambda: [Damped(gamma=0.6) for _ in range(3)],
    "hook": lambda: hooked("register_forward_hook", lambda _, __, state: nudge(state)),
    "pre-hook": lambda: hooked("register_forward_pre_hook", lambda _, a: (a[0], nudge(a[1]))),
    "module": lambda: [part for _ in range(3) for part in (DTAMLayer(0.6), Mixing())],
    "mean": lambda: [DTAMLayer(0.6, mean=LearnedPower()) for _ in range(3)],
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def problem(dtype=torch.float64, batch=2):
    A, _, y = gaussian(M, N, K, batch=batch, noise=0.1, dtype=dtype)
    return (A * torch.linspace(0.5, 2, N)).requires_grad_(), y.requires_grad_()


@pytest.mark.parametrize("kind", EXTENSIONS)
@pytest.mark.parametrize("early_stop", [False, True])
def test_gradcheck_in_y_and_a(kind, early_stop):
    layers = EXTENSIONS[kind]()
    assert gradcheck(
        lambda A, y: network(A, layers, early_stop=early_stop)(y), problem(), fast_mode=True
    )


@pytest.mark.parametrize("case", ["complex", "masked", "matrices", "operator", "chunks", "qpth"])
def test_gradcheck_on_every_kind_of_problem(case, monkeypatch):
    A, y = problem(torch.complex128 if case == "complex" else torch.float64)
    mask = torch.tensor([1, 1, 0, 1, 1, 1, 1]) if case in ("masked", "operator") else None
    if case == "operator":
        monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    if case == "chunks":
        monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 1)
    layers, backend = EXTENSIONS["hook"](), "reference" if case == "qpth" else "torch"

    def solve(A, y):
        A = torch.stack([A, A.flip(1)]) if case == "matrices" else A
        A = Dense(A) @ DCT(N) if case == "operator" else A
        return network(A, layers, backend=backend)(y, mask=mask)

    assert gradcheck(solve, (A, y), fast_mode=True)


def test_second_and_forward_mode_derivatives():
    layers = EXTENSIONS["hook"]()
    arguments = (lambda A, y: network(A, layers)(y), problem())
    assert gradgradcheck(*arguments, fast_mode=True)
    assert gradcheck(*arguments, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("kind", ["project", "shared module"])
def test_parameters_that_reach_the_result_get_their_true_gradient_alone(kind):
    A, y = (tensor.detach() for tensor in problem())
    layers = EXTENSIONS[kind]() if kind == "project" else [DTAMLayer(0.6), Mixing()] * 3
    net = network(A, layers)
    names, values = zip(*net.named_parameters(), strict=True)
    assert gradcheck(
        lambda *given: functional_call(net, dict(zip(names, given, strict=True)), y),
        values,
        fast_mode=True,
    )


@pytest.mark.parametrize("kind", ["module", "mean"])
def test_every_parameter_is_trained_and_saved(kind):
    A, x, y = gaussian(M, N, K, batch=30, noise=0.1)
    net = network(A, EXTENSIONS[kind]())
    assert len(list(net.parameters())) == (6 if kind == "module" else 3)
    (net(y) - x).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())
    torch.optim.SGD(net.parameters(), lr=0.1).step()
    torch.save(net.state_dict(), file := io.BytesIO())
    twin = network(A, EXTENSIONS[kind]())
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert_close(twin.state_dict(), net.state_dict())
    assert torch.equal(twin(y), net(y))


def test_a_module_that_only_steers_learns_to_steer():
    class Prior(DTAMLayer):
        def __init__(self):
            super().__init__(gamma=1.0)
            self.log_weight = nn.Parameter(torch.zeros(40, dtype=torch.float64))

        def remember(self, problem, state):
            return super().remember(problem, state) * self.log_weight.exp()

    A, _, _ = gaussian(10, 40, 1)
    x = torch.zeros(400, 40, dtype=A.dtype)
    x.scatter_(1, torch.rand(400, 8).argsort()[:, :K], torch.randn(400, K, dtype=A.dtype))
    net, losses = network(A, [Prior()]), []
    optimiser = torch.optim.Adam(net.parameters(), lr=0.1)
    for _ in range(15):
        optimiser.zero_grad()
        losses.append((net(x @ A.T) - x).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]


def test_a_state_dict_from_before_means_were_saved_still_loads():
    A = gaussian(M, N, K)[0]
    net = network(A, mean=LearnedPower())
    net.load_state_dict({"A": 2 * A})
    assert net.layers[0].mean.power == 2 and torch.equal(net.A, 2 * A)


def test_an_observer_changes_neither_the_result_nor_the_surrogate():
    A, x, y = gaussian(20, 40, K, batch=12, noise=0.2)
    plain = network(A, depth=2, learnable=True)
    watched = copy.deepcopy(plain)
    watched.layers[0].register_forward_hook(lambda *_: None)
    assert_close(watched(y), plain(y))
    ours, theirs = (
        torch.stack(torch.autograd.grad((net(y) - x).square().sum(), list(net.parameters())))
        for net in (plain, watched)
    )
    # The two limit a gradient's growth at different places, which the last layer does not feel.
    assert_close(theirs[2:], ours[2:])
    assert ours[0] * theirs[0] > 0


@pytest.mark.parametrize("in_place", [False, True])
def test_the_next_layer_starts_from_the_edited_x(in_place):
    A, _, y = gaussian(20, 40, K, noise=0.1)
    net, seen = network(A, depth=2, beta=0.0), []

    def halve(layer, inputs, state):
        return replace(state, x=state.x.mul_(0.5) if in_place else state.x / 2)

    net.layers[0].register_forward_hook(halve)
    net.layers[1].register_forward_hook(lambda _, __, state: seen.append(state.memory))
    net(y)
    first = paper.dtam(A.numpy(), y[0].numpy(), K, 1, 0.6)[0][0]
    np.testing.assert_allclose(seen[0][0] * y.norm(), A.T @ (y[0] - A @ torch.tensor(first) / 2))


def test_the_reported_residual_is_that_of_the_edited_x():
    A, _, y = gaussian(M, N, K, batch=4, noise=0.1)
    out = network(A, EXTENSIONS["module"]()).solve(y)
    assert_close(out.residual_norm, (y - out.x @ A.T).norm(dim=-1).detach())
    assert not out.residual_norm.requires_grad


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: state.x, "must return a State"),
        (lambda state: replace(state, x=state.x[:, :2]), "of shape"),
        (lambda state: replace(state, x=state.x / 0), "NaN or infinite"),
    ],
)
def test_a_broken_hook_is_named(edit, message):
    A, _, y = gaussian(M, N, K)
    with pytest.raises((TypeError, ValueError), match=message):
        network(A, hooked("register_forward_hook", lambda _, __, state: edit(state)))(y)


def test_a_mask_in_place_of_a_support_is_named():
    class Masking(DTAMLayer):
        def compress(self, problem, state, memory, proposed):
            return memory > 0

    A, _, y = gaussian(M, N, K)
    with pytest.raises(ValueError, match="a support must be int64"):
        network(A, [Masking()])(y)


def test_unroll_yields_the_transcriptions_iterates_in_the_users_scale(monkeypatch):
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 1)
    A, _, y = gaussian(20, 40, K, batch=4, noise=0.1)
    scale = torch.linspace(0.5, 2, 40)
    states = list(DTAMNet(A * scale, K, depth=5).unroll(7 * y.view(2, 2, 20)))
    expected = np.stack([paper.dtam(A.numpy(), 7 * row, K, 5)[0] for row in y.numpy()], axis=1)
    assert [state.iteration for state in states] == [1, 2, 3, 4, 5]
    for state, x in zip(states, torch.from_numpy(expected), strict=True):
        assert isinstance(state, State)
        assert_close(state.x.view(4, 40) * scale, x)
        assert_close(state.residual.view(4, 20), 7 * y - x @ A.T)
        assert torch.equal((state.support >= 0).sum(-1), (state.x != 0).sum(-1))


@pytest.mark.parametrize("kind", ["plain", "learnable", "module"])
def test_gradcheck_through_every_unrolled_iterate(kind):
    layers = EXTENSIONS[kind]() if kind == "module" else None

    def iterates(A, y):
        states = network(A, layers, learnable=kind == "learnable").unroll(y)
        return torch.cat([part for state in states for part in (state.x, state.residual)], -1)

    assert gradcheck(iterates, problem(), fast_mode=True)


def test_the_last_unrolled_iterate_trains_as_the_result_does():
    A, x, y = gaussian(20, 40, K, batch=12, noise=0.2)
    net = network(A, learnable=True)
    *_, last = net.unroll(y)
    losses = [(found - x).square().sum() for found in (last.x, net(y))]
    assert_close(*(torch.autograd.grad(loss, list(net.parameters())) for loss in losses))


def test_unroll_on_invalid_masked_and_empty_batches():
    A, _, y = gaussian(M, N, K, batch=2, noise=0.1)
    net, mask = network(A), torch.arange(M) > 0
    y[0, 0], y[1, 1] = torch.nan, torch.nan
    with pytest.warns(RuntimeWarning, match="1 of 2 samples"):
        *_, last = net.unroll(y, mask=mask)
    assert last.x[1].isnan().all() and last.residual[0, 0] == 0
    assert_close(last.x[0], net(y[0], mask=mask))
    assert [state.x.shape for state in net.unroll(y[:0])] == [(0, N)] * 3
    with pytest.raises(ValueError, match="last axis"):
        net.unroll(y[:, 1:])
