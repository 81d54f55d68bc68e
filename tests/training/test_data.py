import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from dtam_torch.formats import FileError
from dtam_torch.training.pictures import FREE_PHOTOGRAPHS, PictureData
from dtam_torch.training.recipes import find_recipe
from dtam_torch.training.recovery import SyntheticData
from tests.training.support import write_images


def test_no_image_is_in_both_training_and_validation(tmp_path):
    for shade in range(10):
        (tmp_path / str(shade % 2)).mkdir(exist_ok=True)
        Image.new("L", (20, 30), 20 * shade).save(tmp_path / str(shade % 2) / f"{shade}.PNG")
    data = PictureData(str(tmp_path), validation=0.3, crop=8, smallest_scale=0.5)
    training, validation = (
        {round(255 * float(data.sample(i, held_out).clean.mean())) for i in range(80)}
        for held_out in (False, True)
    )
    assert len(validation) == 3
    assert sorted([*training, *validation]) == list(range(0, 200, 20))


def test_validation_and_its_noise_never_change(tmp_path):
    write_images(tmp_path, 4)

    def validation_set(global_seed, **options):
        torch.manual_seed(global_seed)
        data = PictureData(str(tmp_path), crop=16, validation_samples=6, **options)
        return [torch.cat(field) for field in zip(*data.val_dataloader(), strict=True)]

    first = validation_set(0)
    torch.testing.assert_close(validation_set(1, batch_size=3), first, rtol=0, atol=0)
    assert not torch.equal(validation_set(0, seed=1)[1], first[1])
    assert first[1].std() == pytest.approx(1, abs=0.1)


def test_training_crops_come_in_all_eight_orientations(tmp_path):
    pixels = np.array([[0, 50], [100, 250]], dtype=np.uint8)
    for name in ("a.png", "b.png"):
        Image.fromarray(pixels).save(tmp_path / name)
    data = PictureData(str(tmp_path), crop=2)
    seen = {
        tuple((255 * data.sample(i, False).clean).round().flatten().tolist()) for i in range(99)
    }
    assert seen == {tuple(np.rot90(p, turn).flat) for p in (pixels, pixels.T) for turn in range(4)}


@pytest.mark.parametrize("colour", [False, True])
def test_any_kind_and_size_of_image_gives_crops_of_one_shape(tmp_path, colour):
    Image.new("RGBA", (3, 50), (51, 51, 51, 9)).save(tmp_path / "thin.png")
    Image.new("I;16", (40, 40), 13107).save(tmp_path / "deep.tif")
    Image.new("L", (1, 1), 51).save(tmp_path / "dot.bmp")
    (tmp_path / "notes.txt").write_text("not an image")
    data = PictureData(str(tmp_path), ["dot.bmp"], crop=16, colour=colour, smallest_scale=0.3)
    crops = torch.stack([data.sample(i, held_out=i < 2).clean for i in range(12)])
    expected = torch.full((12, 3 if colour else 1, 16, 16), 0.2)
    torch.testing.assert_close(crops, expected, atol=1e-4, rtol=0)


def test_default_photographs_are_installed_and_exclude_the_cameraman():
    data = PictureData()
    images = data.training_images + data.validation_images
    assert len(images) == len(FREE_PHOTOGRAPHS)
    assert all(path.is_file() and "camera" not in path.name for path in images)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (0, {}, r"no \w+ in this folder"),
        (1, {}, "two images or more"),
        (2, {"validation": 1.0}, r"validation must be a number in \(0, 1\)"),
        (2, {"validation": ["7.png"]}, "7.png, which is not among the images"),
        (2, {"validation": ["0.png", "1.png"]}, "leave some to train on"),
        (2, {"batch_size": 0}, "batch_size must be an integer of at least 1"),
    ],
)
def test_bad_settings_are_named(tmp_path, count, options, message):
    write_images(tmp_path, count)
    with pytest.raises(ValueError, match=message):
        PictureData(str(tmp_path), **options)


@pytest.mark.parametrize("recipe", ["beta_gamma", "noisy", "denoise"])
def test_a_recipes_held_out_names_are_ignored_in_a_folder_without_them(tmp_path, recipe):
    names = yaml.safe_load(find_recipe(recipe).read_text())["data"]["init_args"]["validation"]
    write_images(tmp_path, 10)
    assert len(PictureData(str(tmp_path), names).validation_images) == 2
    with pytest.raises(ValueError, match="not among the images"):
        PictureData(str(tmp_path), names[:1])
    for name in names:
        (tmp_path / name).touch()
    assert [path.name for path in PictureData(str(tmp_path), names).validation_images] == names


def test_a_damaged_image_is_named_before_training_starts(tmp_path):
    write_images(tmp_path, 3)
    (tmp_path / "1.png").write_bytes((tmp_path / "1.png").read_bytes()[:100])
    with pytest.raises(FileError, match=r"1\.png"):
        PictureData(str(tmp_path)).setup("fit")


def test_synthetic_vectors_are_sparse_and_held_out_ones_are_new():
    data = SyntheticData(n=30, k=4)
    vectors = torch.stack([data.sample(i // 2, held_out=bool(i % 2)).clean for i in range(20)])
    assert ((vectors != 0).sum(-1) == 4).all()
    assert len(vectors.unique(dim=0)) == 20


def test_runs_keep_every_nonzero_and_reach_both_ends():
    data = SyntheticData(n=14, k=9, run=3)
    patterns = ["".join("01"[bool(v)] for v in data.sample(i, False).clean) for i in range(60)]
    assert {pattern.replace("111", "") for pattern in patterns} == {"00000"}
    assert {pattern[0] for pattern in patterns} == {pattern[-1] for pattern in patterns} == {*"01"}
    with pytest.raises(ValueError, match="run must divide k"):
        SyntheticData(n=14, k=9, run=2)


def test_drawings_are_repeatable_and_hold_nothing_of_a_held_out_image(tmp_path, monkeypatch):
    monkeypatch.setattr("dtam_torch.training.pictures._DRAWINGS", 1)
    Image.new("RGB", (20, 20), "red").save(tmp_path / "held.png")
    Image.new("RGB", (20, 20), "grey").save(tmp_path / "grey.png")
    first, second = (
        PictureData(str(tmp_path), ["held.png"], crop=400, colour=True, drawings=1)
        .sample(0, held_out=False)
        .clean
        for _ in range(2)
    )
    assert torch.equal(first, second) and first.dtype == torch.float32
    assert first.std() > 0.03 and first.min() >= 0 and first.max() <= 1
    assert torch.equal(first[0], first[1])
