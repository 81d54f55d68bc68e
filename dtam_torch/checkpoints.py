"""Trained networks on disk. Reading one runs no code from the file, and needs no Lightning.

A checkpoint is a `torch.save` dictionary with the entry

    "dtam": {"format": 2, "kind": "DTAMNet" or "Denoiser", "settings": {...}, "weights": {...}}

Those that `dtam-train` resumes from hold Lightning's own entries beside it. Format 2 adds a
network's score, and the β and γ of a denoiser's layers.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .formats import FileError, atomic_write
from .formats.arrays.pytorch import load_weights
from .network import DTAMNet
from .scores import ConvScore

__all__ = ["load_network"]

FORMAT = 2
KEY = "dtam"
_LOADERS = {
    "DTAMNet": "dtam_torch.checkpoints.load_network",
    "Denoiser": "dtam_torch.Denoiser.load",
}
_NETWORK_SETTINGS = {"k", "depth", "gamma", "beta", "early_stop", "learnable"}


@dataclass(frozen=True)
class Saved:
    """A network's class name, the plain values that rebuild it, and its `state_dict`."""

    kind: str
    settings: Mapping[str, Any]
    weights: Mapping[str, Tensor]

    def entry(self) -> dict[str, Any]:
        """What a checkpoint holds under `KEY`."""
        for name, value in self.weights.items():
            if not value.isfinite().all():  # It could not be loaded, and might replace a good one.
                raise ValueError(f"cannot save the network: its {name} holds NaN or infinity")
        return {
            "format": FORMAT,
            "kind": self.kind,
            "settings": dict(self.settings),
            "weights": {name: value.detach().cpu() for name, value in self.weights.items()},
        }

    def with_weights_of(self, checkpoint: Mapping[str, Any]) -> "Saved":
        """With the averaged weights of a Lightning `checkpoint`, if it holds such."""
        if "averaging_state" not in checkpoint:
            return self
        state = checkpoint.get("state_dict", {})
        weights = {name: state.get(f"network.{name}", own) for name, own in self.weights.items()}
        return replace(self, weights=weights)

    @classmethod
    def of(cls, content: Any, path: str | Path, kind: str) -> "Saved":
        """Check the `content` of the file at `path`, which should hold a network of this `kind`."""
        entry = content.get(KEY) if isinstance(content, dict) else None
        if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
            raise FileError(f"{path}: this is not a checkpoint written by dtam-train")
        if not 1 <= entry["format"] <= FORMAT:
            raise FileError(
                f"{path}: it has checkpoint format {entry['format']}, and this release reads "
                f"formats up to {FORMAT}; upgrade dtam-torch"
            )
        found, settings, weights = (
            str(entry.get("kind")),
            entry.get("settings"),
            entry.get("weights"),
        )
        if found != kind:
            hint = f"; load it with {_LOADERS[found]}" if found in _LOADERS else ""
            raise FileError(f"{path}: it holds a {found}, not a {kind}{hint}")
        if not (isinstance(settings, dict) and isinstance(weights, dict)):
            raise FileError(f"{path}: the checkpoint is damaged; its settings or weights are gone")
        # Release 0.2 put the weights before averaging in the entry.
        saved = cls(kind, settings, weights).with_weights_of(content)
        for name, value in saved.weights.items():
            if not (isinstance(value, Tensor) and value.isfinite().all()):
                raise FileError(f"{path}: the weight {name} is not a tensor of finite numbers")
        return saved


def read_checkpoint(path: str | Path, kind: str) -> Saved:
    """The network of this `kind` in a checkpoint, on the CPU."""
    return Saved.of(load_weights(path), path, kind)


def write_checkpoint(path: str | Path, saved: Saved) -> None:
    """Write the network alone, without the state of its training."""
    write_atomically(path, {KEY: saved.entry()})


def write_atomically(path: str | Path, content: Mapping[str, Any]) -> None:
    """`torch.save`, after which `path` is the old file or the new one, whatever stops it."""
    # Given a file, torch.save would report a full disk, or Ctrl-C, as a RuntimeError.
    archive = io.BytesIO()
    torch.save(content, archive)
    with atomic_write(path) as draft:
        draft.write_bytes(archive.getvalue())


def restore_weights(module: nn.Module, saved: Saved, path: str | Path) -> None:
    """`load_state_dict`, with a one-line error that names the file."""
    try:
        module.load_state_dict(saved.weights)
    except RuntimeError as error:
        detail = " ".join(str(error).split("\n", 1)[-1].split())[:300]
        raise FileError(f"{path}: its weights do not fit this {saved.kind} ({detail})") from error


def build_network(A: Tensor, settings: Mapping[str, Any], backend: str) -> DTAMNet:
    """The untrained network that a checkpoint's `settings` describe."""
    options = dict(settings)
    if "score" in options:
        score = dict(options["score"])
        if score.pop("shared", False):
            options["score"] = ConvScore(**score)
        else:
            options["score"] = [ConvScore(**score) for _ in range(options["depth"])]
    return DTAMNet(A, **options, backend=backend)


def load_network(path: str | Path, *, backend: str = "auto") -> DTAMNet:
    """The `DTAMNet` in a checkpoint of `dtam-train`, with its matrix and any score, on the CPU.

    It is frozen, ready for inference; `requires_grad_()` lets its training go on. After
    `dtam-train fit --config synthetic --export network.pt`:

    >>> net = load_network("network.pt")
    >>> m, n = net.A.shape
    >>> net(torch.randn(3, m)).shape == (3, n)
    True
    """
    saved = read_checkpoint(path, "DTAMNet")
    if saved.settings.keys() - {"score"} != _NETWORK_SETTINGS or "A" not in saved.weights:
        raise FileError(f"{path}: the checkpoint is damaged; it does not describe a DTAMNet")
    try:
        # A score's random first weights should not move the caller's generator.
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            network = build_network(saved.weights["A"], saved.settings, backend)
    except (TypeError, ValueError) as error:
        raise FileError(f"{path}: cannot build its network: {error}") from error
    restore_weights(network, saved, path)
    return network.requires_grad_(False).eval()
