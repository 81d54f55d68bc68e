"""The arguments, shapes and gradients of `recover`."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from dtam_torch import Status
from dtam_torch.engine import plan
from dtam_torch.search import recover
from tests.devices import TF32, LikeMPS
from tests.problems import gaussian

LABELS = np.arange(24) // 2
MODES = {
    "k": {"k": 3},
    "no k": {},
    "nonneg": {"k": 3, "nonneg": True},
    "groups": {"k": 2, "groups": LABELS},
    "joint": {"k": 3, "joint": True},
    "compressible": {"compressible": True},
    "quick": {"k": 3, "quick": True},
    "robust": {"k": 3, "robust": True},
    "weights": {"k": 3, "weights": np.float32(2)},
}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be an integer from 1 to 12"),
        ({"k": 2.5}, "k must be an integer"),
        ({"k": 3, "groups": np.arange(24) // 12}, "there are 2 groups"),
        ({"groups": [[0, 1], [2, 3]]}, "a label for each of the 24 columns"),
        ({"groups": np.linspace(0, 1, 24)}, "whole numbers or names"),
        ({"noise": -1}, "at least 0"),
        ({"noise": float("nan")}, "noise must be finite"),
        ({"noise": [1, 2, 3]}, "one a sample"),
        ({"noise": "auto"}, "standard deviation"),
        ({"nonneg": "yes"}, "True or False"),
        ({"joint": True}, "snapshots"),
        ({"bands": LABELS}, "needs compressible=True"),
        ({"robust": 1}, "True or False"),
        ({"compressible": True, "quick": True}, "cannot be used with quick"),
        ({"compressible": True, "k": 3}, "cannot be used with k"),
        ({"compressible": True, "nonneg": True}, "cannot be used with nonneg"),
        ({"compressible": True, "groups": LABELS}, "cannot be used with groups"),
        ({"compressible": True, "bands": [0, 1]}, "a label for each"),
    ],
)
def test_bad_options_are_named(options, message):
    A, _, y = gaussian(12, 24, 3)
    with pytest.raises((TypeError, ValueError), match=message):
        recover(A, y[0], **options)


def test_complex_data_has_no_sign():
    A, _, y = gaussian(12, 24, 3)
    with pytest.raises(ValueError, match="needs real A and y"):
        recover(A, y * 1j, nonneg=True)


@pytest.mark.parametrize("mode", MODES)
def test_shapes_zeros_and_invalid_samples(mode):
    A, _, y = gaussian(12, 24, 2, batch=6, noise=0.01)
    y = y.view(3, 2, 12)
    y[0], y[1, :, 3] = 0, torch.nan
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        out = recover(A, y, **MODES[mode])
    assert out.x.shape == out.support.shape == (3, 2, 24)
    assert out.error.shape == out.noise.shape == ((3,) if mode == "joint" else (3, 2))
    assert not out.x[0].any() and out.error[0].max() < 1e-6
    assert out.x[1].isnan().all() and out.error[1].isnan().all() and not out.support[1].any()
    assert (out.status[1] == Status.INVALID_INPUT).all()
    assert out.x[2].isfinite().all()
    assert recover(A, y[:0], **MODES[mode]).x.shape == (0, 2, 24)
    with pytest.raises(ValueError, match="A must be finite"):
        recover(A / 0, y, **MODES[mode])


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "compressible"])
def test_gradcheck(mode):
    A, x, _ = gaussian(20, 24, 2)
    y = (x != 0) * A.new_tensor([[1.0], [2.0]]) @ A.T + 0.01 * A[:, :2].T.flip(1)
    inputs = (A.requires_grad_(), y.requires_grad_())
    assert gradcheck(lambda A, y: recover(A, y, **MODES[mode]).x, inputs, fast_mode=True)


@pytest.mark.parametrize("mode", ["k", "no k"])
def test_torch_func_forward_mode_and_torch_compile(mode):
    A, _, y = gaussian(20, 24, 2, noise=0.01)

    def solve(y):
        return recover(A, y, **MODES[mode]).x

    expected = torch.autograd.functional.jacobian(solve, y[0])
    assert expected.any()
    assert_close(torch.func.jacrev(solve)(y[0]), expected)
    assert_close(torch.func.jvp(solve, (y[0],), (A[:, 0],))[1], expected @ A[:, 0])
    assert_close(torch.compile(solve, backend="eager")(y), solve(y))


@pytest.mark.usefixtures("matmul_precision")
@pytest.mark.parametrize("mode", MODES)
def test_under_tf32_and_without_float64(mode, monkeypatch):
    # On a real device without float64, the decomposition alone moves to the CPU.
    monkeypatch.setattr("dtam_torch.search.message_passing.spectrum.LONGEST_SIDE", 0)
    monkeypatch.setattr("dtam_torch.kernel.dispatch.choose", lambda *_: None)
    monkeypatch.setattr("dtam_torch.search.message_passing.vamp._MOST_ROUNDS", 1)
    A, _, y = gaussian(12, 24, 2, batch=2, noise=0.01, dtype=torch.float32)
    expected = recover(A, y, **MODES[mode]).x
    torch.set_float32_matmul_precision("high")
    with TF32(), LikeMPS():
        assert_close(recover(A, y, **MODES[mode]).x, expected)


@pytest.mark.parametrize("mode", MODES)
def test_scale_and_chunks_change_nothing_and_every_tensor_follows_the_device(mode, monkeypatch):
    A, x, _ = gaussian(20, 24, 2, dtype=torch.float32)
    y = ((x != 0) * torch.tensor([1.0, 2, 3, 4])[:, None] @ A.T).view(2, 2, 20)
    expected = recover(A, y, **MODES[mode]).x
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 1)
    with torch.device("meta"):
        found = recover(A * 2.0**-70, y * 2.0**-40, **MODES[mode]).x
    assert_close(found * 2.0**-30, expected, atol=0.02 if mode == "compressible" else 1e-4, rtol=0)
