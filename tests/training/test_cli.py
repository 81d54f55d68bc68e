import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dtam_torch.cli
from dtam_torch import Denoiser
from dtam_torch.checkpoints import load_network
from dtam_torch.formats import read_image
from dtam_torch.numerics.reference import require_qpth
from dtam_torch.operators import Gaussian
from dtam_torch.training import cli
from dtam_torch.training.cli import main
from dtam_torch.training.inference import FolderDenoising
from dtam_torch.training.recipes import find_recipe, shipped_recipes
from tests.training.support import QUIET, checkpoint_in, weights_in, write_images

FIXTURES = Path(__file__).parent / "format_1"
SMOKE = ["--config", "smoke", "--data.folder=images", *QUIET]


@pytest.fixture
def images(tmp_path):
    return write_images(tmp_path / "images", 4, noise=0.1)


def test_smoke_recipe_learns_logs_and_exports(tmp_path, capsys):
    assert main(["fit", "--config", "configs/smoke.yaml", "--export=net.pt", *QUIET]) == 0
    checkpoint = checkpoint_in(tmp_path / "runs" / "smoke")
    assert str(checkpoint.relative_to(tmp_path)) in capsys.readouterr().out
    log = EventAccumulator(str(checkpoint.parents[1])).Reload()
    psnr = [event.value for event in log.Scalars("val/psnr")]
    assert len(psnr) == 3
    assert psnr[-1] > psnr[0]
    assert len(log.Images("val/pictures")) == 3
    for network in (load_network(checkpoint), load_network("net.pt")):
        for number, layer in enumerate(network.layers, start=1):
            assert log.Scalars(f"gamma/layer_{number}")[-1].value == layer.gamma > 0.1
            assert log.Scalars(f"beta/layer_{number}")[-1].value == layer.beta


@pytest.mark.usefixtures("images")
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, capsys):
    fit = ["fit", *SMOKE, "--model.matrix_learning_rate=0.01", "--data.steps_per_epoch=2"]
    fit += ["--model.score=per_layer", "--model.depth=2", "--data.validation_samples=1"]
    root = tmp_path / "runs" / "smoke"
    assert main(fit) == 0
    ctrl_c = ["--trainer.callbacks+=tests.training.support.CtrlC", "--trainer.callbacks.step=3"]
    assert main([*fit, *ctrl_c]) == 130
    assert "version_1" in capsys.readouterr().out
    assert main([*fit, f"--ckpt_path={checkpoint_in(root, 1)}", "--data.workers=1"]) == 0
    uninterrupted, broken, resumed = (
        weights_in(checkpoint_in(root, version)) for version in range(3)
    )
    torch.testing.assert_close(resumed, uninterrupted, rtol=0, atol=0)
    assert not torch.equal(broken["A"], uninterrupted["A"])
    names = [f"layers.{layer}.score.mix.weight" for layer in range(2)]
    scores = [weights[name] for weights in (uninterrupted, broken) for name in names]
    assert len(torch.stack(scores).unique(dim=0)) == 4


BRIEF = [
    *SMOKE,
    "--data.steps_per_epoch=1",
    "--data.validation_samples=1",
    "--trainer.max_epochs=1",
]


@pytest.mark.usefixtures("images")
def test_a_checkpoint_is_exported_as_it_was_trained(tmp_path, capsys):
    own = ["--model.k=10", "--model.depth=2", "--model.score=shared", "--model.matrix_seed=1"]
    own += ["--model.ridge=0.5", "--model.temperature=0.05", "--model.matrix_learning_rate=0.01"]
    own += ["--model.loss=mse", "--model.noise=gaussian"]
    assert main(["fit", *BRIEF, *own]) == 0
    checkpoint = checkpoint_in(tmp_path / "runs" / "smoke")
    validate = ["validate", *BRIEF, f"--ckpt_path={checkpoint}", "--export=net.pt"]
    assert main(validate) == 0
    exported, trained = (torch.load(path)["dtam"] for path in ("net.pt", checkpoint))
    assert exported["settings"] == trained["settings"] and trained["settings"]["k"] == 10
    torch.testing.assert_close(exported["weights"], trained["weights"])
    assert "the checkpoint's is used" in capsys.readouterr().err
    assert (load_network("net.pt").ridge, load_network("net.pt").temperature) == (0.5, 0.05)
    assert main([*validate, "--model.k", "9", "--model.ridge=0"]) == 0
    warned = capsys.readouterr().err
    assert "trained with k = 10" in warned and load_network("net.pt").k == 9
    assert "trained with ridge = 0.5" in warned and "state dict" not in warned


