"""One trained network in every export format. `make release-check` runs the slow ones."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import load_network
from dtam_torch.scores import ConvScore
from dtam_torch.training.cli import main
from dtam_torch.training.recovery import SyntheticData
from tests.problems import gaussian, relative_error
from tests.runtimes import aot_inductor, exported, onnx_runtime
from tests.training.support import QUIET, checkpoint_in

# Compiling takes minutes for each layer that compresses, so there is one.
M, N, K, DEPTH, WIDTH = 48, 64, 4, 2, 4


def train(folder):
    sizes = {"m": M, "n": N, "k": K, "depth": DEPTH, "score_width": WIDTH}
    fit = ["fit", "--config=clustered", *(f"--model.{key}={size}" for key, size in sizes.items())]
    fit += [f"--data.n={N}", f"--data.k={K}", "--data.run=2", "--data.steps_per_epoch=20"]
    fit += ["--model.score_learning_rate=0.001"]  # A half-trained score is worse than none.
    fit += ["--data.validation_samples=2", "--trainer.max_epochs=1", f"--export={folder}/net.pt"]
    assert main([*fit, *QUIET]) == 0
    return load_network(checkpoint_in(folder / "runs" / "clustered"), backend="torch")


def untrained():
    options = {"early_stop": False, "learnable": True, "score": ConvScore(WIDTH)}
    return DTAMNet(torch.ones(M, N), K, depth=DEPTH, **options)


def restored(module, state):
    module.load_state_dict(state)
    return module


QUICK = {
    "export": lambda net, *_: load_network("net.pt"),
    "state dict": lambda net, *_: restored(untrained(), net.state_dict()),
    "static": lambda net, *_: net.static(),
    "static pickle": lambda net, *_: pickle.loads(pickle.dumps(net.static())),
    "static state dict": lambda net, *_: restored(untrained().static(), net.static().state_dict()),
}
SLOW = {
    "torch.export": lambda net, *example: exported(net.static(), *example).module(),
    "Inductor": lambda net, *_: torch.compile(net.static(), fullgraph=True),
    "AOTInductor": lambda net, *example: aot_inductor(net.static(), *example),
    "ONNX": lambda net, *example: onnx_runtime(net.static(), *example),
}


@pytest.mark.filterwarnings("ignore:with depth=2 and this gamma")  # Of the untrained network.
@pytest.mark.parametrize(
    "formats",
    [
        pytest.param(QUICK, id="quick"),
        *(pytest.param({name: SLOW[name]}, id=name, marks=pytest.mark.bulk) for name in SLOW),
    ],
)
def test_the_recovery_rate_is_the_layers(formats, tmp_path):
    net, data = train(tmp_path), SyntheticData(N, K, run=2, seed=1)
    assert all(abs(layer.gamma - 0.8) > 1e-3 for layer in net.layers)
    x = torch.stack([data.sample(number, held_out=True).clean for number in range(1000)])
    mask = torch.rand(len(x), M, generator=torch.Generator().manual_seed(0)) > 0.1
    y = (x @ net.A.T).masked_fill(~mask, torch.nan)
    expected = relative_error(net(y, mask=mask), x) < 1e-3
    assert 0.2 < expected.float().mean() < 0.98
    for name, convert in formats.items():
        run = convert(net, y[:7].clone(), mask[:7].clone())
        found = run(y, mask=mask) if isinstance(run, DTAMNet) else run(y, mask)
        recovered = relative_error(found, x) < 1e-3
        assert abs(recovered.float().mean() - expected.float().mean()) <= 0.02, name
        assert (recovered == expected).float().mean() > 0.95, name


@pytest.mark.bulk
def test_aot_inductor_keeps_beta():
    """Only without a mask is the gradient a bare product, which Inductor fuses with the memory."""
    A, _, y = gaussian(32, 64, 4, batch=64, dtype=torch.float32)
    fixed = DTAMNet(A, 4, depth=3, gamma=0.9).static()
    assert_close(aot_inductor(fixed, y)(y), fixed(y), atol=1e-4, rtol=0)
