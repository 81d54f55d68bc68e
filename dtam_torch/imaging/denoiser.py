"""The network behind `denoise` and `reconstruct`, and its static form."""

import copy
import functools
from collections.abc import Iterable
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..core.checks import check_real
from ..core.internals import held
from ..core.precision import without_autocast
from ..core.quiet import quietly
from ..engine.static import refuse_jit_trace
from ..operators.arrays import working_dtype
from .colour import from_opponent, to_opponent
from .inpainting import fill_holes
from .inputs import as_holes, as_images, as_sigma
from .sparse_pass import SparsePass
from .wiener_pass import WienerPass

SHIPPED_WEIGHTS = "denoiser.pt"

# Lower noise levels are below the float32 resolution of a pixel.
_MIN_SIGMA = 1e-7


class Denoiser(nn.Module):
    """Removes white Gaussian noise of a known level. Differentiable in the image and weights.

    DTAMNet codes overlapping patches in a dictionary, with a learned β and γ in each layer. Their
    average guides two Wiener filters, on large patches and then on small ones. `Denoiser()` is
    untrained: it uses cosine bases, and already works. `Denoiser.load()` has pretrained weights.

    >>> import torch
    >>> Denoiser()(torch.rand(2, 3, 16, 16), sigma=0.1).shape
    torch.Size([2, 3, 16, 16])
    """

    # Tiles that start at multiples of `period` have the same patches. An output pixel depends only
    # on input pixels within `reach`.
    period = 6
    reach = 7 + 11 + 7

    def __init__(self) -> None:
        super().__init__()
        self.sparse = SparsePass()
        self.filters = nn.ModuleList([WienerPass(12, 3, width=96), WienerPass(8, 2, width=96)])

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """The denoiser in a checkpoint of `dtam-train`, or the pretrained one, on the CPU.

        It is frozen, ready for inference; call `requires_grad_()` to train it further.
        """
        from ..checkpoints import read_checkpoint, restore_weights

        if path is None:
            with as_file(files(__package__) / SHIPPED_WEIGHTS) as shipped:
                return cls.load(shipped)
        saved = read_checkpoint(path, "Denoiser")
        # The random initial weights are overwritten, and must not advance the caller's generator.
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            model = cls()
        restore_weights(model, saved, path)
        return model.requires_grad_(False).eval()

    def forward(self, noisy: Tensor, sigma: Any, holes: Any = None) -> Tensor:
        """Denoise `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, with one channel or three.

        `sigma` is the noise's standard deviation: a number, or `(B,)`. Pixels where `holes` is
        true are filled in first, as `inpaint` fills them. The result is not clipped.
        """
        weights = self.sparse.log_window
        images = as_images(noisy)
        if images.device != weights.device:
            raise ValueError(
                f"the denoiser is on {weights.device} but the image is on {images.device}; "
                "move one of them with .to()"
            )
        if not len(images):
            return images.reshape(noisy.shape)
        dtype = noisy.dtype if isinstance(noisy, Tensor) else images.dtype
        if holes is not None:
            pairs = zip(images.split(1), as_holes(holes, images).split(1), strict=True)
            images = torch.cat([fill_holes(*pair) for pair in pairs])
        images = images.to(working_dtype(weights.dtype))
        clean = _run_passes(self.sparse, self.filters, images, as_sigma(sigma, images))
        return clean.to(dtype).reshape(noisy.shape)

    def static(self) -> "StaticDenoiser":
        """A frozen copy that can be compiled whole and exported; see `DTAMNet.static`."""
        return StaticDenoiser(self.sparse, self.filters)


class StaticDenoiser(nn.Module):
    """What `Denoiser.static` returns: a frozen copy, with fixed shapes and no branch on data."""

    def __init__(self, sparse: SparsePass, filters: Iterable[nn.Module]) -> None:
        super().__init__()
        self.sparse = copy.deepcopy(sparse)
        with quietly():  # Few patches need all `k` atoms, so the depth is no cause for a warning.
            self.sparse.add_module("coder", sparse.coder.static())
        self.filters = nn.ModuleList(copy.deepcopy(list(filters)))
        for one in (self.sparse, *self.filters):
            vars(one)["is_static"] = True
        self.requires_grad_(False).eval()

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; `sigma` is a number or `(B,)`."""
        if not isinstance(noisy, Tensor):
            raise TypeError(f"the static form needs a tensor, not a {type(noisy).__name__}")
        refuse_jit_trace()
        weights = self.sparse.log_window
        images = as_images(noisy).to(working_dtype(weights.dtype))
        if not isinstance(sigma, Tensor):
            sigma = images.new_full((), check_real("sigma", sigma, 0))
        if sigma.numel() != 1 and sigma.numel() != images.shape[0]:
            raise ValueError(
                f"sigma must be a number, or one for each of the {images.shape[0]} images, "
                f"but has shape {tuple(sigma.shape)}"
            )
        # A graph cannot raise an error for a value.
        sigma = sigma.to(images).reshape(-1).expand(images.shape[0])
        sigma = sigma.masked_fill(sigma < 0, torch.nan)[:, None, None, None]
        clean = _run_passes(self.sparse, self.filters, images, sigma)
        return clean.to(noisy.dtype).reshape(noisy.shape)


def _run_passes(
    sparse: SparsePass, filters: Iterable[nn.Module], images: Tensor, sigma: Tensor
) -> Tensor:
    """Denoise `images (B, C, H, W)` of float32 or better, given `sigma (B, 1, 1, 1)`."""
    if sparse.log_window.dtype != images.dtype:
        # Pixels divided by a small sigma exceed the range and precision of half precision.
        sparse, filters = held(sparse, Tensor.float), [held(one, Tensor.float) for one in filters]
    # Under autocast, float16 would overflow on their squares, and bfloat16 would add noise.
    with without_autocast(images.device):
        scaled = to_opponent(images) / sigma.clamp(min=_MIN_SIGMA)
        estimate = sparse(scaled)
        for wiener in filters:
            estimate = wiener(scaled, estimate)
        return images - sigma * from_opponent(scaled - estimate)


def as_denoiser(model: Any, device: torch.device) -> Denoiser:
    """The user's `model`, or else the pretrained one on `device`."""
    if not isinstance(model, Denoiser | None):
        raise TypeError(f"model must be a Denoiser, such as Denoiser.load(path), but is {model!r}")
    return model or _shipped(device)


@functools.cache
def _shipped(device: torch.device) -> Denoiser:
    """One frozen copy for each device."""
    # Weights made in inference mode could not serve a later call that wants gradients.
    with torch.inference_mode(False):
        return Denoiser.load().to(device)
