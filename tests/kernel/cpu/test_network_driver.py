"""Each way in which a call reaches the kernel gives what the layers do."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, means
from dtam_torch.engine import repeats
from dtam_torch.kernel.cpu.dtam import network_driver
from dtam_torch.kernel.cpu.runtime import threads
from tests.problems import gaussian

SCALARS = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def assert_like_the_layers(A, k, y, **arguments):
    kernel, layers = (DTAMNet(A, k, backend=b).solve(y, **arguments) for b in ("compiled", "torch"))
    for field in ("x", "residual_norm", "iterations", "status"):
        assert_close(getattr(kernel, field), getattr(layers, field))


@SCALARS
@pytest.mark.parametrize("extra", ["nothing", "mask", "x0"])
@pytest.mark.parametrize("layout", ["shared", "conjugate", "per sample", "strided", "broadcast"])
def test_every_layout_of_A(dtype, layout, extra):
    matrices = torch.stack([gaussian(37, 70, 1, seed=seed, dtype=dtype)[0] for seed in range(6)])
    matrices = matrices.view(2, 3, 37, 70) * torch.logspace(-2, 2, 70)
    A = {
        "shared": matrices[0, 0],
        "conjugate": matrices[0, 0].mT.contiguous().mH,
        "per sample": matrices,
        "strided": matrices.permute(3, 1, 2, 0).contiguous().permute(3, 1, 2, 0),
        "broadcast": matrices[:, 1:2],
    }[layout]
    _, x, noise = gaussian(37, 70, 6, batch=6, seed=9, dtype=dtype)
    x = x.view(2, 3, 70) / torch.logspace(-2, 2, 70)
    y = (A @ x[..., None])[..., 0] + 0.1 * noise.view(2, 3, 37)
    given = {"mask": noise.view(2, 3, 37).abs() > 0.05, "x0": x.roll(1, 0) + x}
    assert_like_the_layers(A, 6, y, **{name: given[name] for name in given if name == extra})


@SCALARS
@pytest.mark.parametrize(
    ("m", "n", "batch", "masked", "with_gram", "packed"),
    [
        (401, 131, 13, True, False, True),  # Rows longer than one running sum.
        (401, 131, 31, False, True, False),
        (40, 150, 53, False, True, True),
        (21, 2100, 29, False, False, True),  # More samples than slots.
        (21, 2100, 23, False, True, True),  # Rows that are prefetched.
    ],
)
def test_batches_with_a_packed_matrix_or_a_gram_matrix(
    monkeypatch, dtype, m, n, batch, masked, with_gram, packed
):
    A, _, y = gaussian(m, n, 5, batch=batch, noise=0.1, dtype=dtype)
    mask = y.abs() > y.abs().median() / 4 if masked else None
    monkeypatch.setattr("dtam_torch.engine.plan._gram_pays", lambda *_: with_gram)
    prepared, prepare = [], network_driver._prepare
    monkeypatch.setattr(network_driver, "_prepare", lambda *a: prepared.append(a[1]) or prepare(*a))
    assert_like_the_layers(A, 5, y, mask=mask)
    assert (len(prepared[0].gram) > 0, len(prepared[0].panels) > 0) == (with_gram, packed)

    net = DTAMNet(A, 5, backend="compiled")
    alone = net.solve(y, mask=mask, tol=0.0).x
    monkeypatch.setattr(threads, "_LEAST_THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(net.solve(y, mask=mask, tol=0.0).x, alone)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_complex_data_whose_squares_leave_the_range(scale):
    A, x, y = gaussian(40, 90, 4, batch=3, dtype=torch.complex64)
    assert_close(DTAMNet(A * scale, 4, backend="compiled")(y * scale), x)


def test_a_matrix_that_has_turned_bad_is_named():
    A = torch.stack([gaussian(20, 40, 1, seed=seed)[0] for seed in range(3)])
    net = DTAMNet(A, 2, backend="compiled")
    A[1, 4, 7] = torch.inf
    with pytest.raises(ValueError, match=r"A\[1, 4, 7\] is inf"):
        net(A[..., 0])


@SCALARS
@pytest.mark.parametrize("count", [2, 5])
def test_threads_that_share_one_sample_give_the_same_bits(monkeypatch, dtype, count):
    A, _, y = gaussian(100, 3001, 12, noise=0.05, dtype=dtype)
    net, assistants = DTAMNet(A, 12, backend="compiled"), []
    monkeypatch.setattr(network_driver, "thread_count", lambda items, _: 1)
    alone = net(y)
    assisted = network_driver.assisted
    monkeypatch.setattr(network_driver, "thread_count", lambda items, _: min(items, count))
    monkeypatch.setattr(
        network_driver, "assisted", lambda *a: assistants.append(a[1]) or assisted(*a)
    )
    assert torch.equal(net(y), alone) and assistants == [count - 1]


CHANGES = {
    "A in place": lambda net: np.copyto(net.A.numpy(), net.A.numpy()[:, ::-1].copy()),
    "another layout": lambda net: setattr(net, "A", net.A.T.contiguous().T),
    "k": lambda net: setattr(net, "k", 3),
    "tol": lambda net: setattr(net, "tol", 1.0),
    "min_change": lambda net: setattr(net, "min_change", 0.5),
    "early_stop": lambda net: setattr(net, "early_stop", False),
    "depth": lambda net: net.layers.__delitem__(slice(2, None)),
    "a layer": lambda net: net.layers.__setitem__(0, type(net.layers[0])(gamma=1)),
    "the mean": lambda net: [setattr(one, "mean", means.Norm(4)) for one in net.layers],
    "a hook": lambda net: net.layers[1].register_forward_hook(lambda _, given, __: given[1]),
    "a step": lambda net: setattr(net.layers[0], "top_q", lambda p, s, memory: s.support * 0),
}


@pytest.mark.parametrize("batch", [1, 40])  # The larger has a Gram matrix.
@pytest.mark.parametrize("change", CHANGES)
def test_a_repeated_call_sees_every_change(change, batch):
    A, _, y = gaussian(60, 90, 8, batch=batch, noise=0.05)
    DTAMNet(A, 8, backend="compiled")(y)
    kernel, layers = (DTAMNet(A.clone(), 8, gamma=0.5, backend=b) for b in ("auto", "torch"))
    earlier = kernel(y)
    kept = earlier.clone()
    assert repeats.repeat((kernel._signature(y), False), A, y) is not None
    for net in (kernel, layers):
        CHANGES[change](net)
    found, expected = kernel.solve(2 * y), layers.solve(2 * y)
    assert_close((found.x, found.iterations), (expected.x, expected.iterations))
    assert torch.equal(earlier, kept)


def test_a_repeated_call_takes_arrays_and_still_reports_and_differentiates():
    A, x, y = gaussian(30, 60, 3)
    net = DTAMNet(A, 3, backend="compiled")
    for given in (y[0], y[0].numpy(), y[0].flip(0).numpy()[::-1], y[0].numpy().astype(">f8")):
        assert_close(net(given), x[0])
    assert net(y[0].clone().requires_grad_()).requires_grad
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        assert net(y[0] * torch.nan).isnan().all()
    net(y[0])
    A[0, 0] = torch.nan
    with pytest.raises(ValueError, match="A must be finite"):
        net(y[0])
