import runpy
from pathlib import Path

import torch


def test_the_codes_keep_most_of_what_the_layer_contributes():
    with torch.random.fork_rng():
        script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "activations.py"))
    assert script["explained"][0] > 0.85
    assert script["coded"] - script["original"] < 0.15 * (script["ablated"] - script["original"])
