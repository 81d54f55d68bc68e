"""`dtam experiment`, on small inputs."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pywt
import soundfile
import tifffile
from PIL import Image
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio

from dtam_torch.cli import main
from dtam_torch.experiments import audio, image, methods, synthetic

SMALL = "synthetic --shape 30 60 -k 2,20 --trials 12 --trials-per-matrix 5 --methods omp,stomp"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these small experiments do."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def run(command, folder="out"):
    return main(["experiment", *command.split(), "-o", folder])


def table(folder="out"):
    """The results, without the times."""
    with Path(folder, "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [{key: v for key, v in row.items() if "seconds" not in key} for row in rows]


def chirp(length):
    t = np.arange(length) / length
    return 0.5 * np.sin(40 * t**2) * np.sin(np.pi * t) ** 2


def test_synthetic_runs_every_method_through_its_transition(capsys):
    every = ",".join(methods.SOLVERS)
    assert run(f"synthetic --quick --shape 40 80 -k 2:32:30 --trials 3 --methods {every}") == 0
    found = [(row["method"], row["k"], row["successes"]) for row in table()]
    assert found == [(m, *point) for m in methods.SOLVERS for point in [("2", "3"), ("32", "0")]]
    assert capsys.readouterr().out.splitlines()[-2].split() == ["50%", "at", *["17"] * 7]
    assert min(Image.open("out/success.png").size) > 400


def test_trials_are_the_papers_and_do_not_depend_on_the_other_trials():
    setup = synthetic.Setup(m=20, n=50, trials_per_matrix=2, seed=0)
    (A, x), (B, z), (_, last) = setup.draw(7, range(5))
    np.testing.assert_allclose(A.norm(dim=0), 1, rtol=1e-6)
    assert (x != 0).sum(-1).tolist() == [7, 7]
    assert len(last) == 1
    assert not A.equal(B)
    assert not x[0].equal(x[1])
    [(again, same)] = setup.draw(7, range(2, 4))
    assert again.equal(B)
    assert same.equal(z)


def test_an_interrupted_run_resumes_and_equals_an_uninterrupted_one(monkeypatch, no_figures):
    calls = []

    def counted(*arguments):
        calls.append(arguments[0])
        if len(calls) == 5:
            raise KeyboardInterrupt
        return methods.solve(*arguments)

    assert run(SMALL, "uninterrupted") == 0
    monkeypatch.setattr(synthetic, "solve", counted)
    assert run(SMALL) == 130
    assert run(SMALL) == 0
    assert len(calls) == 2 * 2 * 3 + 1  # Each k, method and matrix, and the one interrupted.
    assert table() == table("uninterrupted")
    assert run(f"{SMALL} --seed 1", "reseeded") == 0
    assert table() != table("reseeded")


def test_progress_of_format_1_still_resumes(monkeypatch, no_figures):
    command = "synthetic --shape 30 60 -k 10 --trials 10 --trials-per-matrix 10 --methods omp"
    assert run(command, "fresh") == 0
    shutil.copytree(Path(__file__).with_name("progress_v1"), "out/progress")
    monkeypatch.setattr(synthetic, "solve", None)
    assert run(command) == 0
    assert table() == table("fresh")


def test_progress_that_cannot_be_resumed_is_refused_and_kept(capsys, no_figures):
    assert run(SMALL) == 0
    before = Path("out/results.csv").read_bytes()
    assert run(f"{SMALL} --seed 1") == 1
    assert "seed is 0, not 1" in capsys.readouterr().err
    next(Path("out/progress").glob("*.npz")).write_bytes(b"PK")
    assert run(SMALL) == 1
    assert "delete it" in capsys.readouterr().err
    Path("out/progress/settings.json").write_text(json.dumps({"format_version": 2}))
    assert run(SMALL) == 1
    assert "upgrade" in capsys.readouterr().err
    assert Path("out/results.csv").read_bytes() == before


def test_a_folder_of_other_files_is_not_written_into(capsys):
    Path("results.csv").write_text("mine")
    assert run(SMALL, ".") == 1
    assert "holds other files" in capsys.readouterr().err
    assert Path("results.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("synthetic -k 900", "from 1 to 800"),
        ("synthetic -k 9:1", "-k must be a list"),
        ("synthetic -k 1:2:3:4", "-k must be a list"),
        ("synthetic --shape 0 5", "--shape"),
        ("synthetic --shape 900000 900000", "limit"),
        ("synthetic --methods lasso", "dtam,pgrotp"),
        ("audio silent.txt", "silent"),
        ("audio silent.txt --rates 35", "(0, 1]"),
        ("image absent.png", "no such file"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(command, cause, capsys):
    np.savetxt("silent.txt", np.zeros(9))
    assert run(command) == 1
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_audio_keeps_rate_length_and_channels_and_reports_its_snr(capsys):
    stereo = np.stack([chirp(1301), -0.5 * chirp(1301)[::-1]], axis=-1)
    soundfile.write("song.FLAC", stereo, 22050, "PCM_24", format="flac")
    assert run("audio song.FLAC --quick --methods sp") == 0
    rebuilt, rate = soundfile.read("out/SP-0.5.flac")
    assert (rate, rebuilt.shape) == (22050, stereo.shape)
    snr = 20 * np.log10(np.linalg.norm(stereo) / np.linalg.norm(stereo - rebuilt))
    assert snr > 25
    assert float(table()[0]["snr_db"]) == pytest.approx(snr, abs=0.01)
    assert {path.name for path in Path("out").glob("*.png")} == {"snr.png", "waveform.png"}
    soundfile.write("song.FLAC", stereo[::-1], 22050, format="flac")
    assert run("audio song.FLAC --quick --methods sp") == 1
    assert "whose input is" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Level value")
def test_audio_that_is_sparse_in_the_papers_wavelet_is_rebuilt_exactly(no_figures):
    bands = pywt.wavedec(np.zeros(256), "sym16", "periodization", level=3)
    for band in bands:
        band[[3, 20]] = 1e-30, -2e-30
    signal = pywt.waverec(bands, "sym16", "periodization")
    np.savetxt("signal.txt", signal)
    assert run("audio signal.txt --rates 0.35 --methods dtam") == 0
    assert (table()[0]["m"], table()[0]["k"]) == ("90", "27")
    np.testing.assert_allclose(np.loadtxt("out/DTAM-0.35.txt"), signal, atol=1e-35)


@pytest.mark.parametrize("length", [1, 3, 513])
def test_audio_of_any_length(length, no_figures):
    np.save("short.npy", 1 + chirp(length))
    assert run("audio short.npy --quick --methods omp") == 0
    assert np.load("out/OMP-0.5.npy").shape == (length,)


def test_the_papers_recording_is_one_frame_of_nine_levels():
    frames, basis = audio._split_into_frames(np.ones((1, 16384)), audio.PAPER_FRAME)
    assert (frames.shape, basis.wavelet, basis.levels) == ((1, 16384), "sym16", 9)


def test_image_reports_the_psnr_of_the_images_that_it_writes():
    rows, columns = np.mgrid[:67, :45]
    pixels = np.stack([60 + rows, 50 + 2 * columns, 90 + 0 * rows, 255 - rows], -1).astype("uint8")
    Image.fromarray(pixels).save("photo.png")
    assert run("image photo.png --methods dtam,omp") == 0
    for row in table():
        written = np.asarray(Image.open(f"out/{row['method']}.png"))
        np.testing.assert_array_equal(written[..., 3], pixels[..., 3])
        lumas = [rgb2ycbcr(image[..., :3])[..., 0] for image in (pixels, written)]
        expected = peak_signal_noise_ratio(*lumas, data_range=255)
        assert float(row["psnr_db"]) == pytest.approx(expected, abs=0.02)
    assert [row["method"] for row in table()] == ["noisy", "DTAM", "OMP"]
    assert min(Image.open("out/comparison.png").size) > 300


def test_a_smooth_image_without_noise_is_recovered(monkeypatch, no_figures):
    monkeypatch.setattr(image, "_NOISE_DENSITY", 0)
    monkeypatch.setattr(image, "_COLUMNS_PER_JOB", 50)
    rows, columns = np.indices((128, 300)) * np.pi / 32
    pixels = (128 + 60 * np.sin(rows) + 40 * np.cos(columns)).astype("uint8")
    Image.fromarray(pixels).save("grey.png")
    assert run("image grey.png --quick --methods omp") == 0
    assert Image.open("out/OMP.png").size == (128, 128)
    assert float(table()[1]["psnr_db"]) > 40


@pytest.mark.parametrize("size", [(1, 1), (2, 150), (150, 2)])
def test_an_image_of_any_size(size, no_figures):
    Image.new("L", size, 100).save("thin.png")
    assert run("image thin.png --methods omp") == 0
    assert Image.open("out/OMP.png").size == size


def test_a_float_image_is_cropped_with_its_exact_samples(no_figures):
    pixels = np.add.outer(np.arange(8.0), np.arange(140.0))
    pixels[3, 70] = np.nan
    tifffile.imwrite("map.tif", pixels)
    assert run("image map.tif --quick --methods omp") == 0
    np.testing.assert_array_equal(
        np.isnan(tifffile.imread("out/OMP.tif")), np.isnan(pixels)[:, 6:134]
    )


def test_a_compressed_signal_is_written_as_its_text_format(no_figures):
    np.savetxt("signal.txt.gz", chirp(64))
    assert run("audio signal.txt.gz --quick --methods omp") == 0
    assert np.loadtxt("out/OMP-0.5.txt").shape == (64,)


def test_salt_lies_above_pepper_and_hits_every_channel():
    noisy = image.add_salt_and_pepper(np.full((3, 500, 400), 0.5), seed=0)
    assert (noisy == noisy[0]).all()
    assert set(np.unique(noisy[:, :400])) == {0.5, 1}
    assert set(np.unique(noisy[:, 400:])) == {0, 0.5}
    assert (noisy != 0.5).mean() == pytest.approx(1 - np.exp(-0.08), abs=0.001)
