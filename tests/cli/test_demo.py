import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from PIL import Image

from dtam_torch.cli import main
from tests.imaging.photographs import psnr


def test_the_demo_restores_the_ecg_the_photograph_and_the_slice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert float(re.search(r"SNR (\S+) dB, in \S+ s", out)[1]) > 22

    images = {path.stem: np.asarray(Image.open(path)) for path in Path("demo-output").iterdir()}
    assert images.keys() == {"ecg", "noisy", "denoised", "denoise", "mri"}
    with get_sample_data("grace_hopper.jpg") as file:
        original = np.asarray(Image.open(file))[:480] / 255
    measured = [psnr(images[name] / 255, original) for name in ("noisy", "denoised")]
    printed = map(float, re.search(r"PSNR from (\S+) to (\S+) dB", out).groups())
    assert list(printed) == pytest.approx(measured, abs=0.1)
    assert measured[1] > measured[0] + 9
    found, filled = re.search(r"PSNR (\S+) dB, where zero filling gives (\S+),", out).groups()
    assert float(found) > float(filled) + 8


def test_the_output_must_be_a_folder(tmp_path, capsys):
    (tmp_path / "taken").write_text("kept")
    assert main(["demo", "-o", str(tmp_path / "taken")]) == 1
    assert "needs a folder" in capsys.readouterr().err
