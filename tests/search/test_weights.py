"""`weights`: measurements whose noise differs."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from dtam_torch import recover
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Subsample
from tests.problems import gaussian


def normal(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.manual_seed(1))


@pytest.mark.parametrize("shape", [(64,), (6, 64), (6, 1)], ids=str)
@pytest.mark.parametrize("form", ["matrix", "matrices", "operator", "joint", "complex"])
def test_weighted_least_squares_on_the_true_support(form, shape, monkeypatch):
    A, x, _ = gaussian(64, 160, 4, dtype=torch.complex128 if form == "complex" else torch.float64)
    x, given = x.sgn().expand(6, -1), A
    if form == "operator":
        monkeypatch.setattr(plan, "SMALL_MATRIX_ENTRIES", 0)
        given = Subsample(160, torch.randperm(160, generator=torch.manual_seed(0))[:64]) @ DCT(160)
        A = given.to_dense(torch.float64)
    weights = (2 * normal(*shape)).exp().clamp(0.03, 30)
    y = x @ A.T + 0.002 * normal(6, 64, dtype=A.dtype) / weights.sqrt()
    weights = weights * (torch.arange(64) != 5)
    y[:, 5] = torch.nan
    given = A.expand(6, -1, -1) if form == "matrices" else given
    out = recover(given, y, 4, weights=weights, joint=form == "joint")

    roots, support, y = weights.sqrt().expand(6, -1), x[0] != 0, y.nan_to_num(0)
    solved = torch.linalg.lstsq(roots[..., None] * A[:, support], (roots * y)[..., None]).solution
    assert_close(out.x[:, support], solved[..., 0])
    left = (roots * (y - out.x @ A.T)).norm(dim=-1)
    assert_close(out.residual_norm, left.norm() if form == "joint" else left)
    assert out.noise.mean() == pytest.approx(0.002, rel=0.25)


def test_gradients_in_the_data_and_in_the_weights():
    A, _, y = gaussian(20, 24, 2, batch=2, noise=0.01)
    inputs = tuple(t.requires_grad_() for t in (A, y, normal(2, 20).abs() + 0.5))
    assert gradcheck(lambda A, y, w: recover(A, y, 2, weights=w).x, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-1, "at least 0"),
        (np.inf, "finite"),
        (np.full(12, np.nan), "finite"),
        (1j, "real"),
        (np.ones(24), "does not broadcast"),
        (np.full(12, 1e-60), "range of torch.float32"),
    ],
)
def test_bad_weights_are_named(weights, message):
    A, _, y = gaussian(12, 24, 3, dtype=torch.float32)
    with pytest.raises(ValueError, match=message):
        recover(A, y, weights=weights)
