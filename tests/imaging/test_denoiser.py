import copy
from importlib.resources import files

import numpy as np
import pytest
import torch
from scipy.fft import dctn
from skimage.restoration import denoise_nl_means

from dtam_torch import Denoiser, DTAMLayer, DTAMNet, denoise, inpaint
from dtam_torch.imaging.patches import PatchGrid, cosine_atoms
from tests.imaging.photographs import colour, grey, psnr, with_impulses, with_noise

SIGMA = 25 / 255


@pytest.fixture(scope="module")
def trained():
    return Denoiser.load()


def noisy_batch(side=18):
    return torch.from_numpy(np.stack([with_noise(colour(side), SIGMA, seed) for seed in (0, 1)]))


def test_the_complete_cosines_are_scipys_dct():
    patch = np.random.default_rng(0).normal(size=(8, 8))
    found = patch.ravel() @ cosine_atoms(8, 8).numpy()
    np.testing.assert_allclose(found, dctn(patch, norm="ortho").ravel(), atol=1e-5)


def test_patches_are_windows_on_the_mirrored_image():
    pixels = np.arange(35.0).reshape(5, 7)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(pixels, (2, 3), "symmetric"), (4, 4))
    image = torch.from_numpy(pixels)
    grid = PatchGrid(image, 4, 2)
    patches = grid.cut(image)
    np.testing.assert_array_equal(patches, windows[::2, ::2].reshape(-1, 16))
    torch.testing.assert_close(grid.average(lambda cut: (cut, cut + 1), image), image)


def test_runs_of_patches_change_neither_result_nor_gradient(trained, monkeypatch):
    model, found = copy.deepcopy(trained).double(), []
    for run in (2**19, 2**14):
        monkeypatch.setattr("dtam_torch.imaging.patches._CPU_CHUNK", run)
        noisy = noisy_batch().double().requires_grad_()
        result = model(noisy, SIGMA)
        found.append((result, *torch.autograd.grad(result.square().sum(), noisy)))
    torch.testing.assert_close(*found)