@pytest.mark.usefixtures("images")
def test_a_resumed_run_takes_a_new_learning_rate(tmp_path, capsys):
    root = tmp_path / "runs" / "smoke"
    fit = ["fit", *BRIEF, "--trainer.max_epochs=3"]
    ctrl_c = ["--trainer.callbacks+=tests.training.support.CtrlC", "--trainer.callbacks.step=1"]
    assert main([*fit, *ctrl_c]) == 130
    new = ["--model.learning_rate=1e-9", "--model.gamma=0.5"]
    assert main([*fit, f"--ckpt_path={checkpoint_in(root)}", *new]) == 0
    torch.testing.assert_close(*(weights_in(checkpoint_in(root, run)) for run in range(2)))
    assert "model.gamma is only an initial value" in capsys.readouterr().err


@pytest.mark.usefixtures("images")
def test_runs_without_a_logger_use_separate_folders_and_accept_half_precision(tmp_path):
    fit = ["fit", *BRIEF, "--trainer.logger=false", "--model.noise=gaussian"]
    for precision in ("32", "bf16-true", "bf16-mixed"):
        assert main([*fit, f"--trainer.precision={precision}"]) == 0
    assert len(list((tmp_path / "runs").rglob("last.ckpt"))) == 3


def test_a_run_of_format_1_resumes_from_its_own_config(tmp_path):
    arguments = [f"--config={FIXTURES / 'config.yaml'}", f"--ckpt_path={FIXTURES / 'last.ckpt'}"]
    assert main(["fit", *arguments, "--trainer.max_epochs=2"]) == 0
    assert torch.load(checkpoint_in(tmp_path / "runs"), weights_only=True)["global_step"] == 4


def test_a_trained_denoiser_works_in_both_commands(tmp_path, images):
    tiny = ["--data.crop=16", "--data.steps_per_epoch=2", "--data.validation_samples=1"]
    tiny += ["--data.drawings=0", "--model.start=shipped", "--model.dictionary_every=1"]
    tiny += ["--model.temperature=0.05"]
    tiny += ["--data.folder=images", "--data.validation=0.25", "--trainer.max_epochs=1"]
    assert main(["fit", "--config=denoise", "--trainer.log_every_n_steps=1", *tiny, *QUIET]) == 0
    checkpoint = checkpoint_in(tmp_path / "runs" / "denoise")
    torch.testing.assert_close(Denoiser.load(checkpoint).state_dict(), weights_in(checkpoint))
    before, after = (Denoiser.load(path).sparse.coder.layers[0] for path in (None, checkpoint))
    assert 0 < abs(after.gamma - before.gamma) < 0.01
    options = ["images", f"--checkpoint={checkpoint}", "--noise=gaussian", "--sigma=25"]
    assert main(["predict", *options, "-o", "predicted", *QUIET]) == 0
    assert dtam_torch.cli.main(["denoise", *options, "-o", "denoised"]) == 0
    for number, clean in enumerate(images):
        predicted = read_image(f"predicted/{number}.png").pixels
        np.testing.assert_allclose(
            predicted, read_image(f"denoised/{number}.png").pixels, atol=1.01 / 255
        )
        assert (predicted - clean).std() < 0.05


@pytest.mark.usefixtures("images")
def test_predict_keeps_its_inputs_and_continues_after_a_damaged_image(tmp_path, capsys):
    assert main(["predict", "images", "-o", "images/."]) == 1
    assert "would overwrite the input" in capsys.readouterr().err
    (tmp_path / "images" / "1.png").write_text("damaged")
    assert main(["predict", "images", "-o", "clean", *QUIET]) == 1
    assert "1 of 4 images failed" in capsys.readouterr().err
    assert sorted(path.stem for path in (tmp_path / "clean").iterdir()) == ["0", "2", "3"]


def test_predict_takes_what_dtam_denoise_takes(tmp_path):
    (tmp_path / "in").mkdir()
    stack = np.random.default_rng(0).poisson(50, (2, 24, 24)).astype(np.float32)
    stack[0, :6, :6] = np.nan
    tifffile.imwrite("in/stack.tif", stack, photometric="minisblack")
    assert main(["predict", "in", "--noise=poisson", "-o", "predicted", *QUIET]) == 0
    assert dtam_torch.cli.main(["denoise", "in", "--noise=poisson", "-o", "denoised"]) == 0
    predicted, denoised = (tifffile.imread(f"{to}/stack.tif") for to in ("predicted", "denoised"))
    np.testing.assert_allclose(predicted, denoised, atol=0.5)
    assert predicted[1].std() < stack[1].std() / 2


@pytest.mark.usefixtures("images")
def test_predict_counts_its_failures_on_the_strategys_device():
    task = FolderDenoising(Denoiser(), Path("images"), Path("clean"), "auto", None)
    task.trainer = trainer = mock.MagicMock()
    trainer.strategy.root_device, trainer.strategy.reduce.return_value = torch.device("meta"), 0
    task.teardown("predict")
    assert trainer.strategy.reduce.call_args.args[0].is_meta


