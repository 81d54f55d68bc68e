"""A denoiser saved in checkpoint format 1 must load, and mean the same, in every later release.

The file would take half a megabyte, so it is rebuilt from its layout and a frozen generator.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from dtam_torch import Denoiser
from dtam_torch.imaging import Noise


def format_1_layout():
    yield "sparse.log_window", (64,)
    yield "sparse.coder.A", (64, 143)
    for number, area in enumerate((144, 64)):
        count, width = area - 1, 96
        shapes = {"analysis": (area, count), "synthesis": (count, area), "log_window": (area,)}
        shapes |= {"slope": (count,), "shrinkage": (count,)}
        layers = {"read": (width, count), "brightness_to_colour": (width, width)}
        layers |= {"mix": (width, width), "gain": (count, width), "trust_and_mean": (2, width)}
        for name, shape in layers.items():
            shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
        yield from ((f"filters.{number}.{name}", shape) for name, shape in shapes.items())


def from_checkpoint(weights):
    entry = {"format": 1, "kind": "Denoiser", "settings": {}, "weights": weights}
    torch.save({"dtam": entry}, "old.pt")
    return Denoiser.load("old.pt")


def from_state_dict(weights):
    """Inside a larger network, whose own keys have a prefix."""
    outer = torch.nn.Sequential(Denoiser())
    outer.load_state_dict({f"0.{name}": value for name, value in weights.items()})
    return outer[0]


def saved_again(weights):
    return from_state_dict(from_checkpoint(weights).state_dict())


@pytest.mark.parametrize("load", [from_checkpoint, from_state_dict, saved_again])
def test_format_1(tmp_path, monkeypatch, load):
    monkeypatch.chdir(tmp_path)
    random = np.random.RandomState(0)
    weights = {name: torch.tensor(random.normal(0, 0.2, size)) for name, size in format_1_layout()}
    model = load(weights).double().requires_grad_(False)
    found = model(torch.tensor(random.rand(3, 9, 9)), 0.1)[:, 4, 3:5].flatten()
    np.testing.assert_allclose(
        found, [0.737738, 0.810895, 0.855007, 0.367, 0.238676, 0.391968], atol=1e-4
    )


def test_a_denoiser_of_format_1_takes_newer_weights():
    model = from_state_dict({name: torch.zeros(size) for name, size in format_1_layout()})
    shipped = Denoiser.load()
    model.load_state_dict(shipped.state_dict())
    noisy = torch.rand(12, 12, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        torch.testing.assert_close(model(noisy, 0.1), shipped(noisy, 0.1), atol=1e-3, rtol=0)


def test_pickles_of_the_first_release_open_and_work():
    saved = torch.load(Path(__file__).parent / "saved" / "pickles_v1.pt", weights_only=False)
    assert saved["noise"] == Noise("impulse", 0.1, 0.05, "poisson", True, (0.05, 0.2))
    for model in (saved["denoiser"], saved["static"], saved["denoiser"].static()):
        torch.testing.assert_close(model(saved["noisy"], 0.1), saved["clean"], atol=5e-3, rtol=0)


def test_a_noise_from_the_first_release_still_opens():
    saved = (
        b"ccopy_reg\n_reconstructor\n(cdtam_torch.imaging.noise\nNoise\nc__builtin__\nobject\nNtR"
        b"(dVkind\nVimpulse\nsVsigma\nF0.1\nsVdensity\nF0.05\nsb."
    )
    assert pickle.loads(saved) == Noise("impulse", 0.1, 0.05)
    expected = "salt and pepper, 5% of samples, over Gaussian noise, sigma 25.5/255"
    assert str(pickle.loads(saved)) == expected
