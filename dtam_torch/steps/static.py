"""Steps 2 and 3 of the static form: a fixed number of operations, on supports of fixed width."""

import math
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.loops import Tensors, graph_can_loop, repeat
from ..core.scaling import divide, dot, normalise
from ..core.state import State
from ..means import GeneralizedMean
from ..numerics.qp import QP
from ..numerics.simplex import project_to_simplex_at_once
from .compression import relaxed_weights
from .static_problem import Setting, StaticProblem, times
from .top_q import least_share

# If only one column must be dropped, one gradient step of this length does as well as the QP.
_SINGLE_STEP_LENGTH = 0.5
_MAX_QP_STEPS = 8
_LONGEST_STEP = 1e3
_MAX_COHERENCE = 0.65
_SAMPLED_COLUMNS = 256


def settings_of(
    layers: list[tuple[float, float, GeneralizedMean]], k: int, incoherent: bool
) -> list[Setting]:
    """The settings of layers, from the β, the top-q threshold and the mean of each."""
    settings, width = [], 0
    for beta, share, mean in layers:
        least = least_share(mean, k)
        most = min(math.ceil(share / least), k) if least else k
        # A layer that drops nothing runs no QP. It gets the later layers' value, to match them.
        excess = width + most - k if width + most > k else most
        width, steps = min(width + most, k), _MAX_QP_STEPS
        if incoherent:
            # Only the order of the weights matters, and it converges sooner if few are dropped.
            steps = 0 if excess == 1 else min(excess + 1, steps)
        settings.append(Setting(beta, share, most, steps))
    return settings


def is_incoherent(A: Tensor) -> bool:
    """Whether the coherence of `A (..., m, n)` is low, estimated from a sample of its columns."""
    atoms = normalise(A.mT)[0]
    sample = atoms[..., :: math.ceil(atoms.shape[-2] / _SAMPLED_COLUMNS), :]
    correlated = (sample.conj() @ atoms.mT).abs() > _MAX_COHERENCE
    return A.is_meta or bool((correlated.sum(-1) <= 1).all())  # Each matches itself.


def propose(problem: StaticProblem, strength: Tensor, mean: GeneralizedMean) -> Tensor:
    """Step 2 on `strength (B, n)`. The device decides ties."""
    share, most, slots = problem.setting.share, problem.setting.most, problem.slots
    takes_all = slots == 1 or (isinstance(share, float) and share == 1)
    sizes, ranked = strength.abs().max(-1, True) if slots == 1 else strength.abs().topk(problem.k)
    left_out = sizes[:, :slots] == 0
    if not takes_all:
        f = mean.partial_means(normalise(sizes)[0])
        # Pad the numbers, as Inductor's C++ for a padded mask does not compile.
        earlier = pad(f[:, : slots - 1], (1, 0), value=-1)
        # At 1, round-off in the means could hide the last small entries.
        left_out = left_out | ((earlier >= share * f[:, -1:]) & (share < 1))
    if isinstance(most, Tensor):
        left_out = left_out | (torch.arange(slots, device=most.device) >= most)
    return ranked[:, :slots].masked_fill(left_out, supports.EMPTY)


def compress(problem: StaticProblem, state: State, memory: Tensor, proposed: Tensor) -> Tensor:
    """Step 3 for every sample, whether or not it has more than `k` candidates."""
    if not state.support.shape[-1]:  # In ONNX, `any` over an empty axis is true.
        return proposed
    repeated = state.support[:, :, None] == proposed[:, None]
    fresh = proposed.masked_fill(repeated.any(1), supports.EMPTY)
    candidates = torch.cat([state.support, fresh], dim=-1)
    if candidates.shape[-1] <= problem.k:
        return candidates
    step, unused = supports.gather(memory, proposed), candidates == supports.EMPTY
    u = torch.cat([cast(Tensor, state.values) + times(repeated, step), step], dim=-1)
    u, steps = u.masked_fill(unused, 0), problem.setting.qp_steps

    def by_one_step() -> Tensor:
        slope = supports.gather(problem.gradient(state), candidates)
        slope = slope - times(problem.gram_rows(candidates, proposed), step)
        return u + _SINGLE_STEP_LENGTH * slope

    def by_qp() -> Tensor:
        solve = partial(_approximate_qp, steps=steps)
        return u * relaxed_weights(problem, candidates, u, 0, solve)

    if isinstance(steps, Tensor):
        weighted = torch.where(steps == 0, by_one_step(), by_qp())
    else:
        weighted = by_qp() if steps else by_one_step()
    score = weighted.abs().masked_fill(unused, -torch.inf)
    return candidates.gather(-1, score.topk(problem.k).indices)


def _approximate_qp(qp: QP, steps: int | Tensor) -> Tensor:
    """The point `(B, p)` after `steps` Barzilai–Borwein steps; zeros if `qp.total ≤ 0`."""
    hessian, upper = qp.hessian, qp.upper
    # The metric is the diagonal, and the start puts all slack on its smallest entries.
    squares = hessian.diagonal(dim1=-2, dim2=-1).clamp(min=torch.finfo(upper.dtype).eps ** 2)
    places = torch.arange(upper.shape[-1], device=upper.device)
    own, others = squares[:, :, None], squares[:, None]
    smaller = (others < own) | ((others == own) & (places < places[:, None]))
    start = upper * (times(smaller, upper) < qp.total[:, None])

    def descend(_: object, s: Tensor, gradient: Tensor, step: Tensor) -> Tensors:
        metric = squares / step
        point = project_to_simplex_at_once(metric * s - gradient, metric, upper, s)
        move = point - s
        image = times(hessian, move)
        curvature = dot(move, image).clamp(min=0)
        step = divide(dot(squares * move, move), curvature).clamp(1 / s.shape[-1], _LONGEST_STEP)
        return point, gradient + image, step

    if graph_can_loop():
        # A graph can skip the steps while no sample has too many candidates.
        steps = steps * (qp.total > 0).any()
    carry = start, times(hessian, start) + qp.linear, torch.ones_like(start[:, :1])
    return repeat(descend, carry, steps)[0]
