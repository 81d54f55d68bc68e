import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms

from dtam_torch import Denoiser, DTAMNet, denoise
from dtam_torch.checkpoints import Saved, write_checkpoint
from dtam_torch.cli import main
from dtam_torch.formats import ImageData, read_image, write_image
from dtam_torch.imaging import Noise
from tests.imaging.photographs import colour, grey, psnr, with_impulses, with_noise

CLEAN = colour(40)
HOLES = np.eye(40, dtype=bool) | np.eye(40, k=1, dtype=bool)


def pixels(path):
    return read_image(path).pixels


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_image("noisy.png", ImageData(with_noise(CLEAN, 25 / 255)))
    write_image("scratched.png", ImageData(np.where(HOLES, 1, CLEAN)))
    Image.fromarray(HOLES).save("holes.png")

    def run(arguments):
        return main(arguments.split()), *capsys.readouterr()

    return run


def test_denoise_reports_the_noise_and_draws_a_figure(run):
    code, out, err = run("denoise noisy.png -o clean.PNG --figure both.png")
    assert (code, err) == (0, "")
    assert "Gaussian noise, sigma 2" in out
    assert psnr(pixels("clean.PNG"), CLEAN) > psnr(pixels("noisy.png"), CLEAN) + 6
    assert pixels("both.png").shape[2] > 400


def test_denoise_finds_impulses(run):
    write_image("specks.png", ImageData(with_impulses(CLEAN, 0.08)))
    assert "salt and pepper" in run("denoise specks.png -o clean.png")[1]
    assert psnr(pixels("clean.png"), CLEAN) > 35


@pytest.mark.parametrize("sigma", ["51", "51/255", "0.2"])
def test_sigma_in_each_spelling(run, sigma):
    assert "sigma 51/255" in run(f"denoise noisy.png -o clean.png --sigma {sigma}")[1]
    expected = denoise(pixels("noisy.png"), "gaussian", 0.2)
    np.testing.assert_allclose(pixels("clean.png"), expected, atol=1 / 255)


def test_a_checkpoint_replaces_the_shipped_weights(run):
    # Untrained atoms tie on clipped patches, so the kernel must not take over between the calls.
    DTAMNet(torch.eye(4), 1, backend="compiled")(torch.ones(4))
    untrained = Denoiser()
    write_checkpoint("mine.pt", Saved("Denoiser", {}, untrained.state_dict()))
    assert run("denoise noisy.png -o clean.png --checkpoint mine.pt")[0] == 0
    noisy, found = pixels("noisy.png"), pixels("clean.png")
    np.testing.assert_allclose(found, denoise(noisy, model=untrained), atol=1 / 255)
    assert np.abs(found - denoise(noisy)).max() > 3 / 255


def test_depth_alpha_and_profile_are_kept(run):
    alpha = np.linspace(0, 1, 1600, dtype=np.float32).reshape(40, 40)
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    write_image(
        "deep.png", ImageData(with_noise(CLEAN, 0.05), alpha, "uint16", icc_profile=profile)
    )
    assert run("denoise deep.png -o clean.png")[0] == 0
    result = read_image("clean.png")
    assert (result.dtype, result.icc_profile) == ("uint16", profile)
    np.testing.assert_array_equal(result.alpha, read_image("deep.png").alpha)


def test_a_rotated_photograph_comes_out_upright(run):
    upright, exif = grey(31)[:17], Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.uint8(255 * np.rot90(upright))).save("phone.jpg", exif=exif, quality=98)
    assert run("denoise phone.jpg -o clean.png")[0] == 0
    assert psnr(np.asarray(Image.open("clean.png")) / 255, upright) > 35


def test_a_folder_goes_on_past_a_damaged_image(run):
    Path("in").mkdir()
    whole = Path("noisy.png").read_bytes()
    Path("in/a.png").write_bytes(whole[:200])
    Path("in/b.png").write_bytes(whole)
    Path("in/notes.txt").write_text("not an image")
    write_image("in/c.tif", ImageData(grey(3)[None]))
    code, _, err = run("denoise in -o out/clean")
    assert code == 1 and "a.png" in err and "1 of 3 images failed" in err
    assert sorted(path.name for path in Path("out/clean").iterdir()) == ["b.png", "c.tif"]


