"""The denoiser as one graph."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..core.checks import check_real
from ..operators.arrays import working_dtype
from .inputs import as_pictures
from .passes import run_passes
from .sparse_pass import SparsePass


class StaticDenoiser(nn.Module):
    """What `Denoiser.static` returns: a frozen copy, with fixed shapes and no branch on data."""

    def __init__(self, sparse: SparsePass, filters: Iterable[nn.Module]) -> None:
        super().__init__()
        self.sparse = copy.deepcopy(sparse)
        self.sparse.add_module("coder", sparse.coder.static())
        self.filters = nn.ModuleList(copy.deepcopy(list(filters)))
        for one in (self.sparse, *self.filters):
            vars(one)["is_static"] = True
        self.requires_grad_(False).eval()

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; `sigma` is a number or `(B,)`."""
        if not isinstance(noisy, Tensor):
            raise TypeError(f"the static form needs a tensor, not a {type(noisy).__name__}")
        weights = self.sparse.log_window
        pictures = as_pictures(noisy, batched=True).to(working_dtype(weights.dtype))
        if not isinstance(sigma, Tensor):
            sigma = pictures.new_full((), check_real("sigma", sigma, 0))
        if sigma.numel() != 1 and sigma.numel() != pictures.shape[0]:
            raise ValueError(
                f"sigma must be a number, or one for each of the {pictures.shape[0]} pictures, "
                f"but has shape {tuple(sigma.shape)}"
            )
        # A graph cannot raise an error for a value.
        sigma = sigma.to(pictures).reshape(-1).expand(pictures.shape[0])
        sigma = sigma.masked_fill(sigma < 0, torch.nan)[:, None, None, None]
        clean = run_passes(self.sparse, self.filters, pictures, sigma)
        return clean.to(noisy.dtype).reshape(noisy.shape)
