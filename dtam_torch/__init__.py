"""Fast, batched, differentiable sparse recovery in PyTorch."""

from . import means, operators
from .layer import DTAMLayer
from .network import DTAMNet
from .recovery import Recovery, Status

__all__ = ["DTAMLayer", "DTAMNet", "Recovery", "Status", "means", "operators"]
