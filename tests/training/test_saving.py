"""`save_network`, for networks trained in one's own code."""

import errno
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.data import DataLoader

from dtam_torch import Denoiser, DTAMLayer, DTAMNet, means
from dtam_torch.checkpoints import load_network, save_network
from dtam_torch.formats import FileError
from dtam_torch.losses import nmse_db
from dtam_torch.operators import DCT, Dense
from dtam_torch.scores import ConvScore

M, N, K = 10, 20, 4
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|barebones|weight_norm)")


def network(A=None, **options):
    A = nn.Parameter(torch.randn(M, N)) if A is None else A
    return DTAMNet(A, K, **{"depth": 3, "gamma": 0.6, "backend": "torch", **options})


def changed(net, change):
    change(net)
    return net


def step(net):
    """One step of a plain loop, after which the older `weight_norm` has a stale `A`."""
    y = torch.randn(3, M)
    net(y.to(next(net.parameters()).dtype)).square().sum().backward()
    torch.optim.Adam(net.parameters(), 0.1).step()


SAVED = {
    "defaults": lambda: DTAMNet(torch.randn(M, N), K, backend="torch"),
    "options": lambda: network(ridge=0.5, nonneg=True, temperature=0.05, tol=2.0, min_change=0.1),
    "set later": lambda: changed(network(), lambda net: setattr(net, "ridge", np.float64(0.5))),
    "learnable": lambda: changed(network(learnable=True, early_stop=False), step),
    "shared score": lambda: changed(network(score=ConvScore(4, N)), step),
    "scores": lambda: network(score=[ConvScore(4) for _ in range(3)]),
    "float64": lambda: changed(network(learnable=True, score=ConvScore(4)).double(), step),
    "bfloat16": lambda: network(learnable=True, score=ConvScore(4)).bfloat16(),
    "complex": lambda: network(torch.randn(N, M, dtype=torch.complex64).mH),
    "stack": lambda: network(torch.randn(6, M, N)),
    "mean": lambda: network(mean=means.Delta12(1.5, 2.0, theta=[4, 3, 2, 1])),
    "different layers": lambda: changed(
        network(), lambda net: net.layers.append(DTAMLayer(1.0, 0.0, means.Norm(3), True))
    ),
    "operator": lambda: changed(network(Dense(nn.Parameter(torch.randn(N, M))).H), step),
    "computed": lambda: network(nn.Parameter(torch.randn(M, 5)) @ torch.randn(5, N)),
    "orthogonal": lambda: changed(parametrizations.orthogonal(network(), "A"), step),
    "older weight_norm": lambda: changed(nn.utils.weight_norm(network(), "A", dim=1), step),
    "parametrized score": lambda: changed(
        network(score=ConvScore(4)),
        lambda net: (parametrizations.weight_norm(net.layers[0].score.mix), step(net)),
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_loaded_network_gives_the_same_results(name):
    net, y = SAVED[name](), torch.randn(6, M)
    generator = torch.get_rng_state()
    save_network(net, "net.pt")
    assert torch.equal(generator, torch.get_rng_state())
    loaded = load_network("net.pt", backend="torch")
    with torch.no_grad():
        torch.testing.assert_close(loaded(y), net(y))
    for setting in ("k", "ridge", "nonneg", "temperature", "tol", "min_change", "early_stop"):
        assert getattr(loaded, setting) == getattr(net, setting)
    for mine, theirs in zip(net.layers, loaded.layers, strict=True):
        assert (mine.gamma, mine.beta, mine.mean) == (theirs.gamma, theirs.beta, theirs.mean)
    assert len(list(loaded.layers.parameters())) <= len(list(net.layers.parameters()))
    assert isinstance(loaded.A, nn.Parameter) == isinstance(net.A, nn.Parameter)


@pytest.mark.parametrize(
    ("name", "number"),
    [
        *((name, 2) for name in ("defaults", "learnable", "scores", "complex", "orthogonal")),
        *((name, 3) for name in ("options", "set later", "float64", "mean", "different layers")),
    ],
)
def test_a_network_without_new_options_keeps_format_2(name, number):
    save_network(SAVED[name](), "net.pt")
    entry = torch.load("net.pt", weights_only=True)["dtam"]
    assert entry["format"] == number
    if number == 2:  # Release 0.2 refuses any other setting.
        released = {"k", "depth", "gamma", "beta", "early_stop", "learnable"}
        assert entry["settings"].keys() - {"score"} == released


def denoiser(change):
    return changed(Denoiser.load(), lambda model: change(model.sparse))


@pytest.mark.parametrize(
    "change",
    [
        lambda sparse: setattr(sparse.coder, "temperature", 0.05),
        lambda sparse: sparse.use_schedule(learned=False),
        lambda sparse: parametrizations.weight_norm(sparse.coder, "A", dim=1),
    ],
)
def test_a_denoiser_is_saved_for_its_own_loader(change):
    model, noisy = denoiser(change), torch.rand(16, 16)
    for weight in model.parameters():
        weight.data *= 1.1
    save_network(model, "net.pt")
    assert torch.load("net.pt", weights_only=True)["dtam"]["format"] == 2
    with torch.no_grad():
        torch.testing.assert_close(Denoiser.load("net.pt")(noisy, 0.1), model(noisy, 0.1))


def test_a_view_is_saved_without_its_base_tensor():
    save_network(network(torch.randn(10_000, N)[:M]), "net.pt")
    assert Path("net.pt").stat().st_size < 10_000


class Encoder(LightningModule):
    def __init__(self):
        super().__init__()
        self.coder = network(learnable=True)

    def training_step(self, x):
        return nmse_db(self.coder(x @ self.coder.A.T + 0.1), x)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)

    def on_train_end(self):
        save_network(self.coder, "net.pt")


def test_from_a_lightning_module_of_ones_own():
    model = Encoder()
    first = model.coder.A.clone()
    Trainer(max_epochs=1, accelerator="cpu", barebones=True).fit(
        model, DataLoader(torch.eye(N), 10)
    )
    torch.testing.assert_close(load_network("net.pt").state_dict(), model.coder.state_dict())
    assert not torch.equal(load_network("net.pt").A, first)
    with pytest.raises(TypeError, match=r"is a Encoder; pass the one inside it, \.coder"):
        save_network(model, "net.pt")


class OwnNet(DTAMNet):
    pass


class OwnDenoiser(Denoiser):
    pass


class OwnMean(means.Norm):
    pass


class OwnScore(ConvScore):
    pass


def scored(change):
    return changed(network(score=ConvScore(4)), lambda net: change(net.layers[0].score))


REFUSED = [
    (OwnDenoiser, "subclass of Denoiser"),
    (lambda: denoiser(lambda sparse: setattr(sparse.coder, "ridge", 1.0)), "were changed"),
    (lambda: denoiser(lambda sparse: sparse.register_forward_hook(print)), "sparse has a hook"),
    (lambda: OwnNet(torch.eye(5), K), "subclass of DTAMNet"),
    (lambda: network(mean=OwnMean()), "mean is a OwnMean"),
    (lambda: network(score=nn.Conv1d(5, 1, 1)), "score is a Conv1d"),
    (lambda: network(score=OwnScore()), "0.score has a hook, or an unexpected class"),
    (lambda: network(score=[ConvScore(), None, None]), "neither share one score"),
    (lambda: network(score=[ConvScore(w) for w in (4, 4, 8)]), "unexpected class or shape"),
    (lambda: network(score=[ConvScore(4, n) for n in (None, N, N)]), "unexpected class or shape"),
    (lambda: scored(lambda score: setattr(score.mix, "dilation", (2,))), r"0\.score\.mix"),
    (lambda: scored(lambda score: score.register_forward_hook(print)), "score has a hook"),
    (lambda: changed(network(), lambda net: net.layers[1].register_forward_hook(print)), "a hook"),
    (lambda: changed(network(), lambda net: net.layers.append(nn.Identity())), "another module"),
    (lambda: network(DCT(2**16)), "too large to store"),
    (lambda: changed(network(), lambda net: net.A.data.fill_(torch.nan)), "NaN"),
    (lambda: scored(lambda score: score.mix.bias.data.fill_(torch.inf)), "mix.bias holds NaN"),
]


@pytest.mark.parametrize(("make", "message"), REFUSED)
def test_what_would_load_as_another_network_is_refused(make, message):
    Path("net.pt").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        save_network(make(), "net.pt")
    assert Path("net.pt").read_text() == "earlier"


def test_a_full_disk_leaves_the_earlier_file(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("net.pt").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(FileError, match=r"net\.pt: cannot write it \(No space"):
        save_network(network(), "net.pt")
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]
