"""The network behind `denoise` and `inpaint`."""

from importlib.resources import as_file, files
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..operators.arrays import working_dtype
from .inpainting import fill_holes
from .inputs import as_holes, as_pictures, as_sigma
from .passes import run_passes
from .sparse_pass import SparsePass
from .static import StaticDenoiser
from .wiener_pass import WienerPass

SHIPPED_WEIGHTS = "denoiser.pt"


class Denoiser(nn.Module):
    """Removes white Gaussian noise of a known level. Differentiable in the picture and weights.

    DTAMNet codes overlapping patches in a dictionary, with a learned β and γ in each layer. Their
    average guides two Wiener filters, on large patches and then on small ones. `Denoiser()` is
    untrained, with cosines throughout, and works as it is; `Denoiser.load()` has the shipped
    weights.

    >>> import torch
    >>> Denoiser()(torch.rand(2, 3, 16, 16), sigma=0.1).shape
    torch.Size([2, 3, 16, 16])
    """

    # Pictures cut at multiples of `period` have the same patches, and a pixel of the result
    # depends on none further away than `reach`.
    period = 6
    reach = 7 + 11 + 7

    def __init__(self) -> None:
        super().__init__()
        self.sparse = SparsePass()
        self.filters = nn.ModuleList([WienerPass(12, 3, width=96), WienerPass(8, 2, width=96)])

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """The denoiser in a checkpoint of `dtam-train`, or the shipped one, on the CPU.

        It is frozen, ready for inference; `requires_grad_()` lets its training go on.
        """
        from ..checkpoints import read_checkpoint, restore_weights

        if path is None:
            with as_file(files(__package__) / SHIPPED_WEIGHTS) as shipped:
                return cls.load(shipped)
        saved = read_checkpoint(path, "Denoiser")
        # The random first weights are overwritten, and should not move the caller's generator.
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
        pictures = as_pictures(noisy, batched=True)
        if pictures.device != weights.device:
            raise ValueError(
                f"the denoiser is on {weights.device} but the image is on {pictures.device}; "
                "move one of them with .to()"
            )
        if not len(pictures):
            return pictures.reshape(noisy.shape)
        dtype = noisy.dtype if isinstance(noisy, Tensor) else pictures.dtype
        if holes is not None:
            pairs = zip(pictures.split(1), as_holes(holes, pictures).split(1), strict=True)
            pictures = torch.cat([fill_holes(*pair) for pair in pairs])
        pictures = pictures.to(working_dtype(weights.dtype))
        clean = run_passes(self.sparse, self.filters, pictures, as_sigma(sigma, pictures))
        return clean.to(dtype).reshape(noisy.shape)

    def static(self) -> StaticDenoiser:
        """A frozen copy that can be compiled whole and exported; see `DTAMNet.static`."""
        return StaticDenoiser(self.sparse, self.filters)
