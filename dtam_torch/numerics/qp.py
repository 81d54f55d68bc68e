"""A batched solver for `min ½ sᵀQs + cᵀs` over `0 ≤ s ≤ upper`, `Σs = total`.

Projected gradient steps guess which variables end on a bound, and Newton steps minimise over the
other variables (a face of the feasible set). There are two phases:

1. Semismooth Newton. The two kinds of step alternate, and a Newton step may leave the bounds. This
   either converges in a few rounds or cycles.
2. Active-set descent, for the remaining samples. Newton steps add bounds until one stays feasible.
   The objective falls from each face's minimum to the next, so this ends after finitely many steps.

Both stop only on the optimality test: a projected gradient step must not move the point.

`Q` is badly scaled, so lengths are measured in the metric of its diagonal.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..core.batch import select_rows
from ..core.quiet import is_quiet
from ..core.scaling import divide, dot, solve_round_off
from .implicit import hermitian_derivative
from .simplex import project_to_simplex

Multiply = Callable[[Tensor], Tensor]
Minimise = Callable[["QP"], tuple[Tensor, Tensor] | None]

_SEMISMOOTH_ROUNDS = 8
_GRADIENT_STEPS = 4
_VARIABLES_PER_STEP = 32
_MAX_MATRIX_FREE_STEPS = 5000
_LONGEST_STEP = 1e3


def tolerance(dtype: torch.dtype) -> float:
    """The relative accuracy of the optimality test, and the damping of Newton steps."""
    return max(solve_round_off(dtype), 1e-12)


@dataclass(frozen=True)
class QP:
    """`hessian (B, p, p)`, `linear (B, p)`, `upper (B, p)` and `total (B,)`."""

    hessian: Tensor
    linear: Tensor
    upper: Tensor
    total: Tensor

    def multiply(self, s: Tensor) -> Tensor:
        return (s[:, None] @ self.hessian.mT)[:, 0]

    def gradient(self, s: Tensor) -> Tensor:
        return torch.baddbmm(self.linear[:, None], s[:, None], self.hessian.mT)[:, 0]

    def region(self) -> "Region":
        lengths = self.hessian.detach().diagonal(dim1=-2, dim2=-1).sqrt()
        return Region.of(lengths, self.linear.detach(), self.upper, self.total)


@dataclass(frozen=True)
class Region:
    """The feasible set with its metric: `unit (B, p)` is the length of a step of 1 in each
    variable, `scale (B, 1)` the size of the solution, and `start` a feasible point."""

    upper: Tensor
    unit: Tensor
    scale: Tensor
    start: Tensor

    @classmethod
    def of(cls, lengths: Tensor, linear: Tensor, upper: Tensor, total: Tensor) -> "Region":
        order = lengths.argsort(dim=-1, stable=True)
        room = upper.gather(-1, order)
        cheapest_first = (total[:, None] - (room.cumsum(-1) - room)).clamp(min=0).minimum(room)
        start = torch.zeros_like(upper).scatter(-1, order, cheapest_first)
        scale = torch.maximum(divide(linear.abs(), lengths), lengths * start).amax(-1, keepdim=True)
        scale = scale.maximum(torch.finfo(scale.dtype).eps * lengths.amax(-1, keepdim=True))
        scale = scale.masked_fill(scale == 0, 1)
        return cls(upper, lengths.maximum(tolerance(scale.dtype) * scale), scale, start)

    def descend(self, s: Tensor, gradient: Tensor, step: Tensor | float) -> tuple[Tensor, Tensor]:
        """The point after a projected gradient step, and the multiplier of the sum."""
        metric = self.unit.square() / step
        return project_to_simplex(metric * s - gradient, metric, self.upper, s)

    def error(self, s: Tensor, gradient: Tensor) -> Tensor:
        """The optimality test: how far a projected gradient step moves `s`, `(B,)`."""
        return self.distance(s, self.descend(s, gradient, 1.0)[0])

    def distance(self, s: Tensor, other: Tensor) -> Tensor:
        """The largest move from `s` to `other`, relative to the size of the solution, `(B,)`."""
        size = (self.unit * s).amax(-1).maximum(self.scale[:, 0])
        return (self.unit * (other - s)).abs().amax(-1) / size


def optimality_error(qp: QP, s: Tensor) -> Tensor:
    """How far `s` is from meeting the KKT conditions, `(B,)`; zero exactly at a solution."""
    with torch.no_grad():
        region = qp.region()
        # A step from an infeasible point ends inside the bounds, but keeps the wrong sum.
        moved = region.error(s, qp.gradient(s))
        return moved.maximum((s.sum(-1) / qp.total - 1).abs())


def solve_qp(qp: QP, minimise: Minimise = lambda qp: None) -> Tensor:
    """The solution `(B, p)`, differentiable in the Hessian and the linear term.

    `minimise` is tried first. It returns its solutions and which of them failed, or None.
    """
    with torch.no_grad():
        if (found := minimise(qp)) is None:
            s = _minimise(qp, qp.region())
        elif len(rows := found[1].nonzero()[:, 0]):
            rest = select_rows(qp, rows)
            s = found[0].index_copy(0, rows, _minimise(rest, rest.region()))
        else:
            s = found[0]
    if not (torch.is_grad_enabled() and (qp.hessian.requires_grad or qp.linear.requires_grad)):
        return s
    # On the optimal face the solution is one Newton step from anywhere, so that step has its
    # derivative.
    newton = partial(_newton_move, qp.hessian.detach(), qp.region(), s)
    return s + hermitian_derivative(qp.gradient(s), newton)


def solve_qp_matrix_free(
    multiply: Multiply, lengths: Tensor, linear: Tensor, upper: Tensor, total: Tensor
) -> Tensor:
    """The solution by gradient steps alone, given `s ↦ Qs` and the root of the diagonal of `Q`."""
    with torch.no_grad():
        region = Region.of(lengths, linear, upper, total)
        s, unsolved = minimise_by_gradients(multiply, linear, region, _MAX_MATRIX_FREE_STEPS)
    if count := int(unsolved.sum()):
        warn_unsolved(count)
    return s


def minimise_by_gradients(
    multiply: Multiply, linear: Tensor, region: Region, max_steps: int
) -> tuple[Tensor, Tensor]:
    """The point after at most `max_steps` gradient steps, and which samples are unsolved."""
    s = region.start
    for _ in range(max_steps // 25):
        gradient = multiply(s) + linear
        unsolved = region.error(s, gradient) > tolerance(s.dtype) * 10
        if not unsolved.any():
            break
        better = _gradient_steps(multiply, region, s, gradient, 25, stop_early=True)
        s = torch.where(unsolved[:, None], better, s)
    return s, unsolved


def warn_unsolved(count: int) -> None:
    """Warn that round-off kept some QPs from passing the optimality test."""
    if is_quiet():
        return
    warnings.warn(
        f"{count} compression QP(s) missed the optimality test; the last feasible point was used."
        " The result is still least squares on its support.",
        RuntimeWarning,
        stacklevel=2,
    )


def _minimise(qp: QP, region: Region) -> Tensor:
    """By semismooth Newton steps, and by `_descend` where those do not converge."""
    s, allowed = region.start, tolerance(region.start.dtype)
    if steps := s.shape[-1] // _VARIABLES_PER_STEP:  # On a large problem they save a factorisation.
        s = _gradient_steps(qp.multiply, region, s, qp.gradient(s), steps)
    point = solution = s
    rows = torch.arange(len(s), device=s.device)
    for _ in range(_SEMISMOOTH_ROUNDS):
        # The last feasible point has the right sum, which a very long step loses to round-off.
        metric = region.unit.square()
        point = project_to_simplex(metric * s - qp.gradient(s), metric, region.upper, point)[0]
        solution = solution.index_copy(0, rows, point)
        unsolved = (~(region.distance(s, point) <= allowed)).nonzero()[:, 0]
        if not len(unsolved):
            return solution
        if len(unsolved) < len(rows):
            qp, region = select_rows(qp, unsolved), select_rows(region, unsolved)
            rows, point = rows[unsolved], point[unsolved]
        s = point + _move_on_face(qp.hessian, region, point, qp.gradient(point), allowed)[0]
    return solution.index_copy(0, rows, _descend(qp, region))


def _descend(qp: QP, region: Region) -> Tensor:
    s, solution = region.start, region.start.clone()
    rows = torch.arange(len(s), device=s.device)
    at_face_minimum = torch.ones_like(rows, dtype=torch.bool)
    size = s.shape[-1]
    for attempt in range(100 + 10 * size):
        # On a singular problem only the objective, whose error is the square, may be accurate.
        allowed = tolerance(s.dtype) if attempt < 20 + size else torch.finfo(s.dtype).eps ** 0.5
        gradient = qp.gradient(s)
        error = region.error(s, gradient)
        solution[rows] = s
        unsolved = (~(error <= allowed)).nonzero()[:, 0]
        if not len(unsolved):
            return solution
        if len(unsolved) < len(rows):
            qp, region = select_rows(qp, unsolved), select_rows(region, unsolved)
            rows, s, gradient = rows[unsolved], s[unsolved], gradient[unsolved]
            at_face_minimum = at_face_minimum[unsolved]
        steps = _GRADIENT_STEPS + size // _VARIABLES_PER_STEP
        released = _gradient_steps(qp.multiply, region, s, gradient, steps)
        s, at_face_minimum = _newton_step(qp, region, released.where(at_face_minimum[:, None], s))
    warn_unsolved(len(rows))
    return solution


def _gradient_steps(
    multiply: Multiply,
    region: Region,
    s: Tensor,
    gradient: Tensor,
    count: int,
    stop_early: bool = False,
) -> Tensor:
    """Barzilai–Borwein steps, whose objective may rise but stays below its starting value."""
    step, decrease = torch.ones_like(region.scale), torch.zeros_like(region.scale)
    for _ in range(count):
        point, multiplier = region.descend(s, gradient, step)
        if stop_early and (region.distance(s, point) <= tolerance(s.dtype) * step[:, 0]).all():
            break
        move = point - s
        image = multiply(move)
        slope, curvature = dot(gradient + multiplier, move), dot(move, image)
        whole = slope + curvature / 2 <= decrease / 2 + 1e-4 * slope
        length = divide(-slope, curvature).clamp(0, 1).masked_fill(whole, 1)
        decrease = decrease - length * (slope + length * curvature / 2)
        s, gradient = torch.lerp(s, point, length), gradient + length * image
        travelled = (region.unit * move).square().sum(-1, keepdim=True)
        step = divide(travelled, curvature.clamp(min=0)).clamp(1 / s.shape[-1], _LONGEST_STEP)
    return s


def _newton_step(qp: QP, region: Region, s: Tensor) -> tuple[Tensor, Tensor]:
    """Go towards the minimum of the current face. Also returns whether it was reached."""
    move = _newton_move(qp.hessian, region, s, qp.gradient(s))
    bound = torch.where(move > 0, region.upper, 0)
    reach = ((bound - s) / move).masked_fill(move == 0, torch.inf)
    length = reach.amin(-1, keepdim=True).clamp(max=1)
    point = torch.where(reach <= length, bound, (s + length * move).clamp(min=0))
    return point.minimum(region.upper), length[:, 0] == 1


def _newton_move(hessian: Tensor, region: Region, s: Tensor, gradient: Tensor) -> Tensor:
    """`_move_on_face` with as little damping as its factorisation allows."""
    damping = torch.full_like(region.scale, tolerance(s.dtype))
    while True:
        move, failed = _move_on_face(hessian, region, s, gradient, damping)
        failed = failed[:, None] != 0
        if not (failed & (damping < 1)).any():
            return move
        damping = torch.where(failed, 10 * damping, damping)


def _move_on_face(
    hessian: Tensor, region: Region, s: Tensor, gradient: Tensor, damping: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The step to the minimum over the free variables that keeps their sum, and where it failed."""
    free = (s > 0) & (s < region.upper)
    inverse_unit = (free / region.unit)[..., None]
    scaled = (hessian * inverse_unit).mul_(inverse_unit.mT)
    scaled.diagonal(dim1=-2, dim2=-1)[:] = 1 + damping
    factor, failed = torch.linalg.cholesky_ex(scaled)

    peak, shortest = inverse_unit.max(1, keepdim=True)
    # Subtract the multiplier: it has no effect on a step that keeps the sum, but adds round-off.
    gradient = gradient[..., None]
    slope = (gradient - gradient.gather(1, shortest)) * inverse_unit
    # Two solves, because MKL starts its threads for each matrix that has two right-hand sides.
    uphill, across = (
        torch.linalg.solve_triangular(factor, side, upper=False)
        for side in (slope, divide(inverse_unit, peak))
    )
    along, length = ((across * side).sum(1, keepdim=True) for side in (uphill, across))
    downhill = across * divide(along, length) - uphill
    move = torch.linalg.solve_triangular(factor.mT, downhill, upper=True) * inverse_unit
    # Round-off is largest in the variable with the shortest unit, so compute it from the sum.
    move = move.scatter(1, shortest, 0)
    return move.scatter(1, shortest, -move.sum(1, keepdim=True))[..., 0], failed
