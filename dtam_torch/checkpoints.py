"""Trained networks on disk. Reading one runs no code from the file, and needs no Lightning.

A checkpoint is a `torch.save` dictionary with the entry

    "dtam": {"format": 2 or 3, "kind": "DTAMNet" or "Denoiser", "settings": {...},
             "weights": {...}, "trains_matrix": bool}

Those that `dtam-train` resumes from hold Lightning's own entries beside it. Format 2 adds a
network's score, and the β and γ of a denoiser's layers. Format 3 adds `OPTIONS`, the mean, layers
that differ from each other, and layers that are not float32. A network with none of these is
written as format 2, which release 0.2 reads.
"""

import io
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from . import means
from .core.internals import has_forward_hooks, refresh_weights
from .core.precision import full_precision
from .engine.plan import worth_storing
from .formats import FileError, atomic_write
from .formats.arrays.pytorch import load_weights
from .layer import DTAMLayer, are_plain
from .network import DTAMNet
from .operators import Dense
from .scores import ConvScore

__all__ = ["load_network", "save_network"]

Module = TypeVar("Module", bound=nn.Module)

FORMAT = 3
KEY = "dtam"
_LOADERS = {
    "DTAMNet": "dtam_torch.checkpoints.load_network",
    "Denoiser": "dtam_torch.Denoiser.load",
}
_NETWORK_SETTINGS = {"k", "depth", "gamma", "beta", "early_stop", "learnable"}
# The settings of format 3, with the values that earlier formats imply.
OPTIONS = {"tol": None, "min_change": None, "nonneg": False, "ridge": 0.0, "temperature": None}
_DEFAULT_MEAN = {"name": "LogSumExp", **asdict(means.LogSumExp())}
_MEANS = {name: getattr(means, name) for name in means.__all__ if name != "GeneralizedMean"}


