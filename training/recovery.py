"""Tasks that train a `DTAMNet` to recover signals from random measurements."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import Saved
from dtam_torch.core.checks import check_integer, check_real
from dtam_torch.operators import Gaussian, Wavelet2D

from .samples import Samples, SampleStream
from .task import Restored, Task


class RecoveryTask(Task):
    """A `DTAMNet` of fixed depth on a seeded Gaussian matrix, with a β and a γ per layer."""

    network: DTAMNet

    def __init__(
        self,
        m: int = 77,
        n: int = 128,
        k: int = 20,
        depth: int = 6,
        gamma: float = 0.1,
        beta: float = 0.4,
        backend: Literal["torch", "reference"] = "torch",
        matrix_seed: int = 0,
        learning_rate: float = 0.2,
        matrix_learning_rate: float = 0.0,
    ) -> None:
        """
        Args:
            m: The rows of A.
            n: The columns of A.
            k: The most nonzeros of a recovered vector.
            depth: The number of layers.
            gamma: Every layer's γ at the start.
            beta: Every layer's β at the start.
            backend: "reference" trains through qpth, and "torch" through the faster solver.
            matrix_seed: Fixes A.
            learning_rate: Adam's first step size for the logits of β and γ.
            matrix_learning_rate: The same for A, which stays fixed if this is 0.
        """
        super().__init__(learning_rate)
        self.matrix_learning_rate = check_real("matrix_learning_rate", matrix_learning_rate, 0)
        A = Gaussian(m, n, seed=check_integer("matrix_seed", matrix_seed, 0)).to_dense()
        self.settings: dict[str, Any] = {"k": k, "depth": depth, "gamma": gamma, "beta": beta}
        self.settings |= {"early_stop": False, "learnable": True}
        A = nn.Parameter(A) if matrix_learning_rate else A
        self.network = DTAMNet(A, **self.settings, backend=backend)

    def saved(self) -> Saved:
        return Saved("DTAMNet", self.settings, self.network.state_dict())

    def parameter_groups(self) -> list[dict[str, Any]]:
        groups: list[dict[str, Any]] = [{"params": list(self.network.layers.parameters())}]
        if self.matrix_learning_rate:
            groups.append({"params": [self.network.A], "lr": self.matrix_learning_rate})
        return groups


class PictureRecovery(RecoveryTask):
    """The paper's image set-up: each column of a crop's wavelet coefficients is measured by A."""

    def __init__(self, wavelet: str = "sym16", levels: int = 5, **kwargs: Any) -> None:
        """
        Args:
            wavelet: A PyWavelets name.
            levels: The levels of the transform; 2 to this power must divide n.
        """
        super().__init__(**kwargs)
        n = self.network.A.shape[1]
        self.wavelet = Wavelet2D((n, n), wavelet, levels)
        if n % 2**levels:
            raise ValueError(f"{levels} levels need an n that {2**levels} divides, but n is {n}")

    def restore(self, samples: Samples) -> Restored:
        shape = self.wavelet.signal_shape
        if samples.clean.shape[2:] != shape:
            raise ValueError(
                f"this model needs PictureData with data.crop = model.n = {shape[0]}, "
                f"but a sample has shape {tuple(samples.clean.shape[1:])}"
            )
        columns = self.wavelet.analyze(samples.clean.flatten(-2)).unflatten(-1, shape).mT
        recovered = self.network(columns @ self.network.A.mT)
        return Restored(self.wavelet(recovered.mT.flatten(-2)).unflatten(-1, shape))


class SyntheticRecovery(RecoveryTask):
    """The paper's synthetic set-up: a sparse vector, measured by A in Gaussian noise."""

    metric = "snr"

    def __init__(self, snr: float = 40.0, **kwargs: Any) -> None:
        """
        Args:
            snr: The signal-to-noise ratio of the measurements, in dB.
        """
        super().__init__(**kwargs)
        self.noise_share = 10 ** (-check_real("snr", snr, -100, 300, "[]") / 20)

    def restore(self, samples: Samples) -> Restored:
        m, n = self.network.A.shape
        if samples.clean.shape[1:] != (n,) or m > n:
            raise ValueError(
                f"this model needs m ≤ n, and SyntheticData with data.n = model.n = {n}, "
                f"but m is {m} and a sample has shape {tuple(samples.clean.shape[1:])}"
            )
        y = samples.clean @ self.network.A.mT
        deviation = self.noise_share * y.norm(dim=-1, keepdim=True) / m**0.5
        return Restored(self.network(y + deviation * samples.noise[:, :m]))

    def quality(self, estimate: Tensor, clean: Tensor) -> Tensor:
        error = (estimate - clean).square().sum(-1) / clean.square().sum(-1)
        return -10 * (error + 1e-12).log10()


class SyntheticData(SampleStream):
    """Vectors of length `n` with `k` standard normal entries in random places."""

    def __init__(self, n: int = 128, k: int = 20, **kwargs: Any) -> None:
        """
        Args:
            n: The length of a vector.
            k: Its nonzeros.
        """
        super().__init__(**kwargs)
        self.n = check_integer("n", n, 1)
        self.k = check_integer("k", k, 1, n)

    def draw(self, random: np.random.Generator, number: int, held_out: bool) -> Tensor:
        x = np.zeros(self.n, dtype=np.float32)
        x[random.choice(self.n, self.k, replace=False)] = random.standard_normal(self.k)
        return torch.from_numpy(x)
