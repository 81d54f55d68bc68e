"""What the tasks that train a `DTAMNet` share: its matrix, its layers and its score."""

import warnings
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import KEY, OPTIONS, Saved, build_network
from dtam_torch.core.checks import check_integer, check_real
from dtam_torch.core.scaling import norm
from dtam_torch.formats import FileError
from dtam_torch.operators import Gaussian
from dtam_torch.scores import support_loss

from .arrays import read_table
from .samples import Samples
from .task import Task

# The entry of a checkpoint that identifies the initial matrix of its run.
_INITIAL_MATRIX = "dtam_first_matrix"
# The gradient scales as 1 / ‖A‖. Far from 1, it is below Adam's epsilon or its square overflows.
_TRAINABLE_SCALE = 1e8


class RecoveryTask(Task):
    """A `DTAMNet` of fixed depth, with a β and a γ per layer, and an optional score."""

    network: DTAMNet

    def __init__(
        self,
        m: int = 77,
        n: int = 128,
        k: int = 20,
        depth: int = 6,
        gamma: float = 0.1,
        beta: float = 0.4,
        backend: Literal["auto", "torch", "reference"] = "auto",
        matrix_seed: int = 0,
        learning_rate: float = 0.2,
        matrix_learning_rate: float = 0.0,
        matrix: str | None = None,
        score: Literal["none", "shared", "per_layer"] = "none",
        score_width: int = 16,
        score_by_place: bool = False,
        score_learning_rate: float = 0.02,
        support_weight: float = 1000.0,
        ridge: float = 0.0,
        nonneg: bool = False,
        temperature: float | None = None,
        loss: Literal["nmse_db", "mse"] = "nmse_db",
    ) -> None:
        """
        Args:
            m: The rows of A.
            n: The columns of A.
            k: The maximum number of nonzeros in a recovered vector.
            depth: The number of layers.
            gamma: Every layer's initial γ.
            beta: Every layer's initial β.
            backend: "auto" calls compiled code on a CPU, "torch" never does, and "reference"
                trains through qpth.
            matrix_seed: The seed of the Gaussian matrix A.
            learning_rate: Adam's initial learning rate for the logits of β and γ.
            matrix_learning_rate: The same for A, which stays fixed if this is 0.
            matrix: An array file with your own A, which replaces m, n and matrix_seed.
            score: A ConvScore that ranks the columns: one for all layers, or one for each.
            score_width: Its channels.
            score_by_place: Whether it also learns which columns are likely.
            score_learning_rate: Adam's initial learning rate for the score.
            support_weight: The weight of its cross-entropy, which is added to the loss.
            ridge: The network's ridge penalty.
            nonneg: Whether x is constrained to be non-negative.
            temperature: If given, the gradient in A includes changes of the support.
            loss: "nmse_db" is the mean of each sample's error in dB, and "mse" their mean squared
                error, in dB. To train A on "mse", give a temperature.
        """
        super().__init__(learning_rate)
        self.matrix_learning_rate = check_real("matrix_learning_rate", matrix_learning_rate, 0)
        self.score_learning_rate = check_real("score_learning_rate", score_learning_rate, 0)
        self.support_weight = check_real("support_weight", support_weight, 0)
        self.uses_mse = loss == "mse"
        if self.uses_mse and matrix_learning_rate and temperature is None:
            warnings.warn(
                "training A on the mean squared error can make recovery worse; pass "
                "--model.loss nmse_db, or --model.temperature 0.05",
                stacklevel=1,
            )
        if matrix is None:
            A = Gaussian(m, n, seed=check_integer("matrix_seed", matrix_seed, 0)).to_dense()
        else:
            A = read_table(matrix, "A")
        if matrix_learning_rate and not 1 / _TRAINABLE_SCALE < A.abs().max() < _TRAINABLE_SCALE:
            raise ValueError(
                f"{matrix}: its largest entry is {A.abs().max():.0e}, and Adam cannot train a "
                "matrix of that scale; scale it to about 1, or pass --model.matrix_learning_rate 0"
            )
        self.settings: dict[str, Any] = {"k": k, "depth": depth, "gamma": gamma, "beta": beta}
        self.settings |= {"early_stop": False, "learnable": True}
        self.settings |= {"ridge": ridge, "nonneg": nonneg, "temperature": temperature}
        self.trains_matrix = bool(matrix_learning_rate)
        if score != "none":
            size = {"width": score_width, "n": A.shape[1] if score_by_place else None}
            self.settings["score"] = {"shared": score == "shared", **size}
        self._initial_matrix = _sketch(A)
        self.network = build_network(
            nn.Parameter(A) if self.trains_matrix else A, self.settings, backend
        )

    def saved(self) -> Saved:
        return Saved("DTAMNet", self.settings, self.network.state_dict(), self.trains_matrix)

    def loss(self, estimate: Tensor, samples: Samples) -> Tensor:
        if not self.uses_mse:
            return super().loss(estimate, samples)
        return 10 * (10 ** (-self.quality(estimate, samples.clean) / 10)).mean().log10()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[_INITIAL_MATRIX] = self._initial_matrix

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        path, saved = self.trainer.ckpt_path, OPTIONS | checkpoint[KEY]["settings"]
        resumes = self.trainer.state.fn == "fit"
        if self._began_with_another_matrix(checkpoint):
            problem = f"{path}: its run began with another matrix than these settings give"
            if resumes:
                raise FileError(
                    f"{problem}; resume with that run's model.matrix or model.matrix_seed, "
                    "or start a new run"
                )
            warnings.warn(f"{problem}; the checkpoint's is used", stacklevel=1)
        # Without its metadata, the state dict does not repeat these warnings.
        checkpoint["state_dict"] = dict(checkpoint["state_dict"])
        for name in ("k", "ridge", "nonneg"):
            if saved[name] != self.settings[name]:
                warnings.warn(
                    f"{path}: it was trained with {name} = {saved[name]}, and now runs with "
                    f"{name} = {self.settings[name]}",
                    stacklevel=1,
                )
        if not resumes:
            self.trains_matrix = checkpoint[KEY].get("trains_matrix", False)
        for name in ("gamma", "beta"):
            if resumes and saved[name] != self.settings[name]:
                warnings.warn(
                    f"model.{name} is only an initial value; this run continues from {path}",
                    stacklevel=1,
                )
            self.settings[name] = saved[name]

    def _began_with_another_matrix(self, checkpoint: dict[str, Any]) -> bool:
        first = checkpoint.get(_INITIAL_MATRIX)
        if first is None:  # Older checkpoints hold only the current matrix.
            if self.matrix_learning_rate:
                return False
            first = _sketch(self.network.A)
        # That matrix may have been rounded to half precision. A saved sketch never is.
        rounding = 1e-5 if _INITIAL_MATRIX in checkpoint else 1e-2
        return bool((first.cpu() - self._initial_matrix).norm() > rounding * first.norm().cpu())

    def parameter_groups(self) -> list[dict[str, Any]]:
        named = dict(self.network.layers.named_parameters())
        groups: list[dict[str, Any]] = [{"params": [named[n] for n in named if ".score." not in n]}]
        if self.matrix_learning_rate:
            groups.append({"params": [self.network.A], "lr": self.matrix_learning_rate})
        if scores := [named[name] for name in named if ".score." in name]:
            groups.append({"params": scores, "lr": self.score_learning_rate})
        return groups

    def recover(self, y: Tensor, truth: Tensor) -> tuple[Tensor, Tensor | float]:
        """The network's `x`, and its score's loss against the `k` strongest columns of `truth`."""
        if self.network.layers[0].score is None:
            return self.network(y), 0.0
        states = list(self.network.unroll(y))
        strength = truth.abs() * norm(self.network.A.detach().mT)
        strongest = truth * (strength >= strength.topk(self.network.k).values[..., -1:])
        return states[-1].x, self.support_weight * support_loss(states, strongest)


def _sketch(A: Tensor) -> Tensor:
    """`(m,)`: `A` times a fixed vector, which identifies `A` up to round-off."""
    irregular = torch.arange(1, A.shape[1] + 1, dtype=torch.float64).square().sin()
    return A.detach().cpu().to(torch.complex128) @ irregular.to(torch.complex128)
