"""A run's `last.ckpt` and `best.ckpt`, written atomically."""

import math
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from dtam_torch.checkpoints import write_atomically
from dtam_torch.formats import FileError
from dtam_torch.formats.arrays.pytorch import load_weights


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer moves the file from TMPDIR: not atomic across file systems."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, checkpoint)


class InitialAndBest(Checkpoint):
    """Writes `last.ckpt` before the first step, and `best.ckpt` when `metric` improves.

    A resumed run copies both files into its new folder. It does not copy a `best.ckpt` that was
    scored with different `settings`.
    """

    def __init__(self, last: ModelCheckpoint, metric: str, settings: str) -> None:
        self.last, self.metric, self.settings = last, metric, settings
        self.score = -math.inf

    def path(self, name: str) -> str:
        """Where this run keeps "last" or "best"."""
        return self.last.format_checkpoint_name({}, name)

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        if trainer.ckpt_path is None:
            trainer.save_checkpoint(self.path("last"), weights_only=False)
            return
        trainer.strategy.save_checkpoint(load_weights(trainer.ckpt_path), self.path("last"))
        try:
            best = load_weights(Path(trainer.ckpt_path).with_name("best.ckpt"))
        except FileError:
            return
        state = best.get("callbacks", {}).get(self.state_key, {})
        if state.get("settings") == self.settings:
            self.score = state["score"]
            trainer.strategy.save_checkpoint(best, self.path("best"))

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics.get(self.metric, math.nan))
        if trainer.strategy.broadcast(score > self.score):
            self.score = score
            trainer.save_checkpoint(self.path("best"), weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"score": self.score, "settings": self.settings}
