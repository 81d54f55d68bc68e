from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from dtam_torch.cli import main
from tests.imaging.photographs import colour, grey, psnr, with_impulses, with_noise

CLEAN = grey(40)
NOISY = with_noise(CLEAN, 0.06)
COUNTS = np.uint16(100 + 200 * NOISY)
HOLES = np.eye(40, dtype=bool) | np.eye(40, k=1, dtype=bool)
RGB = np.uint8(255 * colour(40).transpose(1, 2, 0))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(HOLES).save("holes.png")

    def run(arguments, code=0):
        assert main(arguments.split()) == code
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("marker", "tags"),
    [(-3.4e38, []), (np.nan, []), (-9999, []), (-5, [(42113, "s", 0, "-5", True)])],
)
def test_pixels_with_no_data_are_kept_or_filled(run, marker, tags):
    given = np.float32(np.where(HOLES, marker, 800 * NOISY))
    tifffile.imwrite("map.tif", given, extratags=[*tags, (33550, "d", 3, (30, 30, 0), True)])
    assert not run("denoise map.tif -o clean.tif").err
    with tifffile.TiffFile("clean.tif") as tiff:
        clean = tiff.asarray()
        assert tiff.pages[0].tags[33550].value == (30, 30, 0)
    np.testing.assert_array_equal(clean[HOLES], given[HOLES])
    assert psnr(clean[~HOLES] / 800, CLEAN[~HOLES]) > psnr(NOISY, CLEAN) + 3
    for mask in ("--mask holes.png", ""):
        run(f"inpaint map.tif -o filled.tif {mask}")
        assert psnr(tifffile.imread("filled.tif") / 800, CLEAN) > psnr(NOISY, CLEAN) - 0.5


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (np.float32(1e3 * NOISY - 333), {}),
        (np.float64(NOISY) / 3 + 1e5, {"byteorder": ">"}),
        (np.int32(2e9 * CLEAN) | 1, {}),
        (COUNTS, {"photometric": "miniswhite"}),
        (np.dstack([RGB // 2, np.full((40, 40), 131, np.uint8)]), {"extrasamples": ["assocalpha"]}),
    ],
)
def test_inpaint_keeps_every_other_bit(run, samples, options):
    tifffile.imwrite("in.tif", samples, **options)
    assert not run("inpaint in.tif --mask holes.png -o out.tif").err
    filled = tifffile.imread("out.tif")
    np.testing.assert_array_equal(filled[~HOLES], samples[~HOLES])
    assert filled.dtype == samples.dtype and (filled != samples).any()


def test_packed_twelve_bits_keep_their_counts(run):
    bits = np.unpackbits(COUNTS.astype(">u2").view(np.uint8)).reshape(-1, 16)[:, 4:]
    tifffile.imwrite("in.tif", np.packbits(bits).reshape(40, 60))
    with tifffile.TiffFile("in.tif", mode="r+b") as tiff:
        for name, value in {"ImageWidth": 40, "BitsPerSample": 12, "ImageDescription": ""}.items():
            tiff.pages[0].tags[name].overwrite(value)
    run("inpaint in.tif --mask holes.png -o out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif")[~HOLES], COUNTS[~HOLES])


def test_sixteen_bit_pgm_is_kept_and_jpeg_warns(run):
    Path("in.pgm").write_bytes(b"P5 40 40 65535\n" + COUNTS.astype(">u2").tobytes())
    run("inpaint in.pgm --mask holes.png -o out.pgm")
    np.testing.assert_array_equal(np.asarray(Image.open("out.pgm"))[~HOLES], COUNTS[~HOLES])
    assert "outside the holes" in run("inpaint in.pgm --mask holes.png -o out.jpg").err


