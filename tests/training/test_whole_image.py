import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import save_network
from tests.imaging.photographs import psnr
from tests.training.support import QUIET

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "whole_image.py")


@pytest.fixture
def run(monkeypatch):
    with get_sample_data("grace_hopper.jpg") as file:
        Image.open(file).crop((130, 150, 380, 270)).save("face.png")  # No multiple of a tile.
    monkeypatch.setenv("MPLBACKEND", "agg")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [EXAMPLE, "--image=face.png", *arguments])
        return runpy.run_path(EXAMPLE)

    return run


def test_a_short_run_beats_the_untrained_network(run):
    script = run("--trainer.max_epochs=1", "--trainer.limit_val_batches=0", *QUIET)
    assert psnr(script["found"], script["image"]) > psnr(script["untrained"], script["image"]) + 0.5
    assert Path("whole_image.png").exists()


def test_the_tiles_of_a_lossless_network_make_up_the_noisy_image(run):
    save_network(DTAMNet(torch.eye(32), 32, gamma=1.0), "net.pt")
    script = run("--network=net.pt", "--noise=salt_and_pepper")
    np.testing.assert_allclose(script["found"], script["noisy"], atol=1e-3)
    assert (script["noisy"] != script["image"]).mean() == pytest.approx(0.08, abs=0.01)
