import runpy
from pathlib import Path

import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    with torch.random.fork_rng():
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_partial_fourier():
    script = run("partial_fourier.py")
    torch.testing.assert_close(script["recovered"], script["signal"], atol=1e-3, rtol=0)


def test_inside_a_network():
    script = run("inside_a_network.py")
    assert script["after"] < script["before"] / 20
    learned = script["model"].log_gains.detach().exp()
    torch.testing.assert_close(learned, script["true_gains"], atol=0, rtol=0.1)
