"""A solver that is built on a view of a parameter, such as `decoder.T`, follows the parameter."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dtam_torch import DTAMNet, recover
from dtam_torch.baselines import OMP
from dtam_torch.operators import Convolution, Dense, Diagonal, Identity

VIEWS = {
    "T": lambda decoder: decoder.T,
    "mH": lambda decoder: decoder.mH,
    "slice": lambda decoder: decoder[3::2, 1:].t(),
    "heads": lambda decoder: decoder.view(2, 1, 15, 12).mT,
    "operator": lambda decoder: Identity(12) @ Dense(decoder.T),
    "adjoint": lambda decoder: Dense(decoder).H,
}


class Coder(nn.Module):
    def __init__(self, view=VIEWS["T"], solver=DTAMNet, dtype=torch.float32):
        super().__init__()
        self.decoder = nn.Parameter(torch.randn(30, 12, dtype=dtype))
        self.net = solver(view(self.decoder), 2)


def replace_data(model):
    model.decoder.data = torch.randn_like(model.decoder.T.contiguous()).T
    return model


def load(model):
    state = copy.deepcopy(model.state_dict())
    replace_data(model).load_state_dict(state)
    return model


def saved(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


CHANGES = {
    "double": nn.Module.double,
    "data": replace_data,
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "save": saved,
    "load": load,
}


def assert_follows(model, view, solver=DTAMNet):
    """Values and gradients are those of a new solver, over two steps of an optimiser."""
    optimiser = torch.optim.SGD([model.decoder], lr=0.1)
    model.decoder.data.mul_(2)
    y = torch.randn(5, model.net.A.shape[-2], dtype=model.decoder.dtype)
    with torch.inference_mode():
        model.net(y)
    for _ in range(2):
        found, expected = model.net(y), solver(view(model.decoder), 2)(y)
        assert_close(found, expected)
        optimiser.zero_grad()
        found.abs().sum().backward()
        assert_close(model.decoder.grad, *torch.autograd.grad(expected.abs().sum(), model.decoder))
        optimiser.step()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("view", VIEWS)
def test_it_follows_the_parameter(view, change):
    assert_follows(CHANGES[change](Coder(VIEWS[view])), VIEWS[view])


def test_a_complex_view_and_a_baseline_follow_too():
    model = Coder(VIEWS["mH"], OMP, torch.complex64)
    assert_follows(replace_data(copy.deepcopy(model)), VIEWS["mH"], OMP)


@pytest.mark.parametrize("call", ["static", "unroll", "state_dict", "compiled"])
def test_every_way_to_read_the_matrix_follows(call):
    model = Coder(solver=lambda A, k: DTAMNet(A, k, depth=4, gamma=1, early_stop=False))
    compiled = torch.compile(model.net, fullgraph=True, backend="aot_eager")
    calls = {
        "static": lambda y: model.net.static()(y),
        "unroll": lambda y: list(model.net.unroll(y))[-1].x,
        "state_dict": lambda y: DTAMNet(model.state_dict()["net.A"], 2)(y),
        "compiled": compiled,
    }
    for _ in range(2):
        y = 3 * replace_data(model).decoder[7].detach()
        assert_close(calls[call](y), 3 * torch.eye(30)[7], atol=1e-4, rtol=0)


@pytest.mark.parametrize("build", [Diagonal, lambda kernel: Convolution(4, kernel)])
def test_an_operator_follows_on_its_own_and_in_recover(build):
    weight, x = nn.Parameter(torch.ones(2, 4)), torch.eye(4)[1]
    A, B = build(weight[1]), build(weight[1])
    weight.data = torch.tensor([[0.0] * 4, [1, 5, 2, 1]])
    assert_close(A(x), y := build(weight.detach()[1])(x))
    assert_close(recover(B, y, 1).x, x)


def test_casting_the_solver_alone_leaves_the_parameter():
    model = Coder()
    model.net.double()
    y = replace_data(model).decoder[7].detach()
    assert_close(model.net(y), torch.eye(30)[7].double())
    assert model.decoder.dtype == torch.float32 and list(model.net.parameters()) == []


def test_a_detached_view_shares_memory_and_gets_no_gradient():
    model = Coder(lambda decoder: decoder.detach().T)
    with torch.no_grad():
        found = model.net(model.decoder.normal_()[7])
    assert_close(found, torch.eye(30)[7])
    assert not model.net(torch.ones(12)).requires_grad


def test_assigning_or_loading_another_matrix_ends_the_link():
    assigned, loaded, other = Coder(), Coder(), torch.randn(12, 30)
    before = loaded.decoder.detach().clone()
    assigned.net.A = other
    with pytest.warns(UserWarning, match=r"no longer follows.*Dense\(decoder\)\.H"):
        loaded.net.load_state_dict({"A": other})
    assert torch.equal(loaded.decoder, before)
    for model in (assigned, loaded):
        assert_close(replace_data(model).net(other[:, 7]), torch.eye(30)[7])


def test_a_view_of_the_parameters_earlier_data_keeps_its_values():
    model = Coder()
    earlier = model.decoder.T
    replace_data(model)
    assert_close(DTAMNet(earlier, 2)(earlier[:, 7]), torch.eye(30)[7])


def test_a_parameter_of_another_shape_is_refused():
    model = Coder()
    model.decoder.data = torch.randn(40, 12)
    with pytest.raises(ValueError, match=r"now has shape \(40, 12\)"):
        model.net(torch.ones(12))
