from pathlib import Path

import numpy as np
import pytest
from numpy.fft import fft2, fftfreq, fftshift, ifft2, ifftshift
from PIL import Image

from dtam_torch.cli import main
from dtam_torch.cli.options import FourierLayout
from dtam_torch.cli.spectrum import read_spectrum
from dtam_torch.formats import read_frames
from tests.imaging.photographs import colour, grey, psnr

IMAGE = grey()[20:45, 10:42].astype(float)
RANDOM = np.random.default_rng(0).random(IMAGE.shape)
MASK = (np.hypot(fftfreq(25)[:, None], fftfreq(32)) < 0.2) | (RANDOM < 0.3)
SPECTRUM = fft2(IMAGE)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(fftshift(MASK)).save("mask.png")


def run(line):
    return main(["reconstruct", *line.split()])


def test_fourier_samples_become_an_image_and_a_figure(capsys):
    np.save("k.npy", SPECTRUM * MASK)
    assert run("k.npy --fourier-mask mask.png -o x.png --figure figure.png") == 0
    out, err = capsys.readouterr()
    assert "corner layout" in out and err == ""
    found = np.asarray(Image.open("x.png")) / 255
    assert psnr(found, IMAGE) > psnr(ifft2(SPECTRUM * MASK).real, IMAGE) + 3
    assert Image.open("figure.png").width > 500


def test_a_matrix_measures_each_colour_and_an_array_keeps_the_values():
    image = 1000 * colour()[:, 20:32, 10:26]
    A = np.random.default_rng(0).integers(2, size=(120, 12 * 16))
    np.savetxt("A.csv", A, "%d", ",")
    np.savetxt("y.csv", A @ image.reshape(3, -1).T, delimiter=",")
    assert run("y.csv --matrix A.csv --shape 12x16 --noise 0 -o x.npy") == 0
    assert psnr(np.load("x.npy") / 1000, image / 1000) > 28


