import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from dtam_torch import Denoiser, DTAMNet
from dtam_torch.checkpoints import load_network, save_network, write_checkpoint
from dtam_torch.formats import FileError
from dtam_torch.means import Norm
from dtam_torch.operators import Gaussian
from dtam_torch.training.recovery import SyntheticRecovery

FIXTURES = Path(__file__).parent / "format_1"
EXAMPLE = Path(__file__).parents[2] / "examples" / "gpu_inference.py"


@pytest.mark.parametrize("name", ["network.pt", "last.ckpt"])
def test_format_1_still_loads(name):
    network = load_network(FIXTURES / name)
    assert (network.A.shape, network.k, network.early_stop) == ((8, 12), 2, False)
    gammas = [float(layer.gamma) for layer in network.layers]
    assert gammas == pytest.approx([0.0780, 0.1304], abs=1e-4)
    x = 3 * torch.eye(12)
    torch.testing.assert_close(network(x @ network.A.T), x)


def test_format_2_still_loads():
    path = FIXTURES.with_name("format_2") / "scored.pt"
    before = torch.get_rng_state()
    network, expected = load_network(path), torch.load(path, weights_only=True)
    assert torch.equal(before, torch.get_rng_state())
    assert network.layers[0].score is network.layers[1].score
    *_, last = network.unroll(expected["y"])
    torch.testing.assert_close((last.x, last.logits), (expected["x"], expected["logits"]))


def test_format_3_still_loads():
    path = FIXTURES.with_name("format_3") / "options.pt"
    network, expected = load_network(path), torch.load(path, weights_only=True)
    assert (network.ridge, network.nonneg, network.temperature) == (0.25, True, 0.05)
    assert (network.tol, network.layers[1].gamma, network.layers[0].mean) == (0.01, 1, Norm(3))
    assert isinstance(network.A, torch.nn.Parameter)
    torch.testing.assert_close(network(expected["y"]), expected["x"])


@pytest.mark.parametrize("score", ["none", "shared", "per_layer"])
def test_a_loaded_network_is_the_saved_one_and_is_trainable(score):
    options = {"matrix_learning_rate": 0.1, "score": score, "backend": "torch"}
    task = SyntheticRecovery(m=12, n=20, k=4, depth=3, **options)
    for parameter in task.parameters():
        torch.nn.init.normal_(parameter, generator=torch.Generator().manual_seed(0))
    write_checkpoint("net.pt", task.saved())
    loaded = load_network("net.pt", backend="torch")
    y = torch.randn(5, 12, generator=torch.Generator().manual_seed(1))
    assert torch.equal(loaded(y), task.network(y))
    assert not loaded(y).requires_grad
    loaded.requires_grad_()(y).sum().backward()
    assert loaded.layers[-1].gamma_logit.grad != 0 and loaded.A.grad.any()
    save_network(loaded, "again.pt")
    assert torch.equal(load_network("again.pt", backend="torch")(y), loaded(y))


def test_saved_networks_run_in_the_inference_example_without_lightning():
    A = torch.nn.Parameter(Gaussian(8, 16).to_dense())
    options = {"depth": 2, "learnable": True, "ridge": 0.1, "nonneg": True, "temperature": 0.05}
    save_network(DTAMNet(A, 2, **options), "net.pt")
    save_network(Denoiser.load(), "denoiser.pt")
    code = (
        "import sys, runpy; _, checkpoint, *sys.argv = sys.argv;"
        "runpy.run_path(sys.argv[0])['load_network'](checkpoint);"
        "assert not [name for name in sys.modules if 'lightning' in name or 'jsonarg' in name]"
    )
    command = [sys.executable, "-c", code, FIXTURES / "last.ckpt", EXAMPLE]
    command += ["--network=net.pt", "--denoiser=denoiser.pt"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert "from 8 measurements each" in result.stdout


def test_gpu_example_runs_on_any_device(monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE)])
    script = runpy.run_path(str(EXAMPLE))
    assert script["recovered"] > script["flat"] + 3
    assert script["after"] > script["before"] + 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda entry: entry.update(format=4), "format 4.*up to 3; upgrade dtam-torch"),
        (lambda entry: entry.pop("format"), "not a checkpoint written by dtam-train"),
        (lambda entry: entry.pop("weights"), "damaged"),
        (lambda entry: entry["settings"].pop("k"), "does not describe a DTAMNet"),
        (lambda entry: entry["settings"].update(k=99), "k must be an integer from 1 to 8"),
        (lambda entry: entry["settings"].update(depth=5), "do not fit.*layers.2.gamma_logit"),
        (lambda entry: entry["settings"].update(score={"wide": 3}), "cannot build.*wide"),
        (lambda entry: entry["settings"].update(mean={"name": "Odd"}), "cannot build.*Odd"),
        (lambda entry: entry["settings"].update(colour=1), "cannot build.*colour"),
        (lambda entry: entry["weights"]["A"][0].fill_(torch.nan), "weight A is not .* finite"),
    ],
)
def test_bad_checkpoints_are_explained(change, message):
    content = torch.load(FIXTURES / "network.pt", weights_only=True)
    change(content["dtam"])
    torch.save(content, "bad.pt")
    with pytest.raises(FileError, match=rf"^bad\.pt: .*{message}"):
        load_network("bad.pt")


def test_the_wrong_kind_names_the_right_loader():
    with pytest.raises(FileError, match=r"holds a DTAMNet, not a Denoiser.*load_network"):
        Denoiser.load(FIXTURES / "network.pt")


def test_a_truncated_file_is_named():
    Path("half.ckpt").write_bytes((FIXTURES / "last.ckpt").read_bytes()[:900])
    with pytest.raises(FileError, match=r"half\.ckpt: truncated"):
        load_network("half.ckpt")


def test_a_pickle_is_refused_and_never_run():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    torch.save({"dtam": MakesAFolder()}, "pickled.pt")
    with pytest.raises(FileError, match="pickled Python objects"):
        load_network("pickled.pt")
    assert not Path("ran").exists()
