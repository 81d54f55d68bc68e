"""Trains and predicts under DDP. Lightning runs this file again for the second process."""

import os
import resource
import signal

import torch
from lightning.pytorch import Callback

from dtam_torch.training.cli import main

TWO = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"]
FIT = ["fit", "--config=smoke", "--data.folder=images", "--trainer.enable_progress_bar=false"]
FIT += ["--model.matrix_learning_rate=0.001", "--trainer.max_epochs=2", "--data.steps_per_epoch=2"]
ARRAYS = ["fit", "--config=arrays", "--model.matrix=own.npz", "--model.k=3", "--model.depth=2"]
ARRAYS += ["--data.x=own.npz", "--data.y=own.npz", "--data.steps_per_epoch=2"]
ARRAYS += ["--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"]
ARRAYS += ["--trainer.log_every_n_steps=1"]


class KeepWeights(Callback):
    def on_train_end(self, trainer, task):
        torch.save(task.network.state_dict(), f"rank_{trainer.global_rank}.pt")


class KillWhileWriting(Callback):
    """From the second epoch on, the process is killed once it has written 1 kB of any file."""

    def on_train_epoch_start(self, trainer, task):
        if trainer.current_epoch == 1:
            signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))


if __name__ == "__main__":
    keep = "--trainer.callbacks+=__main__.KeepWeights"
    assert main([*FIT, *TWO, keep, "--data.batch_size=1", "--export=exported.pt"]) == 0
    assert main([*ARRAYS, *TWO, "--data.batch_size=4", "--export=own_two.pt"]) == 0
    assert main(["predict", "images", "-o", "clean", *TWO]) == 0
    assert main(["predict", "alone", "-o", "clean_alone", *TWO]) == 0
    kill = ["--trainer.callbacks+=__main__.KillWhileWriting", "--trainer.default_root_dir=killed"]
    main([*FIT, *TWO, *kill, "--data.batch_size=1", "--trainer.logger=false"])
