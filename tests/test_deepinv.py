import copy

import deepinv
import pytest
import torch
from deepinv import physics as dp
from torch.testing import assert_close

from dtam_torch import DTAMNet
from dtam_torch.deepinv import DTAMReconstructor, PictureReconstructor
from dtam_torch.operators import DCT, Wavelet2D, as_operator
from tests.imaging.photographs import grey, psnr
from tests.operators.catalogue import normal

SIDE = 16


def keep(*shape):
    return torch.from_numpy(normal(*shape) > -0.3).float()


def sensing(channels=1, dtype=torch.float32):
    rng = torch.Generator().manual_seed(0)
    return dp.CompressedSensing(100, (channels, SIDE, SIDE), dtype=dtype, rng=rng)


def sparse(batch, channels, k=6):
    """Coefficients `(batch, channels, SIDE²)` with `k` nonzeros per sample."""
    size = channels * SIDE**2
    values = (3 + normal(batch, size)) * (normal(batch, size, seed=1).argsort(1) < k)
    return torch.from_numpy(values).float().view(batch, channels, -1)


def images(flat):
    return flat.unflatten(-1, (SIDE, SIDE))


KERNEL = torch.tensor([[0.0, 1, 0], [1, 6, 2], [0, 1, 0]])[None, None] / 11
PHYSICS = {
    "compressed sensing": (1, sensing),
    "complex sensing": (1, lambda: sensing(dtype=torch.complex64)),
    "blur by fft": (1, lambda: dp.BlurFFT((1, SIDE, SIDE), KERNEL)),
    "mri": (2, lambda: dp.MRI(mask=keep(SIDE, SIDE), img_size=(SIDE, SIDE))),
}


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("name", PHYSICS)
def test_a_physics_serves_as_the_matrix(name, backend):
    channels, make = PHYSICS[name]
    physics, x = make(), images(sparse(2, channels))
    x = x * (1 + 1j) if name == "complex sensing" else x
    found = DTAMNet(physics, 6, backend=backend)(physics(x).flatten(1))
    assert_close(found.view_as(x), x, atol=1e-4, rtol=0)


def test_a_physics_that_does_not_record_its_shape():
    physics, x = dp.Blur(KERNEL, padding="circular"), images(sparse(1, 1))
    with pytest.raises(ValueError, match="signal_shape"):
        DTAMNet(physics, 6)
    A = copy.deepcopy(as_operator(physics, signal_shape=(1, SIDE, SIDE))).double()
    assert_close(DTAMNet(A, 6)(A @ x.flatten().double()), x.flatten().double())
    with pytest.raises(ValueError, match=r"cannot measure a signal of shape \(1, 5, 5\)"):
        as_operator(sensing(), signal_shape=(1, 5, 5))


def test_a_nonlinear_physics_or_a_false_adjoint_is_refused():
    with pytest.raises(TypeError, match=r"LinearPhysics.*RandomPhaseRetrieval"):
        DTAMNet(dp.RandomPhaseRetrieval(20, (1, 4, 4)), 2)
    with pytest.raises(TypeError, match="LinearPhysics"):
        DTAMReconstructor(2)(torch.ones(1, 1, 4, 4), dp.Physics(torch.square))
    with pytest.raises(ValueError, match="fails the adjoint test"):
        DTAMNet(dp.LinearPhysics(lambda x: 2 * x, lambda y: y / 2, img_size=(1, 4, 4)), 2)


@pytest.mark.parametrize(
    ("channels", "basis", "make"),
    [
        (1, None, sensing),
        (3, "haar", lambda: sensing(3)),
        (1, DCT((SIDE, SIDE)).H, lambda: dp.Inpainting((1, SIDE, SIDE), keep(1, SIDE, SIDE))),
        (1, DCT((SIDE, SIDE)).H, lambda: dp.Inpainting((1, SIDE, SIDE), keep(2, 1, SIDE, SIDE))),
        (1, None, lambda: dp.stack(sensing(), dp.Inpainting((1, SIDE, SIDE), keep(1, SIDE, SIDE)))),
    ],
    ids=["plain", "colour wavelets", "inpainting", "a mask per sample", "stacked"],
)
def test_the_reconstructor(channels, basis, make):
    synthesis = Wavelet2D((SIDE, SIDE), basis) if isinstance(basis, str) else basis
    x = images((synthesis or torch.clone)(sparse(2, channels)))
    physics, model = make(), DTAMReconstructor(6, basis)
    assert_close(model(physics(x), physics), x, atol=1e-4, rtol=0)


def test_gradients_pass_through_the_reconstructor():
    physics, x = sensing(), images(sparse(2, 1)).requires_grad_()
    DTAMReconstructor(6, backend="torch")(physics(x), physics).sum().backward()
    assert_close(x.grad[x != 0], torch.ones(12), atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_gradients_reach_the_parameters_of_a_physics(backend):
    physics = dp.Blur(KERNEL.clone(), padding="circular")
    y = physics(images(sparse(2, 1)))
    physics.filter = torch.nn.Parameter(physics.filter)
    found = DTAMReconstructor(6, backend=backend)(y, physics)
    (gradient,) = torch.autograd.grad(found.sum(), physics.filter)
    # Scaling the filter by t scales the result by 1 / t.
    assert_close((gradient * KERNEL).sum(), -found.detach().sum(), rtol=1e-4, atol=0)


def test_a_basis_of_the_wrong_size():
    physics = sensing()
    with pytest.raises(ValueError, match=r"length 10.*\(1, 16, 16\)"):
        DTAMReconstructor(2, DCT(10))(torch.ones(1, 100), physics)


def test_deepinv_evaluates_it():
    x = images(sparse(2, 1))
    loader = torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=x), batch_size=2)
    scores = deepinv.test(
        DTAMReconstructor(6), loader, sensing(), online_measurements=True, verbose=False
    )
    assert scores["PSNR"] >= 80  # where deepinv caps it


def test_deepinvs_keyword_arguments_are_accepted():
    physics, x = sensing(), images(sparse(1, 1))
    assert_close(DTAMReconstructor(6)(physics(x), physics, x_gt=x), x, atol=1e-3, rtol=0)


def test_images_are_reconstructed_with_a_mask_for_each():
    x = torch.from_numpy(grey(24)).expand(2, 1, -1, -1)
    physics = dp.Inpainting((1, 24, 24), mask=keep(2, 1, 24, 24))
    y = physics(x)
    found = PictureReconstructor()(y, physics, x_gt=x)
    assert found.shape == x.shape
    assert all(psnr(f, x[0].numpy()) > 26 for f in found)


def test_mri_is_reconstructed_in_its_two_channels():
    x = torch.from_numpy(grey(24)) * torch.tensor([0.8, -0.6]).view(1, 2, 1, 1)
    mask = keep(24, 24)
    mask[9:16, 9:16] = 1
    physics = dp.MRI(mask=mask, img_size=(24, 24))
    y = physics(x)
    found = PictureReconstructor(noise=0)(y, physics)
    assert psnr(found, x.numpy()) > psnr(physics.A_adjoint(y), x.numpy()) + 3
