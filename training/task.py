"""What every training task shares: the loss, the optimiser, the logs and the checkpoint entry."""

import math
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchvision.utils import make_grid

from dtam_torch import DTAMLayer, DTAMNet
from dtam_torch.checkpoints import KEY, Saved, restore_weights
from dtam_torch.core.checks import check_real
from dtam_torch.formats import FileError
from dtam_torch.kernel import dispatch
from dtam_torch.operators.arrays import working_dtype

from .samples import Samples

# Added to the squared error, which limits the PSNR of a flat crop to 60 dB.
_ERROR_FLOOR = 1e-6
_IMAGES_SHOWN = 4


class Restored(NamedTuple):
    """The network's `estimate` of the clean samples, and the `corrupted` ones if they can be
    shown. Both have the shape of `Samples.clean`. `penalty` is a loss on intermediate
    results, which is added to the loss on the estimate."""

    estimate: Tensor
    corrupted: Tensor | None = None
    penalty: Tensor | float = 0.0


class Task(LightningModule):
    """Trains `self.network` to restore samples. A subclass implements `restore` and `saved`."""

    network: nn.Module
    metric = "psnr"
    _loaded: tuple[int, dict[str, Tensor]] | None = None

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        self.learning_rate = check_real("learning_rate", learning_rate, 0, ends="()")

    def restore(self, samples: Samples) -> Restored:
        """Corrupt `samples.clean`, with no other randomness than the batch's, and restore it."""
        raise NotImplementedError

    def saved(self) -> Saved:
        """The network, as a checkpoint holds it."""
        raise NotImplementedError

    def quality(self, estimate: Tensor, clean: Tensor) -> Tensor:
        """Each sample's `metric` in dB, `(B,)`."""
        return -10 * ((estimate - clean).square().flatten(1).mean(-1) + _ERROR_FLOOR).log10()

    def loss(self, estimate: Tensor, samples: Samples) -> Tensor:
        """The number to minimise."""
        return -self.quality(estimate, samples.clean).mean()

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Adam's groups. Those without an "lr" use `learning_rate`."""
        return [{"params": list(self.parameters())}]

    def on_fit_start(self) -> None:
        # Resuming is reproducible only if every step uses the kernel, so load it now.
        nets = [one for one in self.network.modules() if isinstance(one, DTAMNet)]
        for net in nets if self.device.type == "cpu" else ():
            if net.backend == "auto":
                dispatch.load_now(working_dtype(net.A.dtype))

    def training_step(self, samples: Samples, index: int) -> Tensor:
        estimate, _, penalty = self.restore(samples)
        loss = self.loss(estimate, samples) + penalty
        if not loss.isfinite():
            raise FloatingPointError(f"the loss is {loss.item()} at step {self.global_step}")
        self._log_scores("train", loss, estimate, samples)
        # DDP waits for every parameter's gradient, and some are unused: the first layer's β, and
        # those of layers that no sample reaches.
        return loss + 0 * sum(parameter.real.sum() for parameter in self.parameters())

    def validation_step(self, samples: Samples, index: int) -> None:
        restored = self.restore(samples)
        loss = self.loss(restored.estimate, samples) + restored.penalty
        self._log_scores("val", loss, restored.estimate, samples)
        if index == 0 and samples.clean.ndim == 4 and not self.trainer.sanity_checking:
            self._log_images(samples.clean, restored)

    def on_validation_epoch_end(self) -> None:
        layers = [m for m in self.network.modules() if isinstance(m, DTAMLayer) and m.learnable]
        for number, layer in enumerate(layers, start=1):
            values = {f"beta/layer_{number}": layer.beta, f"gamma/layer_{number}": layer.gamma}
            self.log_dict(values, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameter_groups(), self.learning_rate)
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        # LambdaLR does not save the run's length, so a resumed run may be made longer.
        cosine = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.saved().with_weights_of(checkpoint).entry()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        path = str(self.trainer.ckpt_path)
        restore_weights(self.network, Saved.of(checkpoint, path, self.saved().kind), path)
        self._apply_learning_rates(checkpoint)
        self._loaded = checkpoint["global_step"], checkpoint["state_dict"]

    def on_fit_end(self) -> None:
        # If a resumed run has no step left, Lightning's callback does not load averaged weights.
        if self._loaded and self._loaded[0] == self.global_step:
            self.load_state_dict(self._loaded[1])

    def _apply_learning_rates(self, checkpoint: dict[str, Any]) -> None:
        """Put this run's rates in the optimiser's saved state, or it would restore the old ones."""
        rates = [group.get("lr", self.learning_rate) for group in self.parameter_groups()]
        states = (checkpoint.get(key, ()) for key in ("optimizer_states", "lr_schedulers"))
        for optimizer, schedule in zip(*states, strict=False):
            groups = optimizer["param_groups"]
            if len(groups) == len(rates):
                for group, rate in zip(groups, rates, strict=True):
                    if rate != group["initial_lr"]:
                        group["lr"] = rate * group["lr"] / (group["initial_lr"] or 1)
                        group["initial_lr"] = rate
                schedule["base_lrs"] = rates
            elif self.trainer.state.fn == "fit":
                raise FileError(
                    f"{self.trainer.ckpt_path}: its run trained other weights than this one; "
                    "model.matrix_learning_rate cannot change to or from 0 on resuming"
                )

    def _log_scores(self, stage: str, loss: Tensor, estimate: Tensor, samples: Samples) -> None:
        options: dict[str, Any] = {"batch_size": len(estimate), "sync_dist": stage == "val"}
        quality = self.quality(estimate.detach(), samples.clean).mean()
        self.log(f"{stage}/loss", loss.detach(), **options)
        self.log(f"{stage}/{self.metric}", quality, prog_bar=True, **options)

    def _log_images(self, clean: Tensor, restored: Restored) -> None:
        """One row each of clean, corrupted and restored crops."""
        stages = (clean, restored.corrupted, restored.estimate)
        rows = [row[:_IMAGES_SHOWN].float() for row in stages if row is not None]
        grid = make_grid(torch.cat(rows).clamp(0, 1), nrow=len(rows[0]))
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("val/pictures", grid, self.global_step)
