"""One image's measurements, as a real linear problem of unit scale."""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ...core.scaling import dot, normalise, round_off
from ...numerics.conjugate_gradients import ConjugateDirections, Map
from ...operators import DCT, Diagonal, Operator
from ..patches import PROBE_SEED, cosine_frequencies

# The mean is not measured if a constant image gives this fraction of a random one's response.
_FAINT = 0.01
_LINEAR_STEPS = 30
# Where a blur keeps less power than this, its inverse would amplify round-off until ADMM diverged.
_MIN_GAIN = 3e-6
# A photograph's amplitude falls about as this power of the frequency.
_FALL = 1.25
# A solve ends when two consecutive steps are below this fraction of the total update.
_SHORT_STEP = 0.02


class DataTerm:
    """`y = A x`, with the image's mean removed from `y`, and rows and `y` scaled to about 1.

    Images are real, `(..., planes, C, H, W)`; a complex one has its imaginary part as a second
    plane. Complex measurements count as two real ones. If `A` is a blur, its periodic inverse
    preconditions the solves whose damping is at least `least_damping` times its largest gain. With
    less damping, that inverse's boundary errors would make ADMM diverge.

    Attributes:
        y: the measurements, `(rows,)`.
        live: 1 at the rows that measure anything. A mask leaves others, which are 0.
        has_level: whether the image's mean is measured.
        contrast: what `y` was divided by. It is 0 if the image is flat.
        is_complex: whether the measurements are complex.
        drops_phase: whether they are complex while the image is assumed to be real.
        rate: the fraction of the image's degrees of freedom that is measured well.
    """

    def __init__(
        self, A: Operator, y: Tensor, shape: tuple[int, ...], least_damping: float | None = None
    ) -> None:
        self._A, self._given, self.shape, self._dtype = A, y, shape, y.dtype
        self.is_complex, self.drops_phase = y.is_complex(), y.is_complex() and shape[0] == 1
        self._spectrum: Tensor | None = None
        self._least_damping = math.inf
        self._generator = torch.Generator().manual_seed(PROBE_SEED)
        self._gain, self.y = 1.0, _as_real(y)

        probes = self.random(3, *shape)
        # Patterns of 0 and 1 measure the mean far more strongly than anything else.
        probes[1:] -= probes[1:].mean((1, 2, 3, 4), keepdim=True)
        images = self.forward(probes)
        if not images.isfinite().all() or not images.any():
            raise ValueError("A must be finite and not all zero, but measures NaN, infinity or 0")
        self.live = (images != 0).any(0).to(images.dtype)
        self.count = int(self.live.sum())
        gain = _norm(images[1:]) / math.sqrt(2 * min(self.count, math.prod(shape)))
        self._gain = gain or _norm(images)

        self._flat = self.y.new_zeros(shape)
        self._flat[0] = 1
        flat = self.forward(self._flat)
        self.has_level = _norm(flat) > _FAINT * _norm(images[0] / self._gain)
        self._level = float(dot(flat / dot(flat, flat), self.y)) if self.has_level else 0.0
        detail = self.live * (self.y - self._level * flat)
        is_flat = _norm(detail) <= round_off(y.dtype) * _norm(self.y)
        self.contrast = 0.0 if is_flat else _norm(detail) / math.sqrt(self.count)
        self.y = detail / (self.contrast or 1)

        seen = self.solve(images[0] / self._gain, 0, 10)
        self.rate = min(float(seen.square().mean()), 1)
        if least_damping is not None:
            impulse = torch.zeros_like(self._flat)
            impulse[0, 0, shape[2] // 2, shape[3] // 2] = 1
            spectrum = rfft2(self.adjoint(self.forward(impulse))[0, 0]).abs()
            self._spectrum = spectrum + _MIN_GAIN * spectrum.max()
            self._least_damping = least_damping * float(spectrum.max())

    def weighted(self, weights: Tensor) -> "DataTerm":
        """The same real measurements, for noise whose variance is proportional to `1 / weights`."""
        roots = Diagonal(weights.sqrt())
        return DataTerm(roots @ self._A, roots(self._given), self.shape)

    def as_measured(self, y: Tensor) -> Tensor:
        """`y` with the image's mean added back."""
        return y * self.contrast + self._level * self.forward(self._flat)

    def forward(self, x: Tensor) -> Tensor:
        """`(..., planes, C, H, W) -> (..., rows)`."""
        planes = x.flatten(-3).unbind(-2)
        signal = torch.complex(*planes) if len(planes) == 2 else planes[0]
        return _as_real(self._A(signal).to(self._dtype)) / self._gain

    def adjoint(self, y: Tensor) -> Tensor:
        """The transpose of `forward`."""
        if self.is_complex:
            y = torch.complex(*y.chunk(2, dim=-1))
        signal = self._A.adjoint(y)
        planes = _as_real(signal) if self.shape[0] == 2 else signal.real
        return planes.unflatten(-1, self.shape) / self._gain

    def solve(self, y: Tensor, damping: float, steps: int, start: Tensor | None = None) -> Tensor:
        """The image that minimises `‖y − A x‖² + damping ‖x‖²`, as far as `steps` take it."""

        def deblurred(gradient: Tensor) -> Tensor:
            assert self._spectrum is not None
            spectrum = rfft2(gradient.unflatten(-1, self.shape)) / (self._spectrum + damping)
            return irfft2(spectrum, self.shape[2:]).flatten(-4)

        x = _least_squares(
            lambda x: self.forward(x.unflatten(-1, self.shape)),
            lambda y: self.adjoint(y).flatten(-4),
            y,
            damping,
            steps,
            None if start is None else start.flatten(-4),
            deblurred if damping >= self._least_damping else None,
        )
        return x.unflatten(-1, self.shape)

    def linear_estimate(self, y: Tensor) -> Tensor:
        """The image of least norm that fits `y`."""
        return self.solve(y, 0, _LINEAR_STEPS)

    def smooth_estimate(self) -> Tensor:
        """A linear estimate that fills what was not measured with a photograph's spectrum."""
        sides = self.shape[2:]
        cosines, frequencies = DCT(sides), cosine_frequencies(self._flat).to(self.y).view(sides)
        amplitude = ((frequencies * max(sides) / 4) ** 2 + 1) ** (-_FALL / 2)

        def image(weights: Tensor) -> Tensor:
            spectrum = (weights.view(self.shape) * amplitude).flatten(-2)
            return cosines.adjoint(spectrum).view(self.shape)

        def back(y: Tensor) -> Tensor:
            return (cosines(self.adjoint(y).flatten(-2)) * amplitude.flatten()).flatten()

        weights = _least_squares(lambda w: self.forward(image(w)), back, self.y, 0, _LINEAR_STEPS)
        return image(weights)

    def random(self, *shape: int) -> Tensor:
        """Standard normal numbers, the same on every run and device."""
        return torch.randn(shape, generator=self._generator, device="cpu").to(self.y)

    @property
    def noise_unit(self) -> float:
        """What a standard deviation of 1 in `y` is in the measurements as they were given."""
        return self.contrast * math.sqrt(1 + self.is_complex)

    @property
    def black(self) -> float:
        """Where the value 0 lies on the scale of the images here, if that is known and real."""
        return -self._level / self.contrast if self.has_level and self.shape[0] == 1 else -math.inf

    def as_given(self, x: Tensor) -> Tensor:
        """An image on the scale of the given measurements, `(C, H, W)`, real or complex."""
        planes = (x * self.contrast + self._level * self._flat) / self._gain
        return torch.complex(*planes) if len(planes) == 2 else planes[0]


def _as_real(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], dim=-1) if values.is_complex() else values


def _norm(values: Tensor) -> float:
    return float(normalise(values.flatten())[1])


def _least_squares(
    forward: Map,
    adjoint: Map,
    y: Tensor,
    damping: float,
    steps: int,
    start: Tensor | None = None,
    precondition: Map | None = None,
) -> Tensor:
    """CGLS. Unlike a solve to a tolerance, it is meant to stop early, and to be resumed."""
    residual = y if start is None else y - forward(start)
    gradient = adjoint(residual)
    x = start = torch.zeros_like(gradient) if start is None else start
    cg = ConjugateDirections(gradient - damping * x, precondition)
    # Steps along a gradient that is only round-off would leave the range of the adjoint.
    floor, was_short = round_off(y.dtype) ** 2 * cg.energy, False
    for _ in range(steps):
        image = forward(cg.direction)
        length = cg.length(dot(image, image) + damping * dot(cg.direction, cg.direction))
        length = length * (cg.energy > floor)
        step = length * cg.direction
        x, residual = x + step, residual - length * image
        is_short = bool(step.norm() <= _SHORT_STEP * (x - start).norm())
        if is_short and was_short:
            break
        was_short = is_short
        cg.turn(adjoint(residual) - damping * x)
        if (cg.energy <= floor).all():
            break
    return x
