"""DTAM as a deepinv reconstructor. Importing this module needs deepinv."""

import math
from typing import Any

import torch
from deepinv.models import Reconstructor
from torch import Tensor

from . import DTAMNet
from .operators import Operator, Wavelet, Wavelet2D, as_operator
from .operators.algebra import BlockDiagonal
from .operators.convert import require_linear
from .operators.foreign import Physics, flatten_measurements

__all__ = ["DTAMReconstructor"]


class DTAMReconstructor(Reconstructor):
    """`model(y, physics)`: the signals with at most `k` coefficients each that best explain `y`.

    `basis` maps coefficients to a flattened signal, or to each of its channels. It is anything
    that serves as `A`, or the name of a wavelet, or None for signals that are sparse themselves.
    `k` counts over all channels. `options` go to `DTAMNet`.
    """

    def __init__(self, k: int, basis: Any = None, **options: Any) -> None:
        super().__init__()
        if options.get("learnable"):
            raise ValueError(
                "DTAMReconstructor builds a solver for each physics, so it has no β or γ to "
                "train; use DTAMNet(physics, k, learnable=True)"
            )
        self.k, self.options = k, options
        self.basis = basis if basis is None or isinstance(basis, str) else as_operator(basis)

    def forward(self, y: Any, physics: Any) -> Tensor:
        """Measurements `(batch, ...)` to signals `(batch, channels, ...)`."""
        require_linear(physics)
        with torch.no_grad():
            like = physics.A_adjoint(y)
        batch, shape = len(like), tuple(like.shape[1:])
        measurements = flatten_measurements(y)
        basis = self._basis_for(shape)
        if _is_shared(physics, like):
            signals = self._recover(Physics(physics, shape, like=like), basis, measurements)
        else:
            each = (
                Physics(physics, shape, like=like, sample=i, copies=batch) for i in range(batch)
            )
            signals = torch.stack(
                [self._recover(A, basis, row) for A, row in zip(each, measurements, strict=True)]
            )
        return signals.unflatten(1, shape)

    def _recover(self, sensing: Operator, basis: Operator | None, y: Tensor) -> Tensor:
        if basis is None:
            return DTAMNet(sensing, self.k, **self.options)(y)
        return basis(DTAMNet(sensing @ basis, self.k, **self.options)(y))

    def _basis_for(self, shape: tuple[int, ...]) -> Operator | None:
        """The basis for a whole signal of `shape`, `(channels, ...)`."""
        if self.basis is None:
            return None
        basis = _wavelet(self.basis, shape) if isinstance(self.basis, str) else self.basis
        if basis.shape[0] == math.prod(shape):
            return basis
        if basis.shape[0] == math.prod(shape[1:]):
            return BlockDiagonal(basis, shape[0])
        raise ValueError(
            f"basis makes signals of length {basis.shape[0]}, which fits neither the physics' "
            f"signals of shape {shape} nor one of their channels"
        )


def _wavelet(name: str, shape: tuple[int, ...]) -> Operator:
    if len(shape) not in (2, 3):
        raise ValueError(
            "A wavelet given by name needs signals of shape (channels, length) or "
            f"(channels, height, width), but the physics' have shape {shape}"
        )
    return Wavelet(shape[1], name) if len(shape) == 2 else Wavelet2D(shape[1:], name)


@torch.no_grad()
def _is_shared(physics: Any, like: Tensor) -> bool:
    """Whether `physics` takes a single signal, as it does unless it has per-sample parameters."""
    try:
        return len(flatten_measurements(physics.A(torch.zeros_like(like[:1])))) == 1
    except (RuntimeError, ValueError, AssertionError):
        return False