@dataclass(frozen=True)
class Saved:
    """A network's class name, the plain values that rebuild it, and its `state_dict`."""

    kind: str
    settings: Mapping[str, Any]
    weights: Mapping[str, Tensor]
    trains_matrix: bool = False
    format: int = FORMAT

    def entry(self) -> dict[str, Any]:
        """What a checkpoint holds under `KEY`."""
        for name, value in self.weights.items():
            if not value.isfinite().all():  # It would replace a file that can be loaded.
                raise ValueError(f"cannot save the network: its {name} holds NaN or infinity")
        defaults = [*OPTIONS.items(), ("mean", _DEFAULT_MEAN)]
        settings = dict(item for item in self.settings.items() if item not in defaults)
        dtypes = {value.dtype for name, value in self.weights.items() if name.startswith("layers.")}
        old = settings.keys() <= {*_NETWORK_SETTINGS, "score"} and dtypes <= {torch.float32}
        return {
            "format": 2 if old else FORMAT,
            "kind": self.kind,
            "settings": settings,
            "trains_matrix": self.trains_matrix,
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
            raise FileError(f"{path}: not a checkpoint written by dtam-train or save_network")
        if not 1 <= entry["format"] <= FORMAT:
            raise FileError(
                f"{path}: it has checkpoint format {entry['format']}, and this release reads "
                f"formats up to {FORMAT}; upgrade dtam-torch"
            )
        if (found := str(entry.get("kind"))) != kind:
            hint = f"; load it with {_LOADERS[found]}" if found in _LOADERS else ""
            raise FileError(f"{path}: it holds a {found}, not a {kind}{hint}")
        settings, weights = entry.get("settings"), entry.get("weights")
        if not (isinstance(settings, dict) and isinstance(weights, dict)):
            raise FileError(f"{path}: the checkpoint is damaged; it has no settings or weights")
        # Release 0.2 put the weights before averaging in the entry.
        saved = cls(kind, settings, weights, bool(entry.get("trains_matrix")), entry["format"])
        saved = saved.with_weights_of(content)
        for name, value in saved.weights.items():
            if not (isinstance(value, Tensor) and value.isfinite().all()):
                raise FileError(f"{path}: the weight {name} is not a tensor of finite numbers")
        return saved


def read_checkpoint(path: str | Path, kind: str) -> Saved:
    """The network of this `kind` in a checkpoint, on the CPU."""
    return Saved.of(load_weights(path), path, kind)


def write_checkpoint(path: str | Path, saved: Saved) -> None:
    """Write the network without the optimiser's state."""
    write_atomically(path, {KEY: saved.entry()})


def write_atomically(path: str | Path, content: Mapping[str, Any]) -> None:
    """`torch.save`, but an interruption leaves `path` as the old file or the new one."""
    # Given a file, torch.save would report a full disk, or Ctrl-C, as a RuntimeError.
    archive = io.BytesIO()
    torch.save(content, archive)
    with atomic_write(path) as draft:
        draft.write_bytes(archive.getvalue())


def restore_weights(
    module: nn.Module, saved: Saved, path: str | Path, assign: bool = False
) -> None:
    """`load_state_dict`, with a one-line error that names the file."""
    try:
        module.load_state_dict(saved.weights, assign=assign)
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
    layers = options.pop("layers", ())
    network = DTAMNet(A, **_with_mean(options), backend=backend)
    if layers:
        pairs = zip(layers, cast(list[DTAMLayer], network.layers), strict=True)
        own = (DTAMLayer(**_with_mean(one), score=layer.score) for one, layer in pairs)
        network.layers = nn.ModuleList(own)
    return network


def _with_mean(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, with the description of the mean replaced by the object."""
    mean = dict(options.get("mean") or _DEFAULT_MEAN)
    return {**options, "mean": _MEANS[mean.pop("name")](**mean)}


def load_network(path: str | Path, *, backend: str = "auto") -> DTAMNet:
    """The `DTAMNet` that `save_network` or `dtam-train` wrote, with its matrix, on the CPU.

    It is frozen, ready for inference; `requires_grad_()` makes it trainable again. After
    `dtam-train fit --config synthetic --export network.pt`:

    >>> net = load_network("network.pt")
    >>> m, n = net.A.shape
    >>> net(torch.randn(3, m)).shape == (3, n)
    True
    """
    saved = read_checkpoint(path, "DTAMNet")
    if not saved.settings.keys() >= _NETWORK_SETTINGS or "A" not in saved.weights:
        raise FileError(f"{path}: the checkpoint is damaged; it does not describe a DTAMNet")
    try:
        A = nn.Parameter(saved.weights["A"]) if saved.trains_matrix else saved.weights["A"]
        network = _built(build_network, A, saved.settings, backend)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(f"{path}: cannot build its network: {error}") from error
    # Assigning keeps each weight's dtype. The layers of earlier formats load in float32.
    restore_weights(network, saved, path, assign=saved.format >= 3)
    return network.requires_grad_(False).eval()


def save_network(network: nn.Module, path: str | Path) -> None:
    """Write a `DTAMNet`, with its matrix, weights and settings, for `load_network` to read.

    A parametrized or computed `A` is saved as its current value, and a small operator as its
    matrix. The backend, the device and hooks on the network itself are not saved. An existing file
    is replaced atomically. `network` may also be a `Denoiser`, for `Denoiser.load` to read.

    >>> net = DTAMNet(torch.nn.Parameter(torch.randn(8, 20)), k=2, depth=4, ridge=0.5)
    >>> save_network(net, "mine.pt")
    >>> load_network("mine.pt").ridge
    0.5

    Raises:
        TypeError: if `network` is not a `DTAMNet` or a `Denoiser`.
        ValueError: if it holds code of your own (a subclass, a hook on a layer, a mean, or a
            score other than `ConvScore`), a large operator, or NaN. Nothing is written then.
    """
    parts = dict(network.named_modules()) if isinstance(network, nn.Module) else {}
    savable = [name for name, p in parts.items() if isinstance(p, DTAMNet) or _is_denoiser(p)]
    if "" not in savable:
        hint = f"; pass the one inside it, .{savable[0]}" if savable else ""
        found = type(network).__name__
        raise TypeError(f"network must be a DTAMNet or a Denoiser, but is a {found}{hint}")
    for part in parts.values():
        refresh_weights(part)
    write_checkpoint(
        path, _network(network) if isinstance(network, DTAMNet) else _denoiser(network)
    )


def _is_denoiser(module: nn.Module) -> bool:
    # The class cannot be imported here, as it imports this module.
    own = (base for base in type(module).__mro__ if base.__module__.startswith("dtam_torch."))
    return any(base.__name__ == "Denoiser" for base in own)


def _network(network: DTAMNet) -> Saved:
    matrix = _matrix_of(network)
    # Building the network that will be loaded checks the settings, and makes them plain numbers.
    loaded = _built(build_network, matrix, _settings_of(network), "auto")
    weights = {"A": matrix} | _weights_for(loaded.layers, network, "layers.")
    return Saved("DTAMNet", _settings_of(loaded), weights, isinstance(network.A, nn.Parameter))


def _denoiser(denoiser: Any) -> Saved:
    if type(denoiser).__base__ is not nn.Module:
        raise _cannot_save(f"it is a {type(denoiser).__name__}, a subclass of Denoiser")
    loaded, coder = _built(type(denoiser)), denoiser.sparse.coder
    loaded.sparse.use_schedule(learned=coder.layers[0].learnable)
    ignored = {"temperature": None}  # It changes no result.
    if _settings_of(coder) | ignored != _settings_of(loaded.sparse.coder) | ignored:
        raise _cannot_save("the settings of its DTAMNet, .sparse.coder, were changed")
    return Saved("Denoiser", {}, _weights_for(loaded, denoiser))


def _built(build: Callable[..., Module], *arguments: Any) -> Module:
    # Random initial weights should not advance the caller's generator.
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        return build(*arguments)


def _matrix_of(network: DTAMNet) -> Tensor:
    operator = network._operator()
    if not worth_storing(operator):
        raise _cannot_save(f"A is an operator of shape {operator.shape}, too large to store")
    with torch.no_grad(), full_precision(operator._home_device()):
        matrix = operator.matrix if type(operator) is Dense else operator.to_dense()
    # Saving a view would save its whole base tensor.
    return matrix.detach().to("cpu", copy=True)


def _settings_of(network: DTAMNet) -> dict[str, Any]:
    """What `build_network` reads."""
    if type_before_parametrizations(network) is not DTAMNet:
        raise _cannot_save(f"it is a {type(network).__name__}, a subclass of DTAMNet")
    if not are_plain(network.layers):
        raise _cannot_save("it has a subclass of DTAMLayer, a hook on a layer or another module")
    layers = cast(list[DTAMLayer], list(network.layers))
    each = [_layer_settings(layer) for layer in layers]
    settings: dict[str, Any] = {"k": network.k, "depth": len(layers)}
    settings["early_stop"] = bool(network.early_stop)
    settings |= {name: getattr(network, name) for name in OPTIONS} | each[0]
    if any(one != each[0] for one in each):
        settings["layers"] = each
    if scores := [layer.score for layer in layers if layer.score is not None]:
        first, distinct = scores[0], len(set(scores))
        if not isinstance(first, ConvScore):
            raise _cannot_save(f"its score is a {type(first).__name__}, not a ConvScore")
        if len(scores) < len(layers) or distinct not in (1, len(layers)):
            raise _cannot_save("its layers neither share one score nor have one each")
        settings["score"] = {"shared": distinct == 1, "width": first.width, "n": first.n}
    return settings


def _layer_settings(layer: DTAMLayer) -> dict[str, Any]:
    name = type(layer.mean).__name__
    if _MEANS.get(name) is not type(layer.mean):
        raise _cannot_save(f"its mean is a {name}, not one of dtam_torch.means")
    mean = {"name": name, **asdict(cast(Any, layer.mean))}
    learnable = bool(layer.learnable)
    return {"gamma": layer._gamma, "beta": layer._beta, "learnable": learnable, "mean": mean}


def _weights_for(loaded: nn.Module, network: nn.Module, prefix: str = "") -> dict[str, Tensor]:
    """The weights of `network` under `prefix`, once its modules match those of `loaded`."""

    def form(part: nn.Module) -> tuple[Any, ...]:
        convolution = part.extra_repr() if isinstance(part, nn.Conv1d) else None
        kind = type_before_parametrizations(part)
        return kind, has_forward_hooks(part), convolution, getattr(part, "n", None)

    parts = dict(network.named_modules())
    for name, part in loaded.named_modules():
        if name and form(parts.get(prefix + name, nn.Module())) != form(part):
            raise _cannot_save(f".{prefix}{name} has a hook, or an unexpected class or shape")
    # An attribute gives the value of a parametrized weight, where the state dict would not.
    return {name: attrgetter(name)(network) for name in loaded.state_dict(prefix=prefix)}


def _cannot_save(reason: str) -> ValueError:
    return ValueError(
        f"cannot save this network: {reason}; use torch.save(network.state_dict(), path), and "
        "build the network in your own code to load it"
    )