def test_an_accelerator_also_gets_the_patches_in_chunks():
    grid = PatchGrid(torch.empty(1, 3, 1264, 1264, device="meta"), 12, 3)
    sizes = [3 * chunk.numel() for chunk in grid.chunks(3)]
    assert max(sizes) <= 2**23 and sum(sizes) >= 3 * 12**2 * (1264 // 3) ** 2


@pytest.mark.parametrize("level", [15, 25, 50])
def test_trained_beats_untrained_which_beats_non_local_means(trained, level):
    clean, sigma = grey(96), level / 255
    noisy = with_noise(clean, sigma)
    peer = max(
        psnr(denoise_nl_means(noisy, 5, 6, h * sigma, sigma=sigma), clean) for h in (0.4, 0.6, 0.8)
    )
    ours = [psnr(denoise(noisy, "gaussian", sigma, model=m), clean) for m in (trained, Denoiser())]
    assert ours[0] > ours[1] + 0.3
    assert ours[1] > peer


def test_the_result_rests_on_dtamnets_code(trained):
    model, clean = copy.deepcopy(trained), grey()
    noisy = torch.from_numpy(with_noise(clean, SIGMA))
    (coder,) = (module for module in model.modules() if isinstance(module, DTAMNet))
    coder.register_forward_hook(lambda module, inputs, code: torch.zeros_like(code))
    first = [SIGMA * m.sparse(noisy[None, None] / SIGMA) for m in (model, trained)]
    assert psnr(first[0], clean) < psnr(first[1], clean) - 1
    # The filters make up for most of a poor first pass, but not all.
    assert psnr(model(noisy, SIGMA), clean) < psnr(trained(noisy, SIGMA), clean) - 0.1


def test_the_layers_take_several_atoms_and_the_qp_chooses_among_them(trained):
    model, clean, sigma = copy.deepcopy(trained), grey(), 15 / 255
    noisy = torch.from_numpy(with_noise(clean, sigma))[None, None] / sigma
    coder, crowded = model.sparse.coder, []

    def compress(problem, state, memory, proposed):
        candidates = torch.cat([state.support, proposed], -1).tolist()
        crowded.extend(len({*row} - {-1}) > coder.k for row in candidates)
        return DTAMLayer.compress(coder.layers[-1], problem, state, memory, proposed)

    coder.layers[-1].compress = compress
    learned = psnr(sigma * model.sparse(noisy), clean)
    assert np.mean(crowded) > 0.5
    coder.layers = torch.nn.ModuleList(DTAMLayer() for _ in coder.layers)
    assert learned > psnr(sigma * model.sparse(noisy), clean) + 0.15


def test_the_shipped_weights_are_small():
    assert len((files("dtam_torch.imaging") / "denoiser.pt").read_bytes()) < 2e6


def test_loading_leaves_the_random_generator_alone():
    before = torch.get_rng_state()
    Denoiser.load()
    assert torch.equal(before, torch.get_rng_state())


def test_every_weight_gets_a_gradient():
    model = Denoiser.load().requires_grad_()
    (model(noisy_batch(), SIGMA) - torch.from_numpy(colour(18))).square().sum().backward()
    for name, weight in model.named_parameters():
        # The first layer has no memory for its β to act on.
        idle = name.endswith("layers.0.beta_logit")
        assert weight.grad.isfinite().all() and weight.grad.any() != idle, name


@pytest.mark.parametrize("wrt", ["image", "dictionary", "sigma"])
def test_gradients_match_finite_differences(trained, wrt):
    model = copy.deepcopy(trained).double()
    values = {
        "image": noisy_batch(10)[:1].double(),
        "dictionary": model.sparse.coder.A.detach(),
        "sigma": torch.tensor([SIGMA / 2], dtype=torch.float64),
    }

    def run(value):
        given = values | {wrt: value}
        weights = {"sparse.coder.A": given["dictionary"]}
        return torch.func.functional_call(model, weights, (given["image"], given["sigma"]))

    with torch.random.fork_rng():
        torch.manual_seed(0)
        start = values[wrt].clone().requires_grad_()
        assert torch.autograd.gradcheck(run, start, eps=1e-8, atol=1e-6, fast_mode=True)


def test_each_image_of_a_batch_has_its_own_sigma(trained):
    batch = noisy_batch()
    together = trained(batch, torch.tensor([SIGMA, 0.0]))
    torch.testing.assert_close(together[0], trained(batch[0], SIGMA), atol=1e-4, rtol=0)
    assert torch.equal(together[1], batch[1])
    assert trained(batch[:0], SIGMA).shape == (0, 3, 18, 18)


def test_holes_are_filled_as_inpaint_fills_them(trained):
    image, holes = torch.from_numpy(colour(18)), torch.eye(18, dtype=torch.bool)
    filled = trained(image.masked_fill(holes, torch.nan), 0, holes)
    torch.testing.assert_close(filled.clamp(0, 1), inpaint(image, holes))


def test_autocast_costs_little(trained):
    clean = colour(32)
    noisy = torch.from_numpy(with_noise(clean, SIGMA))
    with torch.autocast("cpu"):
        rough = trained(noisy, SIGMA)
    assert psnr(rough, clean) > psnr(trained(noisy, SIGMA), clean) - 0.1


def test_faint_noise_survives_float16_autocast(trained):
    noisy = torch.from_numpy(with_noise(colour(32), 2 / 255))
    with torch.autocast("cpu", torch.float16):
        found = trained(noisy, 2 / 255), denoise(noisy)
    torch.testing.assert_close(found, (trained(noisy, 2 / 255), denoise(noisy)), atol=2e-3, rtol=0)


def test_no_tensor_is_made_on_the_default_device():
    noisy = torch.from_numpy(with_impulses(with_noise(colour(40), 0.05).clip(0, 1), 0.1))
    holes = torch.ones(40, 40).triu(30).bool()
    expected = denoise(noisy), inpaint(noisy, holes)
    with torch.device("meta"):
        found = denoise(noisy), inpaint(noisy, holes)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    noisy = torch.from_numpy(with_impulses(with_noise(colour(), 0.05), 0.1))
    assert psnr(denoise(noisy.cuda()).cpu(), denoise(noisy).numpy()) > 45


@pytest.mark.parametrize("sigma", [-0.1, float("nan"), [0.1, 0.1, 0.1]])
def test_a_bad_sigma_is_named(trained, sigma):
    with pytest.raises(ValueError, match="sigma must be"):
        trained(noisy_batch(), sigma)
