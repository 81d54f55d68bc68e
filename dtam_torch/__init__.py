"""Fast, batched, differentiable sparse recovery in PyTorch."""

from . import means, operators, scores
from .core.problem import Problem
from .core.state import State
from .imaging import Denoiser, denoise, estimate_noise, inpaint
from .imaging.reconstruction import reconstruct
from .layer import DTAMLayer
from .network import DTAMNet
from .recovery import Recovery, Status
from .search import recover

__all__ = [
    "DTAMLayer",
    "DTAMNet",
    "Denoiser",
    "Problem",
    "Recovery",
    "State",
    "Status",
    "denoise",
    "estimate_noise",
    "inpaint",
    "means",
    "operators",
    "reconstruct",
    "recover",
    "scores",
]
