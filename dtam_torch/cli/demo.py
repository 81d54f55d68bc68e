"""`dtam demo`: recover a heartbeat from few measurements, then denoise a photograph."""

import math
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer
from torch import Tensor

from ..formats import Picture, read_picture, write_picture
from ..formats.figures import saved_figure
from ..imaging.restore import find_and_remove_noise
from ..network import DTAMNet
from ..operators import Gaussian, Wavelet
from .checks import DeviceOption, check_device
from .console import progress_bar
from .figures import save_comparison

_MEASUREMENTS, _NONZEROS = 384, 90
_SIGMA = 25 / 255


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the plot and the pictures.")
    ] = Path("demo-output"),
    device: DeviceOption = "cpu",
) -> None:
    """Recover an ECG from few measurements, and denoise a photograph."""
    target = check_device(device)
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: this is a file, and the demo needs a folder")
    output.mkdir(parents=True, exist_ok=True)
    _recover_heartbeat(output / "ecg.png", target)
    _denoise_photograph(output, target)


def _recover_heartbeat(path: Path, device: torch.device) -> None:
    import pywt.data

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
    _plot_heartbeat(path, ecg, recovered, f"ECG: {summary}")
    print(f"ECG: {summary}, in {seconds:.2f} s. Wrote {path}")


def _plot_heartbeat(path: Path, ecg: Tensor, recovered: Tensor, title: str) -> None:
    with saved_figure(path, 9, 4.5) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        above.plot(ecg.numpy(), color="0.7", linewidth=3, label="Recording")
        above.plot(recovered.numpy(), color="C0", linewidth=1, label="Recovered")
        above.set(title=title, ylabel="Amplitude")
        above.legend(loc="upper left")
        below.plot((recovered - ecg).numpy(), color="C3", linewidth=1)
        below.set(xlabel="Sample", ylabel="Error", xlim=(0, len(ecg)))


def _denoise_photograph(folder: Path, device: torch.device) -> None:
    import matplotlib

    # A United States Navy portrait of Grace Hopper, in the public domain.
    path = Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")
    original = read_picture(path).pixels[:, :480]
    grain = np.random.default_rng(0).standard_normal(original.shape, dtype=np.float32)
    noisy = np.rint(255 * (original + _SIGMA * grain).clip(0, 1)) / 255

    start = time.perf_counter()
    with progress_bar("Denoising (the first run also compiles the solver)", 1) as progress:
        pixels = torch.from_numpy(noisy).to(device)
        pixels, found = find_and_remove_noise(pixels, "auto", None, None, progress)
        clean = pixels.numpy(force=True)
    seconds = time.perf_counter() - start

    before, after = (-10 * np.log10(np.mean((p - original) ** 2)) for p in (noisy, clean))
    write_picture(folder / "noisy.png", Picture(noisy))
    write_picture(folder / "denoised.png", Picture(clean))
    panels = {f"Noisy: {before:.1f} dB": noisy, f"Denoised: {after:.1f} dB": clean}
    save_comparison(folder / "denoise.png", panels)
    print(
        f"Photograph: found {found}; PSNR from {before:.1f} to {after:.1f} dB, "
        f"in {seconds:.2f} s. Wrote {folder / 'denoise.png'}"
    )
