import runpy
import sys
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])

    def run(name):
        with torch.random.fork_rng():
            script = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert Path(f"{name.replace('_', '-')}.png").exists()
        return script

    return run


def test_spike_deconvolution(run):
    script = run("spike_deconvolution")
    assert script["error"] < 0.2


def test_direction_finding(run):
    script = run("direction_finding")
    assert (script["angles"][script["held"]] - script["sources"]).abs().max() <= 1


def test_recording(run):
    script = run("recording")
    ours, sparse = ((script[name] - script["signal"]).norm() for name in ("rebuilt", "sparse"))
    assert ours < 0.8 * sparse


def test_learned_dictionary(run):
    snr = run("learned_dictionary")["snr"]
    assert snr["learned atoms"] > snr["a DCT"] + 0.5