@pytest.mark.parametrize(
    "options",
    [{}, {"truncate": True}, {"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}],
)
def test_every_frame_of_a_stack_is_done(run, options):
    stack = np.uint16([500 + 2000 * with_noise(CLEAN, 0.06, seed) for seed in range(2)])
    tifffile.imwrite("stack.tif", stack, **options)
    assert "2 frames" in run("denoise stack.tif -o clean.tif").out
    clean = tifffile.imread("clean.tif")
    assert clean.shape == stack.shape and (clean[0] != clean[1]).any()
    assert all(psnr((frame - 500.0) / 2000, CLEAN) > psnr(NOISY, CLEAN) + 3 for frame in clean)
    assert "only a .tif file" in run("denoise stack.tif -o clean.png", code=1).err


def test_a_stack_that_was_cut_short_is_refused(run):
    tifffile.imwrite("stack.tif", np.stack([COUNTS] * 5), imagej=True, truncate=True)
    Path("stack.tif").write_bytes(Path("stack.tif").read_bytes()[:-5000])
    assert "truncated" in run("denoise stack.tif -o clean.tif", code=1).err


def test_a_stack_takes_a_mask_for_each_frame(run):
    stack, masks = np.stack([COUNTS] * 2), np.stack([HOLES, HOLES[::-1]])
    tifffile.imwrite("stack.tif", stack * ~masks)
    tifffile.imwrite("masks.tif", masks, photometric="minisblack")
    run("inpaint stack.tif --mask masks.tif -o filled.tif")
    assert tifffile.imread("filled.tif").min() > 50


def test_metadata_is_kept_or_its_loss_is_named(run):
    metadata = {"unit": "um", "spacing": 2.0, "Info": "20× objective"}
    tifffile.imwrite("in.tif", COUNTS, imagej=True, resolution=(1 / 0.325,) * 2, metadata=metadata)
    assert not run("denoise in.tif -o out.tif").err
    with tifffile.TiffFile("out.tif") as tiff:
        assert metadata.items() <= tiff.imagej_metadata.items()
        assert 1 / tiff.pages[0].resolution[0] == pytest.approx(0.325)
    assert "without the description and pixel size" in run("denoise in.tif -o out.png").err

    notes = PngImagePlugin.PngInfo()
    notes.add_text("Title", "A portrait")
    Image.fromarray(RGB).save("in.png", pnginfo=notes)
    assert not run("denoise in.png -o out.png").err
    assert Image.open("out.png").text == {"Title": "A portrait"}
    assert "without the text notes" in run("denoise in.png -o out.tif").err


def test_twelve_bits_in_sixteen_show_their_impulses(run):
    tifffile.imwrite("in.tif", np.uint16(4095 * with_impulses(CLEAN, 0.08)))
    assert "salt and pepper" in run("denoise in.tif -o out.tif").out
    assert psnr(tifffile.imread("out.tif") / 4095, CLEAN) > 33


def test_sigma_in_counts(run):
    tifffile.imwrite("in.tif", COUNTS)
    assert "--sigma-counts" in run("denoise in.tif -o out.tif --sigma 15").err
    out, err = run("denoise in.tif -o out.tif --sigma-counts 12")
    assert "12 in counts" in out and not err
    assert psnr((tifffile.imread("out.tif") - 100.0) / 200, CLEAN) > psnr(NOISY, CLEAN) + 4


@pytest.mark.parametrize("mask", ["", "--mask erased.png", "--mask copy.png"])
def test_erased_pixels_are_filled_and_become_opaque(run, mask):
    erased = np.dstack([RGB, np.full((40, 40), 255, np.uint8)]) * ~HOLES[..., None]
    for name in ("erased.png", "copy.png"):
        Image.fromarray(erased).save(name)
    assert "79 pixels" in run(f"inpaint erased.png -o filled.png {mask}").out
    filled = np.asarray(Image.open("filled.png"))
    assert (filled[..., 3] == 255).all() and psnr(filled[..., :3] / 255, RGB / 255) > 35


def test_finding_nothing_says_what_to_try(run):
    assert "try --noise correlated" in run("denoise holes.png -o out.png").out
    assert "pass a --mask" in run("inpaint holes.png -o out.png", code=1).err


def test_a_kind_by_name_and_strength(run):
    tifffile.imwrite("in.tif", COUNTS)
    assert "photon noise" in run("denoise in.tif -o out.tif --noise poisson --strength 0").out
    np.testing.assert_array_equal(tifffile.imread("out.tif"), COUNTS)


@pytest.mark.parametrize(
    ("photometric", "extras", "planes"),
    [
        ("minisblack", [0, 0, 0], "contig"),
        ("minisblack", [0], "separate"),
        ("minisblack", [0, 2], "contig"),
        ("rgb", [0], "contig"),
        ("rgb", [2, 0], "separate"),
    ],
)
def test_every_sample_that_is_not_tagged_as_alpha_is_denoised(run, photometric, extras, planes):
    kinds = [0] * (3 if photometric == "rgb" else 1) + extras
    clean = np.stack([np.rot90(CLEAN, turns) for turns in range(len(kinds))])
    if photometric == "rgb":
        clean[:3] = colour(40)
    given = np.uint16(9000 + 40_000 * with_noise(clean, 0.06))
    given[np.nonzero(kinds)] = 60_000 + np.arange(40)
    axis = -1 if planes == "contig" else 0
    options = {"photometric": photometric, "extrasamples": extras, "planarconfig": planes}
    tifffile.imwrite("in.tif", np.moveaxis(given, 0, axis), **options)
    assert not run("denoise in.tif -o out.tif --sigma-counts 2400").err
    with tifffile.TiffFile("out.tif") as tiff:
        (page,) = tiff.pages
        found = np.moveaxis(page.asarray(), axis, 0)
        assert list(page.extrasamples) == extras
    for kind, before, after, truth in zip(kinds, given, found, clean, strict=True):
        if kind:
            np.testing.assert_array_equal(after, before)
        else:
            assert psnr((after - 9e3) / 4e4, truth) > psnr((before - 9e3) / 4e4, truth) + 2.5
    assert "only a .tif file" in run("denoise in.tif -o out.png", code=1).err


def test_data_that_is_tagged_as_alpha_is_denoised_or_warned_of(run):
    options = {"photometric": "rgb", "extrasamples": ["unassalpha"]}
    tifffile.imwrite("in.tif", np.dstack([RGB, np.uint8(255 * NOISY)]), **options)
    assert "in.tif: the alpha channel is noisy" in run("denoise in.tif -o out.tif").err
    tifffile.imwrite("in.tif", np.float32(np.dstack([RGB, 255 * NOISY])), **options)
    run("denoise in.tif -o out.tif")
    assert psnr(tifffile.imread("out.tif")[..., 3] / 255, CLEAN) > psnr(NOISY, CLEAN) + 3


@pytest.mark.parametrize("command", ["denoise", "inpaint --mask holes.png"])
def test_an_offset_costs_nothing(run, command):
    offsets = np.array([0, 1e4, 1e9, -1e7])[:, None, None]
    given = NOISY if command == "denoise" else CLEAN
    tifffile.imwrite("in.tif", 255.0 * given.astype(float) + offsets, photometric="minisblack")
    assert not run(f"{command} in.tif -o out.tif").err
    plain, *shifted = (psnr(frame / 255, CLEAN) for frame in tifffile.imread("out.tif") - offsets)
    assert min(shifted) > plain - 0.5 > psnr(NOISY, CLEAN) + 3
