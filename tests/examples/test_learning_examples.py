import runpy
from pathlib import Path

import torch

from dtam_torch.checkpoints import load_network

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_classifier():
    with torch.random.fork_rng():
        script = runpy.run_path(str(EXAMPLES / "classifier.py"), run_name="__main__")
    assert script["accuracy"] > 0.96
    images = script["images"][:50]
    torch.testing.assert_close(load_network("digit-coder.pt")(images), script["coder"](images))
