"""The denoiser as one graph, and in half precision."""

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import Denoiser
from tests.devices import LikeMPS
from tests.runtimes import onnx_runtime


def images(channels):
    ramp = torch.linspace(-1, 1, 18)
    clean = (0.5 + 0.4 * torch.cos(9 * torch.hypot(ramp[:, None], ramp))).expand(
        2, channels, -1, -1
    )
    sigma = torch.tensor([0.02, 0.1])
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return clean + sigma[:, None, None, None] * noise, sigma


def assert_alike(found, expected, sigma):
    """To a twentieth of the noise, as a root mean square."""
    assert ((found - expected).square().mean((1, 2, 3)).sqrt() < sigma / 20).all()


@pytest.mark.filterwarnings("error:with depth=")
@pytest.mark.parametrize("channels", [1, 3])
def test_the_static_form_gives_the_denoisers_image(channels):
    model, (noisy, sigma) = Denoiser.load(), images(channels)
    fixed = model.static()
    found = fixed(noisy, sigma)
    assert_alike(found, model(noisy, sigma), sigma)
    assert_alike(torch.vmap(fixed)(noisy, sigma), found, sigma)
    assert_alike(fixed(noisy[1], 0.1)[None], found[1:], 0.1)


def test_the_static_form_reads_no_value_and_needs_no_float64():
    fixed, (noisy, sigma) = Denoiser().static(), images(3)
    del fixed.sparse.coder.layers[2:]  # The meta device is slow.
    with LikeMPS():
        assert fixed(noisy, sigma).isfinite().all()
    assert fixed.to("meta")(noisy.to("meta"), sigma.to("meta")).shape == noisy.shape


@pytest.mark.bulk
def test_the_static_form_exports_with_any_batch():
    model, (noisy, sigma) = Denoiser.load(), images(1)
    del model.sparse.coder.layers[1:], model.filters[1:]  # Tracing is slow.
    fixed, batch = model.static(), {0: torch.export.Dim("batch")}
    program = torch.export.export(fixed, (noisy, sigma), dynamic_shapes=[batch, batch])
    assert_close(program.module()(noisy[1:], sigma[1:]), fixed(noisy[1:], sigma[1:]))


@pytest.mark.bulk
@pytest.mark.parametrize("channels", [1, 3])
def test_the_static_form_in_onnx_runtime(channels, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixed, (noisy, sigma) = Denoiser.load().static(), images(channels)
    run = onnx_runtime(fixed, noisy, sigma)
    for rows in ([1], [0, 1, 1]):
        assert_alike(
            run(noisy[rows], sigma[rows]), fixed(noisy[rows], sigma[rows]), sigma[rows] / 5
        )


def test_the_static_forms_state_dict_holds_its_layers():
    (noisy, sigma), fixed, blank = images(1), Denoiser.load().static(), Denoiser().static()
    blank.load_state_dict(fixed.state_dict())
    assert torch.equal(blank(noisy, sigma), fixed(noisy, sigma))


def test_the_static_form_and_a_bad_sigma():
    fixed, (noisy, _) = Denoiser().static(), images(1)
    with pytest.raises(ValueError, match="sigma must be a number"):
        fixed(noisy, -0.1)
    with pytest.raises(ValueError, match="one for each of the 2 images"):
        fixed(noisy, torch.ones(3))
    found = fixed(noisy, torch.tensor([-0.1, 0.1]))
    assert found[0].isnan().all() and found[1].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_weights_in_half_precision(dtype):
    noisy, sigma = images(3)
    noisy = noisy.to(dtype)
    model = Denoiser.load().to(dtype).requires_grad_()
    expected = Denoiser.load().to(dtype).float()(noisy, sigma)
    found = model(noisy, sigma)
    assert_close(found, expected)
    assert_alike(model.static()(noisy, sigma), expected, 2 * sigma)
    assert_close(model(noisy, 1e-7), noisy)
    found.square().sum().backward()
    assert all(p.grad.dtype == dtype and p.grad.any() for p in model.filters.parameters())
    assert model.sparse.coder.A.grad.isfinite().all()
