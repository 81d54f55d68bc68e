"""Step 4 on supports too large to factorise: least squares by conjugate gradients."""

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem, Projection
from ..core.scaling import dot
from ..core.state import State
from ..numerics.conjugate_gradients import ConjugateDirections, conjugate_gradients
from .projection import state_on

# An inexact fit ends once ‖A_Sᴴ r‖ / ‖r‖ is below this. If the support explains all of y, that
# never happens, and the fit continues to round-off.
_INEXACT_TOLERANCE = 0.15
_MAX_STEPS = 50


class MatrixFree(Projection):
    """Every fit runs to round-off."""

    factorises = False

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        start = (
            problem.y.new_zeros(support.shape) if near is None else supports.gather(near, support)
        )
        step = conjugate_gradients(
            lambda v: problem.gram_times(support, v),
            problem.misfit(support, start, gram=None),
            tolerance=2 * torch.finfo(start.dtype).eps,
        )
        return state_on(problem, support, start + step)


class Rough(MatrixFree):
    """Fits a support inexactly while it is still growing.

    Such a fit only serves to choose the next columns, for which two conjugate-gradient steps are
    as good as ten. A full support is fitted exactly, and so is the final result.
    """

    def finish(self, problem: Problem, x: Tensor, residual_norm: Tensor) -> tuple[Tensor, Tensor]:
        exact = self.fit(problem, supports.of_nonzeros(x), near=x)
        return exact.x, torch.linalg.vector_norm(exact.residual, dim=-1)

    def refit(self, problem: Problem, support: Tensor, before: State) -> State:
        full = (supports.size(support) >= problem.k).nonzero()[:, 0]
        if len(full) == len(support):
            return self.fit(problem, support, near=before.x)
        gradient = problem.gradient(before)
        values, residual = supports.gather(before.x, support), before.residual
        cg = ConjugateDirections(supports.gather(gradient, support))
        floor = (2 * torch.finfo(values.dtype).eps) ** 2
        running = (cg.energy > floor).index_fill(0, full, False)
        for _ in range(_MAX_STEPS):
            if not running.any():
                break
            image = problem.measure_on(support, cg.direction)
            step = cg.length(dot(image, image)).masked_fill(~running, 0)
            values, residual = values + step * cg.direction, residual - step * image
            gradient = problem.correlate(residual)
            cg.turn(supports.gather(gradient, support))
            running = running & (
                cg.energy > floor + _INEXACT_TOLERANCE**2 * dot(residual, residual)
            )
        x = supports.scatter(values, support, problem.n)
        if not len(full):
            return State(x, support, residual, gradient=gradient)
        exact = self.fit(problem.select(full), support[full], near=before.x[full])
        return State(
            x.index_copy(0, full, exact.x), support, residual.index_copy(0, full, exact.residual)
        )
