"""Layers that call the kernel's routines, against layers in pure PyTorch."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dtam_torch import DTAMLayer, DTAMNet
from dtam_torch.kernel import dispatch
from dtam_torch.kernel.cpu.dtam import step_driver
from dtam_torch.kernel.cpu.runtime import threads
from dtam_torch.kernel.cpu.workspace import aligned_empty
from dtam_torch.numerics import qp
from dtam_torch.scores import ConvScore
from tests.problems import gaussian


class Relaxed(DTAMLayer):
    def __init__(self):
        super().__init__(0.6, 0.3, learnable=True)
        self.share = nn.Parameter(torch.tensor(0.1))

    def project(self, problem, state, support):
        fitted = super().project(problem, state, support)
        return replace(fitted, x=fitted.x + self.share * (state.x - fitted.x))


def case(name, backend, dtype=torch.float64):
    dispatch.load_now(dtype)
    torch.manual_seed(0)
    m, n, k, batch = (70, 131, 21, 60) if name == "gram" else (20, 41, 6, 9)
    A, x, y = gaussian(m, n, k, batch, noise=0.1, dtype=dtype)
    y[0] = 0
    score = ConvScore(3) if name == "score" else None
    options = {"depth": 4, "gamma": 0.6, "learnable": True, "early_stop": name == "stop"}
    matrix = A.expand(batch, -1, -1) if name == "matrices" else A
    net = DTAMNet(matrix, k, score=score, backend=backend, **options)
    if name == "own":
        net.layers = nn.ModuleList(Relaxed() for _ in range(4))
    net.layers.to(dtype.to_real())
    call = {"mask": {"mask": torch.rand(y.shape) > 0.2}, "warm": {"x0": x.roll(1, 0)}}
    return net, net(y, **call.get(name, {})), x


def step(name, backend, dtype=torch.float64):
    net, found, x = case(name, backend, dtype)
    loss = (found - x).abs().square().sum()
    return found, torch.autograd.grad(loss, list(net.parameters()), materialize_grads=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("name", ["gram", "stop", "mask", "warm", "matrices", "score", "own"])
def test_iterates_and_gradients_are_those_of_pure_layers(name, dtype, monkeypatch):
    expected = step(name, "torch", dtype)
    monkeypatch.setattr(qp, "_minimise", lambda *_: pytest.fail("PyTorch solved a QP"))
    assert_close(step(name, "auto", dtype), expected)


def test_the_other_backends_never_call_the_kernel(monkeypatch):
    monkeypatch.setattr(step_driver.CompiledSteps, "run", lambda *_: pytest.fail("it did"))
    for backend in ("torch", "reference"):
        assert step("stop", backend)[1][0] != 0


def test_threads_change_nothing(monkeypatch):
    expected = step("gram", "auto", torch.float32)
    monkeypatch.setattr(threads, "_LEAST_THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_close(step("gram", "auto", torch.float32), expected, rtol=0, atol=0)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_batched_or_differentiated_backward_pass(backend):
    net, found, x = case("stop", backend)
    logits, sides = [layer.gamma_logit for layer in net.layers], torch.stack([x, x.flip(1)])
    singly = [torch.autograd.grad(found, logits, side, retain_graph=True) for side in sides]
    batched = torch.autograd.grad(found, logits, sides, retain_graph=True, is_grads_batched=True)
    assert_close(torch.stack(batched).T, torch.tensor(singly, dtype=x.dtype))
    # The gradient is homogeneous in what comes from above.
    scale = x.new_ones((), requires_grad=True)
    (first,) = torch.autograd.grad(found, logits[0], scale * x, create_graph=True)
    assert_close(torch.autograd.grad(first, scale)[0], singly[0][0])


def test_nan_from_a_step_of_your_own_reaches_no_routine_that_would_rank_it():
    class Broken(DTAMLayer):
        def compress(self, problem, state, memory, proposed):
            return super().compress(problem, state, memory * torch.nan, proposed)

    dispatch.load_now(torch.float64)
    A, _, y = gaussian(20, 40, 6, batch=3, noise=0.1)
    net = DTAMNet(A, 6, depth=2, gamma=1)
    net.layers[1] = Broken(gamma=1)
    with pytest.warns(RuntimeWarning, match="3 compression QP"):
        assert net(y).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
def test_memory_that_was_never_written_is_never_read(dtype, monkeypatch):
    """Rows are padded to the widest vector of any processor, and a narrower one writes less."""
    expected, new_empty = step("gram", "auto", dtype), torch.Tensor.new_empty

    def spoilt(*args, **kwargs):
        tensor = new_empty(*args, **kwargs)
        return tensor.fill_(torch.nan) if tensor.is_floating_point() else tensor

    def spoilt_array(shape, dtype):
        return aligned_empty(shape, dtype, lambda size, byte: np.full(size, 255, byte))

    monkeypatch.setattr(torch.Tensor, "new_empty", spoilt)
    monkeypatch.setattr(step_driver, "aligned_empty", spoilt_array)
    assert_close(step("gram", "auto", dtype), expected, rtol=0, atol=0)