@pytest.mark.parametrize(
    "mask",
    [
        HOLES,
        HOLES.astype(np.uint8),
        np.uint8(HOLES[..., None] * [255, 0, 0]),
        np.uint8(np.dstack([np.full((40, 40, 3), 255), 255 * HOLES])),
    ],
    ids=["one bit", "labels", "red", "white on transparent"],
)
def test_inpaint_fills_the_holes_of_any_mask(run, mask):
    Image.fromarray(mask).save("mask.png")
    code, out, err = run("inpaint scratched.png --mask mask.png -o filled.png")
    assert (code, err) == (0, "") and "79 pixels" in out
    filled = pixels("filled.png")
    np.testing.assert_array_equal(filled[:, ~HOLES], pixels("scratched.png")[:, ~HOLES])
    assert psnr(filled, CLEAN) > 35


def test_a_folder_of_masks_is_matched_by_name(run):
    for name in ("in/a.png", "in/b.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(Path("scratched.png").read_bytes())
    Path("masks").mkdir()
    Image.fromarray(HOLES).save("masks/a.bmp")
    code, _, err = run("inpaint in --mask masks -o out")
    assert code == 1 and "one mask called b" in err
    assert psnr(pixels("out/a.png"), CLEAN) > 35
    assert "holds the inputs" in run("inpaint in --mask masks -o masks")[2]


@pytest.mark.parametrize(("mask", "message"), [(~HOLES, "95% of"), (HOLES & False, "no holes")])
def test_a_unreliable_mask_warns(run, mask, message):
    Image.fromarray(mask).save("mask.png")
    code, _, err = run("inpaint scratched.png --mask mask.png -o filled.png")
    assert code == 0 and message in err and "holes must be white" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("denoise absent.png -o out.png", "absent.png"),
        ("denoise noisy.png -o noisy.png", "would overwrite an input"),
        ("denoise noisy.png -o out.png --figure noisy.png", "would overwrite an input"),
        ("denoise noisy.png -o out.png --figure out.png", "must differ"),
        ("denoise noisy.png -o absent/out.png", "does not exist"),
        ("denoise noisy.png -o out.xyz", ".xyz"),
        ("denoise . -o .", "holds the inputs"),
        ("denoise . -o out.png", "must be a folder too"),
        ("denoise noisy.png -o out.png --sigma lots", "not a noise level"),
        ("denoise noisy.png -o out.png --sigma 300", "not a noise level"),
        ("denoise noisy.png -o out.png --device abacus", "not a device"),
        ("denoise noisy.png -o out.png --checkpoint tensor.pt", "not a checkpoint"),
        ("inpaint noisy.png --mask holes.png -o holes.png", "would overwrite an input"),
        (
            "inpaint noisy.png --mask small.png -o out.png",
            "40 x 40 pixels, but its mask is 30 x 20",
        ),
        ("inpaint noisy.png --mask white.png -o out.png", "every pixel"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(run, arguments, message):
    torch.save(torch.ones(1), "tensor.pt")
    Image.fromarray(HOLES[:20, :30]).save("small.png")
    Image.fromarray(HOLES | True).save("white.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run(arguments)
    assert code != 0 and not out and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("labels", "filled", "warns"), [((1, 2), 8, False), ((85, 255), 4, True)])
def test_every_label_of_a_mask_is_filled_or_warned_of(run, labels, filled, warns):
    mask = np.zeros(CLEAN.shape[1:], np.uint8)
    mask[2, :4], mask[9, :4] = labels
    Image.fromarray(mask).save("labels.png")
    code, out, err = run("inpaint noisy.png --mask labels.png -o filled.png")
    assert code == 0 and f"{filled} pixels in holes" in out and ("not filled" in err) == warns


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize(
    "error",
    [MemoryError(), torch.OutOfMemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate")],
)
def test_each_warning_and_failure_in_a_folder_names_its_file(run, monkeypatch, error):
    def denoise_adapted(adapter, *_):
        warnings.warn("a doubt", stacklevel=1)
        if adapter.shape[1] == 2:
            raise error
        return adapter.samples[0], [Noise("gaussian", 0.1)]

    monkeypatch.setattr("dtam_torch.cli.images_job.denoise_adapted", denoise_adapted)
    Path("in").mkdir()
    for side in (1, 2, 3):
        write_image(f"in/{side}.png", ImageData(CLEAN[:, :side]))
    code, _, err = run("denoise in -o out")
    first, second, third = (Path(f"in/{side}.png") for side in (1, 2, 3))
    assert code == 1 and err.splitlines()[:4] == [
        f"warning: {first}: a doubt",
        f"warning: {second}: a doubt",
        f"error: {second}: not enough memory for this input",
        f"warning: {third}: a doubt",
    ]
    assert sorted(path.name for path in Path("out").iterdir()) == ["1.png", "3.png"]
