"""Trains and predicts under DDP. Lightning runs this file again for the second process."""

import torch
from lightning.pytorch import Callback

from dtam_torch.training.cli import main

TWO = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"]
FIT = ["fit", "--config=smoke", "--data.folder=pictures", "--trainer.enable_progress_bar=false"]
FIT += ["--model.matrix_learning_rate=0.001", "--trainer.max_epochs=2", "--data.steps_per_epoch=2"]
ARRAYS = ["fit", "--config=arrays", "--model.matrix=own.npz", "--model.k=3", "--model.depth=2"]
ARRAYS += ["--data.x=own.npz", "--data.y=own.npz", "--data.steps_per_epoch=2"]
ARRAYS += ["--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"]
ARRAYS += ["--trainer.log_every_n_steps=1"]


class KeepWeights(Callback):
    def on_train_end(self, trainer, task):
        torch.save(task.network.state_dict(), f"rank_{trainer.global_rank}.pt")


if __name__ == "__main__":
    keep = "--trainer.callbacks+=__main__.KeepWeights"
    assert main([*FIT, *TWO, keep, "--data.batch_size=1", "--export=exported.pt"]) == 0
    assert main([*ARRAYS, *TWO, "--data.batch_size=4", "--export=own_two.pt"]) == 0
    assert main(["predict", "pictures", "-o", "clean", *TWO]) == 0
    assert main(["predict", "alone", "-o", "clean_alone", *TWO]) == 0