@pytest.mark.parametrize(
    ("samples", "mask", "layout"),
    [
        (SPECTRUM, MASK, None),
        (SPECTRUM[MASK], MASK, None),
        (np.where(MASK, SPECTRUM, np.nan), fftshift(MASK), None),
        (fftshift(SPECTRUM * MASK), MASK, None),
        (fftshift(SPECTRUM)[fftshift(MASK)], fftshift(MASK), None),
        (SPECTRUM[MASK], fftshift(MASK), None),
        (np.stack([SPECTRUM.real, SPECTRUM.imag], -1)[MASK], MASK, None),
        (fftshift(fft2(ifftshift(IMAGE))), fftshift(MASK), FourierLayout.CENTRED),
    ],
)
def test_every_layout_gives_the_same_samples(samples, mask, layout):
    np.savez("scan.npz", y=samples, mask=mask)
    y, found, _ = read_spectrum(Path("scan.npz"), Path("scan.npz"), layout)
    np.testing.assert_array_equal(found, MASK)
    np.testing.assert_allclose(y, SPECTRUM[MASK][None], atol=1e-8)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (SPECTRUM, "", "either --fourier-mask"),
        (SPECTRUM, "--fourier-mask mask.png --matrix A.npy", "either --fourier-mask"),
        (SPECTRUM.real, "--fourier-mask mask.png", "these are real"),
        (SPECTRUM.T, "--fourier-mask mask.png", "a grid like the mask"),
        (SPECTRUM * np.nan, "--fourier-mask mask.png", "NaN"),
        (SPECTRUM * (RANDOM > 0.5), "--fourier-mask mask.png", "not their mask"),
        (SPECTRUM, "--fourier-mask mask.png --figure mask.png", "overwrite an input"),
        (np.ones(12), "--matrix A.npy", "transposed"),
        (np.ones(5), "--matrix A.npy", "--shape ROWSxCOLUMNS"),
        (np.ones(5), "--matrix A.npy --shape 12", "not rows by columns"),
        (np.full(5, 1j), "--matrix A.npy --shape 3x4", "--complex"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(samples, options, message, capsys):
    np.save("y.npy", samples)
    np.save("A.npy", np.ones((5, 12)))
    assert run(f"y.npy {options} -o x.png") != 0
    assert message in capsys.readouterr().err
    assert not Path("x.png").exists()


def spectrum_of(samples, mask):
    np.savez("scan.npz", y=samples, mask=mask)
    return read_spectrum(Path("scan.npz"), Path("scan.npz"), None)


@pytest.mark.parametrize("image", [np.pad(IMAGE, 6), IMAGE + np.arange(32) / 16])
def test_the_two_shifted_layouts_are_told_apart(image):
    everything = np.ones(image.shape, bool)
    for layout, turned in (
        (FourierLayout.CENTRED, ifftshift(image)),
        (FourierLayout.SHIFTED, image),
    ):
        y, _, found = spectrum_of(fftshift(fft2(turned)), everything)
        assert found is layout
        np.testing.assert_allclose(y[0], fft2(image).ravel(), atol=1e-8)


@pytest.mark.parametrize("shift", [fftshift, np.asarray])
def test_padding_with_zeros_is_left_out(shift):
    measured = np.broadcast_to(abs(fftfreq(32)) < 0.3, MASK.shape)
    with pytest.warns(UserWarning, match="left out as padding"):
        _, mask, _ = spectrum_of(shift(SPECTRUM * measured), shift(MASK))
    np.testing.assert_array_equal(mask, MASK & measured)


@pytest.mark.parametrize("shape", [(32,), (1, 32), (1, 32, 1)])
def test_a_mask_may_have_one_entry_a_column(shape):
    _, mask, _ = spectrum_of(fftshift(SPECTRUM), fftshift(MASK[0]).reshape(shape))
    np.testing.assert_array_equal(mask, np.tile(MASK[0], (25, 1)))


def test_slices_are_processed_in_turn_and_coils_are_sent_to_deepinv(capsys):
    slices = grey()[20:36, 10:22].reshape(2, 8, 12).astype(float)
    Image.fromarray(np.ones((8, 12), bool)).save("mask.png")
    np.save("k.npy", fft2(slices, norm="ortho"))
    assert run("k.npy --fourier-mask mask.png --noise 0 -o x.tif --figure figure.png") == 0
    assert "as 2 slices" in capsys.readouterr().out
    np.testing.assert_allclose([x.pixels[0] for x in read_frames("x.tif")], slices, atol=0.003)
    np.save("k.npy", np.stack([fft2(slices)] * 4))
    assert run("k.npy --fourier-mask mask.png -o x.npy") != 0
    assert "deepinv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shape", "output", "message"),
    [
        ((2, 4, 4), "x.csv", "a table cannot hold"),
        ((2, 16_400), "x.xlsx", "a sheet holds"),
        ((2, 16_400), "x.webp", "16383 pixels"),
    ],
)
def test_an_output_that_cannot_hold_the_result_is_refused_first(
    shape, output, message, monkeypatch, capsys
):
    monkeypatch.setattr("dtam_torch.cli.reconstruct_job.find_image_and_noise", None)
    np.savez("k.npz", y=np.ones(shape, complex), mask=np.ones(shape[-2:]))
    assert run(f"k.npz --fourier-mask k.npz -o {output}") == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("header", "row"), [("re,im", "1.5,-2.5"), ("Imag,Real", "-2.5,1.5")])
def test_the_header_says_which_column_is_imaginary(tmp_path, header, row):
    (tmp_path / "y.csv").write_text("\n".join([header, *[row] * 16]))
    np.save(tmp_path / "mask.npy", np.ones((4, 4)))
    y, _, _ = read_spectrum(tmp_path / "y.csv", tmp_path / "mask.npy", FourierLayout.CORNER)
    assert y.tolist() == [[1.5 - 2.5j] * 16]
