"""Step 4 while a matrix-free support is still growing: a fit good enough to choose columns by.

Such a fit is only a stepping stone, and two steps of conjugate gradients serve as well as ten.
A full support is fitted exactly, and so is whatever a sample ends on.
"""

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import divide, dot
from ..core.state import State
from .projection import project

# The fit ends once ‖A_Sᴴ r‖ is this share of ‖r‖. Where the support explains all of y that never
# happens, so the fit then runs on to round-off.
_ROUGHNESS = 0.15
_MAX_STEPS = 50


def project_roughly(problem: Problem, support: Tensor, state: State, gradient: Tensor) -> State:
    """Fit `y` on `support (B, w)`, starting from `state`, whose `Aᴴ r` is `gradient (B, n)`."""
    full = (supports.size(support) >= problem.k).nonzero()[:, 0]
    if len(full) == len(support):
        return project(problem, support, near=state.x)
    values, residual = supports.gather(state.x, support), state.residual
    direction = slope = supports.gather(gradient, support)
    energy, floor = dot(slope, slope), (2 * torch.finfo(slope.dtype).eps) ** 2
    running = (energy > floor).index_fill(0, full, False)
    for _ in range(_MAX_STEPS):
        if not running.any():
            break
        image = problem.measure_on(support, direction)
        step = divide(energy, dot(image, image)).masked_fill(~running, 0)
        values, residual = values + step * direction, residual - step * image
        gradient = problem.correlate(residual)
        slope = supports.gather(gradient, support)
        previous, energy = energy, dot(slope, slope)
        running = running & (energy > floor + _ROUGHNESS**2 * dot(residual, residual))
        direction = slope + divide(energy, previous).masked_fill(~running, 0) * direction
    x = supports.scatter(values, support, problem.n)
    if not len(full):
        return State(x, support, residual, gradient=gradient)
    exact = project(problem.select(full), support[full], near=state.x[full])
    return State(
        x.index_copy(0, full, exact.x), support, residual.index_copy(0, full, exact.residual)
    )
