"""A plain `DTAMNet` inside `torch.compile` and `torch.export`, against the eager call."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet, means
from dtam_torch.engine import groups
from dtam_torch.kernel import custom_operator
from dtam_torch.operators import DCT, Dense
from tests.problems import gaussian
from tests.runtimes import exported

SOLVE = torch.ops.dtam_torch.solve.default


@pytest.fixture(autouse=True)
def nothing_compiled():
    torch.compiler.reset()


class Model(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, y):
        return self.net(2 * y).tanh()


def problem(dtype=torch.float64):
    A, _, y = gaussian(14, 30, 5, batch=6, noise=0.1, dtype=dtype)
    return A * torch.linspace(0.5, 2, 30), y


def whole(function, backend="aot_eager"):
    return torch.compile(function, fullgraph=True, backend=backend)


def test_a_model_compiles_to_one_node_with_the_eager_gradients():
    A, y = problem()
    model, nodes = Model(DTAMNet(nn.Parameter(A), 4, depth=5, gamma=0.5)), []

    def recorded(graph, inputs):
        nodes.extend(str(node.target) for node in graph.graph.nodes)
        return graph

    assert_close(whole(model, recorded)(y), model(y))
    assert sum("dtam_torch.solve" in node for node in nodes) == 1
    inputs = y.requires_grad_(), model.net.A
    found, expected = (torch.autograd.grad(f(y).sum(), inputs) for f in (whole(model), model))
    assert_close(found, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"ridge": 0.3, "temperature": 0.05, "tol": 0.9, "min_change": 0.1},
        {"nonneg": True, "early_stop": False, "mean": means.Delta11(1.5, 0.7, (4, 3, 2, 1))},
    ],
)
def test_every_setting_reaches_the_operator(options):
    A, y = problem()
    net = DTAMNet(Dense(A), 4, depth=3, gamma=0.6, beta=0.7, **options)
    net.layers[1] = DTAMLayer(0.9, 0.1, options.get("mean"), learnable=True).requires_grad_(False)
    compiled, y = whole(net.solve), y.requires_grad_()
    found, expected = compiled(y), net.solve(y)
    assert_close(vars(found), vars(expected))
    assert_close(*(torch.autograd.grad(out.x.square().sum(), y) for out in (found, expected)))
    net.k, net.layers[0] = 4, DTAMLayer(0.2, 0.0, options.get("mean"))
    net.layers[1].gamma_logit.fill_(-3)
    assert_close(vars(compiled(y)), vars(net.solve(y)))
    assert not torch.equal(net(y), expected.x)


def test_every_argument_reaches_the_operator():
    A, y = problem(torch.complex128)
    net, y = DTAMNet(torch.stack([A, A.flip(1), A.roll(1, 0)]), 4, depth=2), y.view(2, 3, 14)
    call = {"mask": y.real > -0.5, "x0": y @ A.conj(), "tol": torch.tensor([0.0, 1.0, 9.0])}
    y.requires_grad_()
    found, expected = (f(y, sparse=True, **call) for f in (whole(net.solve), net.solve))
    assert_close(vars(found), vars(expected))
    assert_close(*(torch.autograd.grad(out.values.abs().sum(), y) for out in (found, expected)))


@pytest.mark.parametrize("shape", [(2, 1), (3,)])
def test_the_backward_pass_does_not_copy_a_matrix_that_a_group_shares(shape, monkeypatch):
    A, y = problem()
    stack = torch.stack([A.roll(shift, 0) for shift in range(shape[0])]).view(*shape, *A.shape)
    net, y = DTAMNet(nn.Parameter(stack), 4, depth=2), y.view(2, 3, 14).requires_grad_()
    expected = torch.autograd.grad(net(y).square().sum(), [y, net.A])
    shapes, differentiate = [], custom_operator.with_gradients

    def recorded(plan, *arguments):
        shapes.append(plan.operator.batch_shape)
        return differentiate(plan, *arguments)

    monkeypatch.setattr(groups, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(custom_operator, "with_gradients", recorded)
    assert_close(torch.autograd.grad(whole(net)(y).square().sum(), [y, net.A]), expected)
    assert shapes == [()] * shape[0]


def test_an_exported_model_takes_any_batch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, y = problem(torch.float32)
    model = Model(DTAMNet(A, 4, depth=4, gamma=0.5, learnable=True))
    run = exported(model, y[:3]).module()
    with torch.no_grad():
        assert_close(run(y), model(y))
        y[0, 0] = torch.nan
        with pytest.warns(RuntimeWarning, match="1 of 6 samples of y hold NaN"):
            assert run(y).isnan().any(-1).tolist() == [True] + [False] * 5


@pytest.mark.parametrize("sparse", [False, True])
def test_opcheck(sparse):
    A, y = problem()
    settings = 4, sparse, 0.0, None, False, [0.5, 0.4] * 3, "LogSumExp", [1.0], None
    arguments = A.requires_grad_(), y.requires_grad_(), *[None] * 4, *settings
    torch.library.opcheck(SOLVE, (*arguments, None, None, True, "auto"))


def test_the_schema_that_exported_programs_hold_still_stands():
    assert str(SOLVE._schema).startswith(
        "dtam_torch::solve(Tensor A, Tensor y, Tensor? mask, Tensor? x0, Tensor? each_tol, "
        "Tensor? learned, int k, bool sparse, float ridge, float? temperature, bool nonneg, "
        "float[] schedule, str mean, float[] mean_arguments, float[]? theta, float? tol, "
        "float? min_change, bool early_stop, str backend"
    )


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        (lambda A: DTAMNet(A, 4, depth=2, learnable=True), "no_grad"),
        (lambda A: DTAMNet(Dense(A) @ DCT(30), 4, depth=2), "to_dense"),
    ],
)
def test_what_the_operator_cannot_serve_runs_between_graphs(net, cause):
    A, y = problem()
    net = net(A)
    with pytest.raises(Exception, match=cause):
        whole(net, "eager")(y)
    torch.compiler.reset()
    assert_close(torch.compile(net, backend="eager")(y), net(y))


def test_onnx_is_sent_to_the_static_form(monkeypatch):
    A, y = problem()
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    with pytest.raises(RuntimeError, match=r"for ONNX.*net\.static\(\)"):
        torch.export.export(DTAMNet(A, 4), (y,))
