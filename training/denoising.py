"""Training the patch denoiser on images with white Gaussian noise."""

from typing import Any

from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

from dtam_torch.checkpoints import Saved
from dtam_torch.core.checks import check_integer, check_real
from dtam_torch.imaging import Denoiser
from dtam_torch.imaging.colour import from_opponent

from .samples import Samples
from .task import Restored, Task

# The loss is 10 log₁₀(MSE / σ² + floor). Without the floor, flat crops, whose error can approach
# zero, would outweigh the detailed ones.
_ERROR_FLOOR = 0.15
# The dictionary and transforms have small entries, so they need a lower learning rate.
_TRANSFORMS = ("A", "analysis", "synthesis")
_TRANSFORM_RATE_DIVISOR = 6


class Denoising(Task):
    """Trains a `Denoiser`: its dictionary, the β and γ of its DTAM layers, and its filters."""

    network: Denoiser

    def __init__(
        self,
        lowest_sigma: float = 6 / 255,
        highest_sigma: float = 55 / 255,
        colour_every: int = 8,
        dictionary_every: int = 4,
        learning_rate: float = 0.006,
        start: str | None = None,
        temperature: float | None = None,
    ) -> None:
        """
        Args:
            lowest_sigma: The lowest noise level, for pixels from 0 to 1.
            highest_sigma: The highest. Levels are drawn log-uniformly between the two.
            colour_every: One step in this many is in colour. The others are grey, and cheaper.
            dictionary_every: One step in this many also trains the DTAM pass, at a higher cost.
            learning_rate: Adam's initial learning rate.
            start: The initial weights: "shipped", or a checkpoint. By default, DCT bases.
            temperature: If given, the dictionary's gradient includes changes of the support.
        """
        super().__init__(learning_rate)
        self.lowest_sigma = check_real("lowest_sigma", lowest_sigma, 0, 1, "(]")
        self.highest_sigma = check_real("highest_sigma", highest_sigma, lowest_sigma, 1, "[]")
        self.colour_every = check_integer("colour_every", colour_every, 1)
        self.dictionary_every = check_integer("dictionary_every", dictionary_every, 1)
        if start is None:
            self.network = Denoiser()
        else:
            self.network = Denoiser.load(None if start == "shipped" else start)
            self.network.sparse.use_schedule(learned=True)
            self.network.requires_grad_().train()
        if temperature is not None:
            temperature = check_real("temperature", temperature, 0, ends="()")
        self.network.sparse.coder.temperature = temperature

    def saved(self) -> Saved:
        return Saved("Denoiser", {}, self.network.state_dict())

    def training_step(self, samples: Samples, index: int) -> Tensor:
        if self.global_step % self.colour_every:
            grey = rgb_to_grayscale(samples.clean)
            samples = samples._replace(clean=grey, noise=samples.noise[:, :1])
        return super().training_step(samples, index)

    def restore(self, samples: Samples) -> Restored:
        sigma = self._sigma(samples)[:, None, None, None]
        noisy = samples.clean + sigma * samples.noise
        sparse, first = self.network.sparse, []
        sparse.requires_grad_((self.global_step + 1) % self.dictionary_every == 0)
        try:
            with sparse.register_forward_hook(lambda _, __, estimate: first.append(estimate)):
                estimate = self.network(noisy, sigma)
        finally:
            sparse.requires_grad_(True)
        # The filters hide most errors of the DTAM pass, so that pass has its own loss too.
        return Restored(estimate, noisy, self.loss(sigma * from_opponent(first[0]), samples))

    def loss(self, estimate: Tensor, samples: Samples) -> Tensor:
        error = (estimate - samples.clean).square().mean((1, 2, 3)) / self._sigma(samples) ** 2
        return 10 * (error + _ERROR_FLOOR).log10().mean()

    def parameter_groups(self) -> list[dict[str, Any]]:
        named = [(name.rpartition(".")[2], value) for name, value in self.named_parameters()]
        transforms = [value for name, value in named if name in _TRANSFORMS]
        return [
            {"params": [value for name, value in named if name not in _TRANSFORMS]},
            {"params": transforms, "lr": self.learning_rate / _TRANSFORM_RATE_DIVISOR},
        ]

    def _sigma(self, samples: Samples) -> Tensor:
        return self.lowest_sigma * (self.highest_sigma / self.lowest_sigma) ** samples.level