@pytest.mark.parametrize(
    "name",
    ["beta_gamma", "synthetic", "noisy", "synthetic_matrix", "wavelet_matrix", "noisy_matrix"],
)
def test_full_recipes_take_a_step(tmp_path, name):
    if name == "beta_gamma":
        require_qpth()
    brief = ["--trainer.max_steps=1", "--trainer.limit_val_batches=1", "--model.gamma=0.15"]
    brief += ["--model.depth=3", *["--data.drawings=0"] * ("noisy" in name)]
    assert main(["fit", "-c", name, *brief, *QUIET]) == 0
    network = load_network(checkpoint_in(tmp_path / "runs" / name))
    assert all(abs(layer.gamma - 0.15) > 0.01 for layer in network.layers)
    moved = (network.A - Gaussian(*network.A.shape, seed=0).to_dense()).abs().max()
    assert moved == pytest.approx(0.03 if "matrix" in name else 0, abs=1e-4)  # Adam's first step.


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config=smok"], "smok: no such file, and not a shipped recipe (arrays, beta_gamma, "),
        (["--data.folder=absent"], "error: absent: no such folder"),
        (["--model.k=21"], "k must be an integer from 1 to 20"),
        (["--ckpt_path=network.pt"], "it holds only a network"),
        (["--ckpt_path=last.ckpt"], "last.ckpt: its weights do not fit this DTAMNet"),
        (["--ckpt_path=last.ckpt", "--export=last.ckpt"], "would overwrite an input"),
        (["--model.nonneg=true"], "pass --model.nonneg false"),
        (["--model.ridge=-1"], "ridge must be a number"),
        (["--trainer.devices=0"], "not a valid input"),
    ],
)
def test_mistakes_get_one_line(tmp_path, capsys, arguments, message):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    assert main(["fit", *SMOKE, *arguments]) == 1
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert last_line.startswith("error: ")
    assert message in last_line


def test_an_unknown_key_is_wrong_usage(capsys):
    assert main(["fit", *SMOKE, "--model.dept=3"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "dept" in line


def test_a_recipe_may_be_utf_16(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("model:\n  init_args:\n    depth: 17 # β\n", "utf-16")
    with pytest.raises(SystemExit):
        main(["fit", *SMOKE, "--config=mine.yaml", "--print_config"])
    assert "depth: 17" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "no keys"), (b"# caf\xe9\n", "save it as UTF-8"), (b"model:\n\tk: 3", "line 2")],
)
def test_an_unreadable_recipe_is_named(tmp_path, capsys, content, message):
    (tmp_path / "mine.yaml").write_bytes(content)
    assert main(["fit", "--config", "mine.yaml"]) == 1
    error = capsys.readouterr().err
    assert error.startswith("error: mine.yaml: ")
    assert message in error


@pytest.mark.parametrize("line", ["class_path: syntheticrecovery", "class_path:", ""])
def test_a_recipe_without_a_known_class_lists_the_choices(tmp_path, capsys, line):
    (tmp_path / "mine.yaml").write_text(f"model:\n  {line}\n  init_args:\n    k: 3\n")
    assert main(["fit", "--config", "mine.yaml"]) == 2
    assert "model.class_path must be PictureRecovery, Synthetic" in capsys.readouterr().err


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize("command", [["fit", "--config=smoke"], ["predict", "images", "-o", "out"]])
@pytest.mark.parametrize(("flags", "chosen"), [([], "cpu"), (["--trainer.accelerator=mps"], "mps")])
def test_a_mac_uses_its_cpu_unless_asked(monkeypatch, capsys, command, flags, chosen):
    def refuse(_, accelerator, **__):
        raise ValueError(f"chose {accelerator}")

    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(_AcceleratorConnector, "__init__", refuse)
    assert main([*command, *flags]) == 1
    assert f"chose {chosen}" in capsys.readouterr().err


def test_without_the_train_extra_it_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setattr(cli, "find_spec", lambda name: None if name == "lightning" else name)
    assert main(["fit"]) == 1
    assert "needs lightning: install this package with its [train] extra" in capsys.readouterr().err
    assert main([]) == 0
    assert (
        "arrays, beta_gamma, clustered, denoise, noisy, noisy_matrix, smoke"
        in capsys.readouterr().out
    )


def test_a_file_of_the_users_own_comes_before_a_shipped_recipe(tmp_path):
    assert find_recipe("configs/smoke.yaml") == shipped_recipes()["smoke"]
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs" / "smoke.yaml").write_text("{}")
    assert find_recipe("configs/smoke.yaml").resolve().parent == tmp_path / "configs"
