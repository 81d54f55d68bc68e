"""Opponent colours: brightness, and two differences that are far smoother than it."""

import torch
from torch import Tensor


def to_opponent(image: Tensor) -> Tensor:
    """`(B, C, H, W)`, from RGB. The transform is orthonormal, so white noise stays as it was."""
    return image if image.shape[1] == 1 else torch.einsum("oc,bchw->bohw", _axes(image), image)


def from_opponent(image: Tensor) -> Tensor:
    """The inverse of `to_opponent`. Both leave a grey picture alone."""
    return image if image.shape[1] == 1 else torch.einsum("oc,bohw->bchw", _axes(image), image)


def _axes(like: Tensor) -> Tensor:
    axes = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return axes / axes.norm(dim=1, keepdim=True)
