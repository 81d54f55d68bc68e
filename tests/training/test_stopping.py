"""A run can be resumed whenever and however it is stopped, and keeps its best epoch."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from torch.testing import assert_close

from dtam_torch.checkpoints import load_network
from dtam_torch.training.cli import main
from dtam_torch.training.task import Task
from tests.training.support import QUIET, weights_in, write_images

FIT = ["fit", "--config=synthetic", "--model.m=8", "--model.n=12", "--model.k=2", "--model.depth=2"]
FIT += ["--data.n=12", "--data.k=2", "--data.batch_size=4", "--data.validation_samples=4"]
FIT += ["--model.matrix_learning_rate=0.01", "--data.steps_per_epoch=2", "--trainer.max_epochs=2"]
FIT += ["--trainer.logger=false", "--trainer.default_root_dir=run", "--export=net.pt", *QUIET]
AVERAGED = ["--trainer.callbacks+=EMAWeightAveraging", "--trainer.callbacks.decay=0.9"]
LAST, BEST = Path("run/checkpoints/last.ckpt"), Path("run/checkpoints/best.ckpt")


def step_of(path):
    return torch.load(path, weights_only=True)["global_step"]


@pytest.mark.parametrize("more", [[], AVERAGED], ids=["plain", "averaged"])
def test_every_checkpoint_that_is_ever_on_disk_resumes_to_the_same_end(monkeypatch, more):
    seen, replace = [], os.replace

    def keep(draft, target):
        replace(draft, target)
        if Path(target).suffix == ".ckpt":
            seen.append(shutil.copy(target, f"{len(seen)}_{Path(target).name}"))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", keep)
        assert main([*FIT, *more]) == 0
    uninterrupted = weights_in("net.pt")
    assert_close(load_network(LAST).state_dict(), uninterrupted, rtol=0, atol=0)
    assert [step_of(path) for path in seen if "last" in path] == [0, 2, 4]
    for path in seen:
        assert main([*FIT, *more, f"--ckpt_path={path}"]) == 0
        assert_close(weights_in("net.pt"), uninterrupted, rtol=0, atol=0, msg=path)


def test_a_checkpoint_of_format_2_gives_its_averaged_weights():
    path = Path(__file__).parent / "format_2" / "averaged.ckpt"
    content = torch.load(path, weights_only=True)
    averaged = content["state_dict"]["network.A"]
    assert torch.equal(load_network(path).A, averaged)
    assert not torch.equal(content["dtam"]["weights"]["A"], averaged)


@pytest.mark.parametrize(
    ("stop", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (
            OSError(errno.ENOSPC, "No space left on device"),
            1,
            "last.ckpt: cannot write it (No space",
        ),
    ],
)
@pytest.mark.parametrize("step", [0, 4])
def test_a_write_that_fails_leaves_the_old_file(monkeypatch, capsys, step, stop, code, message):
    write = Path.write_bytes

    def fail_halfway(path, content):
        assert path.parent.samefile(LAST.parent)  # A rename from TMPDIR might not be atomic.
        write(path, content)
        if step_of(path) == step:
            write(path, content[: len(content) // 2])
            raise stop

    monkeypatch.setattr(Path, "write_bytes", fail_halfway)
    assert main([*FIT, "--trainer.limit_val_batches=0"]) == code
    printed = capsys.readouterr()
    assert message in printed.err and not Path("net.pt").exists()
    assert [step_of(path) for path in LAST.parent.iterdir()] == ([2] if step else [])
    assert ("last.ckpt" in printed.out) == bool(step)


class WriteNaN(Callback):
    def on_train_epoch_end(self, trainer, task):
        if trainer.current_epoch == 1:
            task.network.A.data[0, 0] = torch.nan


def test_weights_that_are_not_finite_never_replace_a_checkpoint(capsys):
    assert main([*FIT, f"--trainer.callbacks+={__name__}.WriteNaN"]) == 1
    assert "its A holds NaN" in capsys.readouterr().err and step_of(LAST) == 2


class Terminate(Callback):
    def on_train_epoch_end(self, trainer, task):
        signal.raise_signal(signal.SIGTERM)

    def on_validation_start(self, trainer, task):
        if trainer.state.fn == "validate":
            signal.raise_signal(signal.SIGTERM)

    def on_predict_start(self, trainer, task):
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("command", [FIT, ["validate", *FIT[1:]], ["predict", "in", "-o", "out"]])
def test_sigterm_is_an_interruption(capsys, command):
    write_images(Path("in"), 1)
    assert main([*command, *QUIET, f"--trainer.callbacks+={__name__}.Terminate"]) == 130
    assert "error: interrupted" in capsys.readouterr().err and not Path("net.pt").exists()


def test_a_resumed_run_cannot_stop_training_the_matrix(capsys):
    path = Path(__file__).parent / "format_2" / "averaged.ckpt"
    assert main([*FIT, f"--ckpt_path={path}", "--model.matrix_learning_rate=0"]) == 1
    assert "cannot change to or from 0 on resuming" in capsys.readouterr().err


def test_the_best_epoch_is_kept_and_follows_a_resumed_run(monkeypatch, capsys):
    log = Task.log

    def peak_at_step_4(task, name, value, **options):
        log(task, name, -abs(task.global_step - 4.0) if name == "val/snr" else value, **options)

    monkeypatch.setattr(Task, "log", peak_at_step_4)
    assert main([*FIT, "--trainer.max_epochs=3"]) == 0
    assert (step_of(BEST), step_of(LAST)) == (4, 6) and str(BEST) in capsys.readouterr().out
    resume = [*FIT, "--trainer.max_epochs=4", f"--ckpt_path={LAST}"]
    assert main([*resume, "--model.learning_rate=0.1"]) == 0
    assert step_of("run/version_1/checkpoints/best.ckpt") == 4
    assert main([*resume, "--model.snr=20"]) == 0  # The earlier scores no longer compare.
    assert step_of("run/version_2/checkpoints/best.ckpt") == 8
