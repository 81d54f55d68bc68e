import numpy as np
import pytest
import torch
from skimage.restoration import inpaint_biharmonic

from dtam_torch import inpaint
from dtam_torch.imaging import tiles
from tests.imaging.photographs import colour, grey, psnr


def scattered(shape, share):
    return np.random.default_rng(0).random(shape) < share


def scratches(side):
    lines = np.arange(side) % 19 < 2
    return np.roll(lines[:, None] | lines, 7, (0, 1))


@pytest.mark.parametrize(
    "holes", [scattered((80, 80), 0.1), scattered((80, 80), 0.6), scratches(80)]
)
def test_it_beats_biharmonic_and_changes_only_holes(holes):
    clean = grey(80)
    filled = inpaint(np.where(holes, np.nan, clean), holes)
    np.testing.assert_array_equal(filled[~holes], clean[~holes])
    assert psnr(filled, clean) > psnr(inpaint_biharmonic(clean * ~holes, holes), clean)


def test_stripes_carry_on_across_a_gap():
    stripes = np.tile(0.5 + 0.3 * np.cos(np.arange(40) * 0.9), (40, 1))
    holes = np.zeros((40, 40), bool)
    holes[18:22] = True
    assert np.abs(inpaint(stripes * ~holes, holes) - stripes).max() < 0.03


def test_a_hole_far_wider_than_a_patch_follows_its_surroundings():
    ramp = np.add.outer(np.linspace(0.1, 0.4, 71), np.linspace(0, 0.5, 65))
    holes = np.pad(np.ones((41, 35), bool), 15)
    assert np.abs(inpaint(ramp * ~holes, holes) - ramp).max() < 0.05


def test_a_dim_image_is_filled_as_well_as_a_bright_one():
    clean, holes = grey(40), scratches(40)
    dim = 100 * inpaint(clean / 100, holes)
    assert psnr(dim, clean) == pytest.approx(psnr(inpaint(clean, holes), clean), abs=0.5)


def test_one_known_pixel_is_enough():
    holes = np.ones((13, 9), bool)
    holes[12, 0] = False
    np.testing.assert_allclose(inpaint(0.7 * ~holes, holes), 0.7, atol=1e-4)


def test_a_hole_in_one_channel_draws_on_the_others():
    clean = colour(48)
    holes = scattered(clean.shape, 0.15)
    apart = np.stack([inpaint(*pair) for pair in zip(clean, holes, strict=True)])
    assert psnr(inpaint(clean, holes), clean) > psnr(apart, clean) + 3


def test_tiles_leave_no_seams(monkeypatch):
    clean, holes = grey(150)[:40], scratches(150)[:40]
    whole = inpaint(clean, holes)
    monkeypatch.setattr(tiles, "CPU_TILE_SAMPLES", 40 * 75)
    assert psnr(inpaint(clean, holes), whole) > psnr(whole, clean) + 20


def test_the_gradient_matches_finite_differences():
    holes = torch.from_numpy(scattered((12, 12), 0.1))
    image = torch.from_numpy(grey(12)).double().requires_grad_()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(
            lambda x: inpaint(x, holes), image, eps=1e-8, atol=1e-6, fast_mode=True
        )


def test_masks_of_ones_or_of_255_or_with_no_holes():
    clean, holes = colour(16), scattered((16, 16), 0.1)
    expected = inpaint(clean, holes)
    for same in (holes * 1.0, holes.astype(np.uint8) * 255, torch.from_numpy(holes)[None]):
        np.testing.assert_allclose(inpaint(clean, same), expected, atol=1e-3)
    np.testing.assert_array_equal(inpaint(clean, holes & False), clean)


@pytest.mark.parametrize(
    ("holes", "message"),
    [
        (np.zeros((8, 9)), r"\(9, 8\).* but has shape \(8, 9\)"),
        (np.zeros((2, 9, 8)), r"has shape \(2, 9, 8\)"),
        (np.ones((9, 8)), "nothing to fill it from"),
        (np.full((9, 8), 0.5), "true .* at a hole"),
    ],
)
def test_a_bad_mask_is_named(holes, message):
    with pytest.raises(ValueError, match=message):
        inpaint(np.zeros((3, 9, 8)), holes)
