"""Fast, batched, differentiable sparse recovery in PyTorch."""

from . import means, operators
from .imaging import Denoiser, denoise, estimate_noise, inpaint
from .layer import DTAMLayer
from .network import DTAMNet
from .recovery import Recovery, Status

__all__ = [
    "DTAMLayer",
    "DTAMNet",
    "Denoiser",
    "Recovery",
    "Status",
    "denoise",
    "estimate_noise",
    "inpaint",
    "means",
    "operators",
]
