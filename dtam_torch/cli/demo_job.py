"""Run `dtam demo`: an ECG, a photograph and an MRI slice."""

import gzip
import math
import time
from pathlib import Path

import numpy as np
import pywt.data
import torch
from matplotlib.cbook import get_sample_data

from ..formats import ImageData, read_image, write_image
from ..formats.figures import saved_figure
from ..imaging.api import denoise_adapted
from ..imaging.inputs import ImageAdapter
from ..imaging.reconstruction import reconstruct
from ..network import DTAMNet
from ..operators import FFT, Gaussian, Subsample, Wavelet
from .checks import check_device
from .console import say
from .figures import save_comparison
from .progress import ProgressBar

_MEASUREMENTS, _NONZEROS = 384, 90
_SIGMA = 25 / 255
_SAMPLING_RATE = 0.2


def run(output: Path, device: str) -> None:
    target = check_device(device)
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: this is a file, and the demo needs a folder")
    output.mkdir(parents=True, exist_ok=True)
    _recover_ecg(output / "ecg.png", target)
    _denoise_photograph(output, target)
    _reconstruct_slice(output / "mri.png", target)


def _recover_ecg(path: Path, device: torch.device) -> None:
    ecg = torch.tensor(pywt.data.ecg(), dtype=torch.float32, device=device)
    sampling = Gaussian(_MEASUREMENTS, len(ecg), seed=0).to(device)
    basis = Wavelet(len(ecg), "sym5", 5).to(device)
    y = sampling(ecg)

    start = time.perf_counter()
    recovered = basis(DTAMNet(sampling @ basis, _NONZEROS)(y)).cpu()
    seconds = time.perf_counter() - start

    ecg = ecg.cpu()
    snr = 20 * math.log10(ecg.norm() / (ecg - recovered).norm())
    summary = f"{len(ecg)} samples recovered from {len(y)} random measurements, SNR {snr:.1f} dB"
    with saved_figure(path, 9, 4.5) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        above.plot(ecg.numpy(), color="0.7", linewidth=3, label="Recording")
        above.plot(recovered.numpy(), color="C0", linewidth=1, label="Recovered")
        above.set(title=f"ECG: {summary}", ylabel="Amplitude")
        above.legend(loc="upper left")
        below.plot((recovered - ecg).numpy(), color="C3", linewidth=1)
        below.set(xlabel="Sample", ylabel="Error", xlim=(0, len(ecg)))
    say(f"ECG: {summary}, in {seconds:.2f} s. Wrote {path}")


def _denoise_photograph(folder: Path, device: torch.device) -> None:
    # A United States Navy portrait of Grace Hopper, in the public domain.
    original = read_image(get_sample_data("grace_hopper.jpg", asfileobj=False)).pixels[:, :480]
    noise = np.random.default_rng(0).standard_normal(original.shape, dtype=np.float32)
    noisy = np.rint(255 * (original + _SIGMA * noise).clip(0, 1)) / 255

    start = time.perf_counter()
    with ProgressBar("Denoising (the first run also compiles the solver)") as progress:
        adapter = ImageAdapter(torch.from_numpy(noisy).to(device), "auto")
        pixels, (found,) = denoise_adapted(adapter, "auto", None, 1, None, progress)
    seconds, clean = time.perf_counter() - start, pixels.numpy(force=True)

    before, after = _psnr(noisy, original), _psnr(clean, original)
    write_image(folder / "noisy.png", ImageData(noisy))
    write_image(folder / "denoised.png", ImageData(clean))
    panels = {f"Noisy: {before:.1f} dB": noisy, f"Denoised: {after:.1f} dB": clean}
    save_comparison(folder / "denoise.png", panels)
    say(
        f"Photograph: found {found}; PSNR from {before:.1f} to {after:.1f} dB, "
        f"in {seconds:.2f} s. Wrote {folder / 'denoise.png'}"
    )


def _reconstruct_slice(path: Path, device: torch.device) -> None:
    with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        scan = np.frombuffer(file.read(), ">u2").reshape(128, 2, 128, 2).mean((1, 3))
    original = (scan / scan.max()).astype(np.float32)[None]
    # Low frequencies hold most of an image's energy, so they are sampled most often.
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, scan.shape))).ravel()
    chance = (frequency + 0.01) ** -2
    count = round(_SAMPLING_RATE * scan.size)
    kept = np.random.default_rng(0).choice(scan.size, count, False, chance / chance.sum())
    A = Subsample(scan.size, kept) @ FFT(scan.shape)
    y = A(torch.from_numpy(original).to(device).flatten())

    start = time.perf_counter()
    with ProgressBar("Reconstructing") as progress:
        found = reconstruct(A, y, original.shape, progress=progress).numpy(force=True)
    seconds = time.perf_counter() - start

    filled = A.adjoint(y).real.view(original.shape).numpy(force=True)
    before, after = _psnr(filled, original), _psnr(found, original)
    panels = {f"Zero filling: {before:.1f} dB": filled, f"Reconstructed: {after:.1f} dB": found}
    save_comparison(path, {"Original": original, **panels})
    say(
        f"MRI: {_SAMPLING_RATE:.0%} of the frequencies; PSNR {after:.1f} dB, where zero filling "
        f"gives {before:.1f}, in {seconds:.2f} s. Wrote {path}"
    )


def _psnr(estimate: np.ndarray, original: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((estimate - original) ** 2)))
