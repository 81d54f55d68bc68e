"""Training data as an endless stream in which each sample depends on its number alone.

A checkpoint then needs only the step count. Resuming, or adding processes or workers, does not
change the sequence of samples.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from dtam_torch.core.checks import check_integer, check_real


class Samples(NamedTuple):
    """A batch, with the random numbers that a task needs to corrupt it.

    Attributes:
        clean: `(B, ...)`.
        noise: standard normal, of the shape of `clean`.
        level: `(B,)`, uniform in [0, 1), for a task that varies its noise level.
        measured: `(B, m)` where the data has measurements of its own; otherwise empty.
    """

    clean: Tensor
    noise: Tensor
    level: Tensor
    measured: Tensor = torch.empty(0)


class SampleStream(LightningDataModule):
    """The loaders of a data module. A subclass implements `draw`."""

    def __init__(
        self,
        batch_size: int = 4,
        steps_per_epoch: int = 20,
        validation_samples: int = 16,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        """
        Args:
            batch_size: Samples per step and process.
            steps_per_epoch: Steps between one validation and checkpoint and the next.
            validation_samples: The size of the validation set, which never changes.
            workers: Loader processes; 0 loads in the training process.
            seed: Fixes the split, the samples and their noise.
        """
        super().__init__()
        self.batch_size = check_integer("batch_size", batch_size, 1)
        self.steps_per_epoch = check_integer("steps_per_epoch", steps_per_epoch, 1)
        self.validation_samples = check_integer("validation_samples", validation_samples, 1)
        self.workers = check_integer("workers", workers, 0)
        self.seed = check_integer("seed", seed, 0)
        self._resumed_at = 0

    def draw(self, random: np.random.Generator, number: int, held_out: bool) -> Tensor:
        """One clean sample, made with no random numbers but those of `random`."""
        raise NotImplementedError

    def sample(self, number: int, held_out: bool) -> Samples:
        """Sample `number` of the validation set, or of the training stream."""
        random = np.random.default_rng([self.seed, held_out, number])
        clean = self.draw(random, number, held_out)
        noise = torch.from_numpy(random.standard_normal(clean.shape, dtype=np.float32))
        return Samples(clean, noise, torch.tensor(random.random(dtype=np.float32)))

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        count = self.steps_per_epoch * self.batch_size * self.trainer.world_size
        dataset = _Numbered(self.sample, count, held_out=False)
        sampler = _FromCurrentStep(dataset, self.trainer, self.batch_size, self._resumed_at)
        return DataLoader(dataset, self.batch_size, sampler=sampler, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader:
        dataset = _Numbered(self.sample, self.validation_samples, held_out=True)
        return DataLoader(dataset, self.batch_size, num_workers=self.workers)

    def state_dict(self) -> dict[str, int]:
        assert self.trainer is not None
        return {"step": self.trainer.global_step}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        # Workers start to fetch before Lightning has restored its own count of steps.
        self._resumed_at = state_dict["step"]

    def __getstate__(self) -> dict[str, object]:
        # A worker that is spawned receives this object, and has no use for the trainer.
        return {**vars(self), "trainer": None}


def held_out_indices(count: int, part: float, seed: int) -> np.ndarray:
    """A random `part` of `range(count)`; at least one index is taken, and one left."""
    taken = min(max(round(check_real("validation", part, 0, 1, "()") * count), 1), count - 1)
    return np.random.default_rng(seed).permutation(count)[:taken]


class _Numbered(Dataset):
    def __init__(self, sample: Callable[[int, bool], Samples], count: int, held_out: bool) -> None:
        self.sample, self.count, self.held_out = sample, count, held_out

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Samples:
        return self.sample(number, self.held_out)


class _FromCurrentStep(DistributedSampler):
    """This process's part of the sample numbers, starting at the current step."""

    def __init__(self, dataset: Dataset, trainer: Trainer, batch_size: int, first: int) -> None:
        super().__init__(dataset, trainer.world_size, trainer.global_rank, shuffle=False)
        self.trainer, self.first = trainer, first
        self.per_step = batch_size * trainer.world_size * trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[int]:
        start = max(self.trainer.global_step, self.first) * self.per_step
        return (start + offset for offset in super().__iter__())
