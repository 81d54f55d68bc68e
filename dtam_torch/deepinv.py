"""`DTAMNet` and `reconstruct` as deepinv reconstructors. Importing this module needs deepinv."""

import math
from collections.abc import Callable
from typing import Any

import torch
from deepinv.models import Reconstructor
from torch import Tensor

from .core.checks import check_real
from .imaging import Denoiser
from .imaging.reconstruction import reconstruct
from .network import DTAMNet
from .operators import Operator, Wavelet, Wavelet2D, as_operator
from .operators.algebra import BlockDiagonal
from .operators.convert import require_linear
from .operators.foreign import Physics, flatten_measurements

__all__ = ["DTAMReconstructor", "PictureReconstructor"]


class DTAMReconstructor(Reconstructor):
    """`model(y, physics)`: the signals with at most `k` coefficients each that best explain `y`.

    `basis` maps coefficients to a flattened signal, or to each of its channels. It is anything
    that serves as `A`, or the name of a wavelet, or None for signals that are sparse themselves.
    `k` counts over all channels. `options` go to `DTAMNet`.

    >>> from deepinv.physics import CompressedSensing
    >>> physics = CompressedSensing(m=40, img_size=(1, 8, 8))
    >>> image = torch.ones(1, 1, 8, 8)
    >>> found = DTAMReconstructor(k=1, basis="haar")(physics(image), physics)
    >>> torch.allclose(found, image, atol=1e-4)
    True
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

    def forward(self, y: Any, physics: Any, **kwargs: Any) -> Tensor:
        """Measurements `(batch, ...)` to signals `(batch, channels, ...)`; `kwargs` are unused."""
        return _solve_each(self._recover, y, physics)

    def _recover(self, sensing: Physics, y: Tensor) -> Tensor:
        basis = self._basis_for(sensing.signal_shape)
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


class PictureReconstructor(Reconstructor):
    """`model(y, physics)`: the images that `reconstruct` finds, with no settings needed.

    `noise` is the noise's standard deviation in one measurement, and is estimated by default.
    `model` is a `Denoiser` in place of the shipped one.

    >>> from deepinv.physics import Inpainting
    >>> physics = Inpainting(img_size=(1, 16, 16), mask=0.7)
    >>> PictureReconstructor()(physics(torch.ones(1, 1, 16, 16)), physics).shape
    torch.Size([1, 1, 16, 16])
    """

    def __init__(self, noise: float | None = None, model: Denoiser | None = None) -> None:
        super().__init__()
        self.noise = None if noise is None else check_real("noise", noise, 0)
        self.model = model

    def forward(self, y: Any, physics: Any, **kwargs: Any) -> Tensor:
        """Measurements `(batch, ...)` to images `(batch, C, H, W)`; `kwargs` are unused."""
        return _solve_each(self._reconstruct, y, physics)

    def _reconstruct(self, sensing: Physics, y: Tensor) -> Tensor:
        shape = sensing.signal_shape
        is_complex = sensing.dtype.is_complex
        images = reconstruct(
            sensing, y, shape, noise=self.noise, complex=is_complex, model=self.model
        )
        return images.flatten(-len(shape))


def _solve_each(solve: Callable[[Physics, Tensor], Tensor], y: Any, physics: Any) -> Tensor:
    """`solve` on flattened measurements: all at once, unless each sample has its own physics."""
    require_linear(physics)
    with torch.no_grad():
        like = physics.A_adjoint(y)
    batch, shape = len(like), tuple(like.shape[1:])
    measurements = flatten_measurements(y)
    if _is_shared(physics, like):
        return solve(Physics(physics, shape, like=like), measurements).unflatten(1, shape)
    each = (Physics(physics, shape, like=like, sample=i, copies=batch) for i in range(batch))
    signals = [solve(A, row) for A, row in zip(each, measurements, strict=True)]
    return torch.stack(signals).unflatten(1, shape)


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
