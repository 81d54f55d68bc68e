import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck
from torch.testing import assert_close

from dtam_torch.losses import nmse_db


def pair(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    target, noise = torch.randn(2, 3, 4, 7, dtype=dtype, generator=generator)
    return (target + torch.logspace(-2, 1, 4)[:, None] * noise).requires_grad_(), target


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_the_value_is_the_formula_and_the_gradients_are_exact(dtype):
    estimate, target = pair(dtype)
    a, b = estimate.detach().numpy(), target.numpy()
    expected = np.mean(10 * np.log10((abs(a - b) ** 2).sum(-1) / (abs(b) ** 2).sum(-1)))
    assert nmse_db(estimate, target).item() == pytest.approx(expected)
    assert gradcheck(nmse_db, (estimate, target.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_the_scale_of_the_data_does_not_matter(dtype, scale):
    estimate, target = pair(dtype)
    plain, scaled = nmse_db(estimate, target), nmse_db(estimate * scale, target * scale)
    assert_close(scaled, plain, atol=1e-3, rtol=0)
    assert_close(grad(scaled, estimate), grad(plain, estimate))


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, -69.2), (torch.complex128, -156.5)])
@pytest.mark.parametrize("round_off", [0, 10])
def test_an_exact_fit_counts_as_the_floor_and_has_no_gradient(dtype, floor, round_off):
    target = pair(dtype)[1]
    estimate = (target * (1 + round_off * torch.finfo(dtype).eps)).requires_grad_()
    loss = nmse_db(estimate, target)
    assert loss.item() == pytest.approx(floor, abs=0.1)
    assert not grad(loss, estimate)[0].any()


def test_zero_targets_are_left_out():
    estimate, target = pair()
    target[0] = estimate.data[0, 0] = 0
    whole, rest = nmse_db(estimate, target), nmse_db(estimate[1:], target[1:])
    assert_close((whole, grad(whole, estimate)), (rest, grad(rest, estimate)))
    for nothing in (0, slice(0)):
        loss = nmse_db(estimate[nothing], target[nothing])
        assert loss == 0
        assert not grad(loss, estimate)[0].any()


def test_half_precision_is_summed_in_float32():
    estimate, target = (part.half() for part in pair())
    assert_close(nmse_db(estimate, target), nmse_db(estimate.float(), target.float()))


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_sample_that_is_not_finite_is_not_hidden(value):
    estimate, target = pair()
    estimate.data[0, 0, 0] = value
    assert not nmse_db(estimate, target).isfinite()


@pytest.mark.parametrize("shapes", [((4, 1), (4, 7)), ((), ()), ((4, 0), (4, 0))])
def test_wrong_shapes_are_refused(shapes):
    with pytest.raises(ValueError, match="same shape"):
        nmse_db(*map(torch.ones, shapes))
