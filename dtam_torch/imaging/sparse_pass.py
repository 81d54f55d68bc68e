"""The denoiser's first pass: DTAMNet codes each patch until its residual is at the noise level."""

from typing import Any

import torch
from torch import Tensor, nn

from ..layer import DTAMLayer
from ..network import DTAMNet
from .patches import PatchGrid, cosine_atoms, log_window

_SIZE, _STRIDE = 8, 2
_FREQUENCIES = 12
_MAX_ATOMS = 10
# Each layer proposes several atoms, and the QP chooses among them. Training starts from these.
_DEPTH, _GAMMA, _BETA = 3, 0.5, 0.3
# Unit noise has a norm near the patch's side; the margin keeps most of it out of the code.
_TOLERANCE = 1.1 * _SIZE


class SparsePass(nn.Module):
    """`(B, C, H, W)` with noise of unit variance, to a first estimate of the same shape."""

    is_static = False

    def __init__(self) -> None:
        super().__init__()
        dictionary = nn.Parameter(cosine_atoms(_SIZE, _FREQUENCIES)[:, 1:].contiguous())
        self.coder = DTAMNet(dictionary, _MAX_ATOMS, depth=1, tol=_TOLERANCE)
        self.use_schedule(learned=True)
        self.log_window = nn.Parameter(log_window(_SIZE, 0.4))

    def use_schedule(self, learned: bool) -> None:
        """Take layers with a β and γ of their own, or the paper's, which add one atom each."""
        if learned == self.coder.layers[0].learnable:
            return
        if learned:
            layers = nn.ModuleList(DTAMLayer(_GAMMA, _BETA, learnable=True) for _ in range(_DEPTH))
        else:
            layers = nn.ModuleList(DTAMLayer() for _ in range(_MAX_ATOMS))
        dictionary = self.coder.A
        self.coder.layers = layers.to(dictionary).requires_grad_(dictionary.requires_grad)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # Format 1 was trained with the paper's β and γ, and holds none.
        if f"{prefix}coder.A" in state:
            self.use_schedule(any(key.startswith(f"{prefix}coder.layers.") for key in state))
        super()._load_from_state_dict(state, prefix, *args)

    def forward(self, noisy: Tensor) -> Tensor:
        grid = PatchGrid(noisy, _SIZE, _STRIDE)
        return noisy - grid.average(self._noise_in, noisy, at_once=self.is_static)

    def _noise_in(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """The noise in `patches (B, C, count, size²)`, and the weights for averaging it."""
        detail = patches - patches.mean(-1, keepdim=True)
        noise, weight = self._coded(detail) if self.is_static else self._coded_unless_flat(detail)
        return noise, weight * self.log_window.exp()

    def _coded_unless_flat(self, detail: Tensor) -> tuple[Tensor, Tensor]:
        """A faster `_coded` that skips flat patches, which are common and need no atom."""
        rows = detail.flatten(0, 2)
        busy = (rows.detach().norm(dim=-1) > _TOLERANCE).nonzero()[:, 0]
        noise, weight = self._coded(rows.index_select(0, busy))
        weight = torch.ones_like(rows[:, :1]).index_copy(0, busy, weight)
        return rows.index_copy(0, busy, noise).view_as(detail), weight.view_as(detail[..., :1])

    def _coded(self, detail: Tensor) -> tuple[Tensor, Tensor]:
        """The noise in `detail (..., size²)`, and its weight for averaging, `(..., 1)`."""
        code = self.coder(detail)
        residual = detail - code @ self.coder.A.mT
        # If all atoms are used, the residual also holds signal, so it is scaled down.
        excess = (residual.norm(dim=-1, keepdim=True) / _TOLERANCE).clamp(min=1)
        # Each atom fits some noise, so a sparser code gets a larger weight.
        atoms = (code != 0).sum(-1, keepdim=True, dtype=detail.dtype)
        return (residual / excess).to(detail.dtype), 1 / (1 + atoms)
