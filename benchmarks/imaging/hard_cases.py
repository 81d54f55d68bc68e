"""`denoise` and `reconstruct` with no options, where noise is not white or the model is not exact.

    python -m benchmarks.imaging.hard_cases                  made-up cases
    python -m benchmarks.imaging.hard_cases --only CT        those with this in their names
    python -m benchmarks.imaging.hard_cases --pairs FOLDER   real noise: `*_real.*` and `*_mean.*`

Each peer's one setting is tuned on the truth. `--figures` is a folder for the images.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal, sparse
from skimage import data, restoration, transform

from benchmarks.imaging.peers import photograph
from dtam_torch import denoise, reconstruct
from dtam_torch.formats import read_image
from dtam_torch.operators import FFT, Convolution, Subsample

SIDE = 128


class Case(NamedTuple):
    """`peers` are a plain method's results at each of its settings. PSNR is against `peak`."""

    truth: np.ndarray
    given: np.ndarray
    ours: Callable[[], np.ndarray]
    peer: str
    peers: Iterable[np.ndarray]
    peak: float = 1.0


def scene(name: str, side: int = SIDE, colour: bool = False) -> np.ndarray:
    """From the middle of a photograph at half its size."""
    whole = photograph(name, colour)
    whole = transform.downscale_local_mean(whole, (1, 2, 2)[-whole.ndim :])
    top, left = ((length - side) // 3 for length in whole.shape[-2:])
    return whole[..., top : top + side, left : left + side]


def blurs(noisy: np.ndarray) -> Iterator[np.ndarray]:
    return (ndimage.gaussian_filter(noisy, w, axes=(-2, -1)) for w in np.geomspace(0.4, 8, 20))


def smoothed_noise(random: np.random.Generator, width: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(random.standard_normal((SIDE, SIDE)), width, mode="wrap")
    return noise / noise.std()


def gaussian_psf(width: float) -> np.ndarray:
    bell = signal.windows.gaussian(13, width)
    return np.float32(np.outer(bell, bell) / bell.sum() ** 2)


def deblurring(truth: np.ndarray, blurred: np.ndarray, psf: np.ndarray, mode: str) -> Case:
    margin = 0 if mode == "circular" else 24
    padded, inside = np.pad(blurred, margin, "edge"), slice(margin, margin + SIDE)
    peers = (
        restoration.wiener(padded, psf, balance, clip=False)[inside, inside]
        for balance in np.geomspace(1e-12, 1, 37)
    )
    A, y = Convolution(truth.shape, psf, mode), np.float32(blurred).ravel()
    return Case(truth, blurred, partial(reconstruct, A, y, truth.shape), "Wiener", peers)


def past_the_frame(name: str, random: np.random.Generator) -> Case:
    wide, psf = scene(name, SIDE + 12), gaussian_psf(1.6)
    blurred = signal.convolve(wide, psf, "valid") + 0.01 * random.standard_normal((SIDE, SIDE))
    return deblurring(wide[6:-6, 6:-6], blurred, psf, "same")


def periodic(name: str, random: np.random.Generator, psf: np.ndarray, noise: float) -> Case:
    blurred = ndimage.convolve(scene(name), psf, mode="wrap") + noise * smoothed_noise(random, 0.7)
    return deblurring(scene(name), blurred, psf, "circular")


def projector(side: int, angles: np.ndarray) -> sparse.csr_array:
    """Parallel rays a pixel apart, laid out as scikit-image's `radon` has them."""
    rows, columns = np.mgrid[:side, :side].reshape(2, -1) - side // 2
    turns, rays = np.deg2rad(angles)[:, None], int(np.ceil(side * 2**0.5)) + 2
    places = columns * np.cos(turns) - rows * np.sin(turns) + rays // 2
    first = np.floor(places).astype(int) * len(angles) + np.arange(len(angles))[:, None]
    where = np.ravel([first, first + len(angles)]), np.tile(np.arange(side**2), 2 * len(angles))
    shares = np.ravel([1 - places % 1, places % 1])
    return sparse.csr_array((shares, where), (rays * len(angles), side**2), np.float32)


def low_dose_ct(_: str, random: np.random.Generator, weighted: bool) -> Case:
    head, angles = transform.resize(data.shepp_logan_phantom(), (96, 96)), np.arange(60) * 3.0
    A = projector(96, angles)
    scale = 4 / (A @ head.ravel()).max()
    counts = random.poisson(3000 * np.exp(-scale * (A @ head.ravel()))).clip(min=1)
    y = np.float32(np.log(3000 / counts) / scale)
    peers = [
        transform.iradon(y.reshape(-1, 60), angles, 96, window, circle=False)
        for window in ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    ]
    ours = partial(reconstruct, A, y, head.shape, **({"weights": counts} if weighted else {}))
    return Case(head, peers[0], ours, "Filtered back-projection", peers)


def negative_spot(name: str, random: np.random.Generator) -> Case:
    image, frequencies = scene(name)[::2, ::2].copy(), np.fft.fftfreq(64)
    image[30:33, 40:43] = -0.5
    mask = (np.hypot(frequencies[:, None], frequencies) < 0.15) | (random.random((64, 64)) < 0.5)
    spectrum = np.fft.fft2(image, norm="ortho")
    filled = np.fft.ifft2(spectrum * mask, norm="ortho").real
    A = Subsample(mask.size, mask) @ FFT(mask.shape)
    ours = partial(reconstruct, A, np.complex64(spectrum[mask]), mask.shape)
    return Case(image, filled, ours, "Zero filling", [filled])


def denoising(truth: np.ndarray, noisy: np.ndarray, peak: float = 1.0) -> Case:
    noisy = np.float32(noisy)
    return Case(truth, noisy, partial(denoise, noisy), "Gaussian blur", blurs(noisy), peak)


def photons(name: str, random: np.random.Generator, dark: float, peak: float) -> Case:
    rates = dark + (peak - dark) * scene(name)
    return denoising(rates, random.poisson(rates), peak)


def back_projected_disc(_: str, random: np.random.Generator) -> Case:
    """In Hounsfield units, seen through a window of 400."""
    rows, columns = np.mgrid[:SIDE, :SIDE] - SIDE // 2
    inside = np.hypot(rows, columns) <= SIDE // 2
    truth = 40.0 * inside + 30 * (np.hypot(rows - 20, columns) < 14)
    truth -= 20 * (np.hypot(rows + 22, columns - 15) < 10)
    noise = transform.iradon(random.standard_normal((SIDE, 180)))
    return denoising(truth, truth + 20 * inside * noise / noise[inside].std(), 400)


def radar(name: str, random: np.random.Generator) -> Case:
    """The targets are left out of the score, which their own speckle would swamp."""
    truth = 0.05 + scene(name)
    targets = np.zeros(truth.shape, bool)
    targets[tuple(random.integers(SIDE, size=(2, 6)))] = True
    noisy = np.float32(
        np.where(targets, 20 * truth.mean(), truth) * random.exponential(size=truth.shape)
    )
    means = (ndimage.uniform_filter(noisy, side) for side in (3, 5, 7, 9))
    return Case(np.where(targets, np.nan, truth), noisy, partial(denoise, noisy), "Mean", means)


def faint_smoothed(name: str, random: np.random.Generator) -> Case:
    case = denoising(scene(name), scene(name) + 2 / 255 * smoothed_noise(random, 1))
    return case._replace(peer="The input", peers=[case.given])


def bayer(name: str, random: np.random.Generator) -> Case:
    colours = scene("astronaut" if name == "camera" else name, colour=True)
    rows, columns = np.mgrid[:SIDE, :SIDE]
    mosaic = (colours * np.c_[[0.5, 1, 0.6]][..., None])[rows % 2 + columns % 2, rows, columns]
    case = denoising(mosaic, random.poisson(1000 * mosaic) / 1000)
    return case._replace(peer="The input", peers=[case.given])


CASES: dict[str, Callable[[str, np.random.Generator], Case]] = {
    "Blur, and a scene past the frame": past_the_frame,
    "Periodic blur, smoothed noise": partial(periodic, psf=gaussian_psf(1.6), noise=0.01),
    "Periodic box blur, exact": partial(periodic, psf=np.full((9, 9), 1 / 81, "f"), noise=0),
    "Low-dose CT": partial(low_dose_ct, weighted=False),
    "Low-dose CT, with weights": partial(low_dose_ct, weighted=True),
    "Fourier samples, a negative spot": negative_spot,
    "Counts from 0.05 to 5": partial(photons, dark=0.05, peak=5),
    **{f"A peak of {n} photons": partial(photons, dark=0, peak=n) for n in (0.5, 1, 3)},
    "Back-projected disc": back_projected_disc,
    "Single-look radar": radar,
    "Faint smoothed noise": faint_smoothed,
    "Bayer mosaic": bayer,
}


def real_pairs(folder: Path) -> Iterator[tuple[str, Case]]:
    for path in sorted(folder.glob("*_real.*")):
        noisy, truth = (
            read_image(str(path).replace("_real.", end)).pixels for end in ("_real.", "_mean.")
        )
        case = denoising(truth, noisy)
        if len(noisy) == 3:
            total_variation = partial(restoration.denoise_tv_chambolle, noisy, channel_axis=0)
            weights = (0.005, 0.01, 0.02, 0.03, 0.045)
            case = case._replace(peer="Total variation", peers=map(total_variation, weights))
        yield path.stem[:32], case


def run(name: str, case: Case, figures: Path | None) -> list[float]:
    def psnr(estimate: np.ndarray) -> float:
        return float(10 * np.log10(case.peak**2 / np.nanmean((estimate - case.truth) ** 2)))

    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = case.ours()
    seconds = time.process_time() - start
    panels = {"Given": case.given, case.peer: max(case.peers, key=psnr), "Ours": ours}
    scores = [psnr(image) for image in (case.given, panels[case.peer], ours)]
    said = "".join(f"; {warning.message}" for warning in caught)
    print(f"{name:34}", *(f"{x:6.2f}" for x in scores), f"{seconds:5.1f} s  {case.peer}{said}")
    if figures:
        figure = Figure(figsize=(10, 2.7), layout="constrained")
        low, high = np.nanmin(case.truth), np.nanmax(case.truth)
        for axis, title in zip(
            figure.subplots(1, 4), ("Truth", "Given", case.peer, "Ours"), strict=True
        ):
            shown = ((panels.get(title, case.truth) - low) / (high - low)).clip(0, 1)
            axis.imshow(
                np.moveaxis(shown, 0, -1) if shown.ndim == 3 else shown, "gray", vmin=0, vmax=1
            )
            axis.set(title=title, xticks=[], yticks=[])
        figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(figures / f"{re.sub('[^a-z0-9]+', '-', name.lower())}.png")
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", help="a regular expression")
    parser.add_argument("--pairs", type=Path)
    parser.add_argument("--image", default="camera", help="one of scikit-image's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figures", type=Path)
    options = parser.parse_args()
    cases: Iterable[tuple[str, Case]] = (
        (name, make(options.image, np.random.default_rng(options.seed)))
        for name, make in CASES.items()
        if re.search(options.only, name)
    )
    print(f"{'PSNR in dB':34}  given   peer   ours")
    if options.pairs:
        cases = real_pairs(options.pairs)
    scores = [run(name, case, options.figures) for name, case in cases]
    if options.pairs:
        print(f"{'Mean':34}", *(f"{x:6.2f}" for x in np.mean(scores, 0)))


if __name__ == "__main__":
    main()
