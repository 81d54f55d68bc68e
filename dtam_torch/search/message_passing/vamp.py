"""Vector approximate message passing, or VAMP (Rangan, Schniter and Fletcher).

It alternates two estimates of `x`, a linear one from the measurements and one from a prior. Each
passes on only its extrinsic mean, so that its error behaves like Gaussian noise of a known
variance. On coherent columns that fails and the rounds can diverge, so each is checked against
`y`, and the best is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.batch import select_rows
from ...core.scaling import divide, dot
from ...numerics.conjugate_gradients import conjugate_gradients
from ..progress import report
from ..task import SearchTask
from .priors import Prior
from .spectrum import Spectrum

# Without a spectrum: the accuracy and most steps of each solve, and its least ridge.
_ACCURACY, _MOST_STEPS, _RIDGE = 0.03, 25, 1e-3
_DAMPING, _MOST_DAMPING = 0.85, 0.3
_MOST_ROUNDS, _LEAST_GAIN = 250, 0.03
# The rounds that may pass without progress, by whether the columns are coherent.
_PATIENCE = {False: 35, True: 8}


@dataclass(frozen=True)
class LinearStep:
    """What the measurements make of a guess of `x`, for each row.

    Attributes:
        step: `(B, n)`, from the guess to the Wiener estimate.
        variance: `(B, 1)`, the guess's squared error in each entry.
        reach: `(B, 1)`, the share of that error which the step removes.
        unexplained: `(B, 1)`, the size of the guess's residual, where each row counts alike.
        prediction: `(B, 1)`, the Wiener estimate's misfit by generalised cross-validation.
    """

    step: Tensor
    variance: Tensor
    reach: Tensor
    unexplained: Tensor
    prediction: Tensor


class Estimate(NamedTuple):
    """For each row, in the scale of the spectrum: `x (B, n)` and the rest `(B, 1)`.

    `variance` is the squared error of an entry, and `noise` that of what the prior was given.
    """

    x: Tensor
    variance: Tensor
    noise: Tensor
    prediction: Tensor
    rounds: Tensor


@dataclass(frozen=True)
class _State:
    """For each row. All but the `extrinsic` mean `(B, n)` are `(B, 1)`.

    `last`, `least` and `milestone` are what was left unexplained by the last round, by the best,
    and by the last that counted as progress. The row stops at round `deadline`.
    """

    extrinsic: Tensor
    damping: Tensor
    last: Tensor
    least: Tensor
    milestone: Tensor
    deadline: Tensor


def vamp(
    task: SearchTask, prior_for: Callable[[Tensor, Tensor], Prior], enough: float, settled: float
) -> Estimate:
    """Each sample's round that explains `y` best.

    `prior_for` takes a first estimate of `x (B, n)` and the mean square `(B, 1)` of its entries.
    A sample stops once it stalls, or leaves only the share `enough` of `y` unexplained, or the
    square of a round's change is the share `settled` of its uncertainty. The estimate is the
    prior's for a sparse signal, and the linear one, which cannot stray from `y`, for any other.
    """
    structure, spectrum, y = task.structure, task.spectrum, task.problem.y
    zeros = y.new_zeros(len(y), task.problem.n)
    floor, now = task.eps**2 / task.problem.n, linear_step(task, spectrum, zeros)

    def pooled(values: Tensor) -> Tensor:
        if structure.snapshots == 1:
            return values
        return structure.repeat(structure.total(values)) / structure.snapshots

    energy, first = pooled(now.variance).clamp(min=floor), pooled(now.unexplained)
    prior = prior_for(now.step / now.reach.clamp(1e-9, 1), energy)
    never, one = torch.full_like(first, torch.inf), torch.ones_like(first)
    state = _State(zeros, _DAMPING * one, never, never, never, 2 * one)
    best = Estimate(torch.zeros_like(zeros), *(torch.zeros_like(one) for _ in range(4)))
    rows, target = structure.rows(task.indices()), max(enough, task.eps**2) * first
    for count in range(1, _MOST_ROUNDS + 1):
        report("message passing", count / _MOST_ROUNDS)
        reach, left = now.reach.clamp(1e-9, 1), pooled(now.unexplained)
        seen = state.extrinsic.addcdiv(now.step, reach)
        noise = (now.variance * (1 / reach - 1)).clamp(min=floor)
        mean, variance, prior = prior.denoise(task, seen, noise)

        running = count <= state.deadline
        if len(better := (running & (left < state.least))[:, 0].nonzero()[:, 0]):
            x = mean if task.bands is None else state.extrinsic + now.step
            found = (x, now.variance * (1 - reach), noise, now.prediction, count * one[: len(x)])
            for kept, value in zip(best, found, strict=True):
                kept.index_copy_(0, rows[better], value.index_select(0, better))

        variance = variance.mean(-1, keepdim=True)
        onsager = (variance / noise).clamp(max=0.95)
        change = mean.addcmul(seen, onsager, value=-1).addcmul_(state.extrinsic, onsager - 1)
        moving = pooled(dot(change, change) - settled * task.problem.n * variance) > 0
        running &= moving & (left > target[rows])
        state = _advanced(state, change.div_(1 - onsager), left, count, task.coherent)
        state = replace(state, deadline=state.deadline * running)

        # Stopped samples are removed only occasionally, as that copies all the others.
        running = (count < state.deadline)[:, 0]
        if (share := float(running.to(one.dtype).mean())) == 0:
            break
        if share < 0.8:
            kept_rows = running.nonzero()[:, 0]
            task = task.select(running[:: structure.snapshots].nonzero()[:, 0])
            spectrum, rows = spectrum and spectrum.select(kept_rows), rows[kept_rows]
            state, prior = select_rows(state, kept_rows), select_rows(prior, kept_rows)
        now = linear_step(task, spectrum, state.extrinsic)
    return best


def _advanced(state: _State, change: Tensor, left: Tensor, count: int, coherent: bool) -> _State:
    """The state after round `count`, whose guess `left` so much unexplained."""
    factor = torch.where(left > 1.1 * state.last, 0.7, 1 + 0.1 * (left < state.last).to(left.dtype))
    damping = (factor * state.damping).clamp(_MOST_DAMPING, _DAMPING)
    gained = left < (1 - _LEAST_GAIN) * state.milestone
    # Near the phase transition, progress is slow for many rounds.
    patience = min(_PATIENCE[coherent] + count, _PATIENCE[False])
    return _State(
        state.extrinsic.addcmul(change, damping),
        damping,
        left,
        left.fmin(state.least),
        torch.where(gained, left, state.milestone),
        state.deadline.masked_fill(gained, count + patience),
    )


def linear_step(task: SearchTask, spectrum: Spectrum | None, guess: Tensor) -> LinearStep:
    """The step is `AᴴWr`, for the residual `r` and the Wiener weights `W = (AAᴴ + ratio)⁻¹`."""
    if spectrum is None:
        return _by_solving(task, guess)
    residual, counts, energy = spectrum.residual(guess), spectrum.counts, spectrum.energy
    count = counts.sum(-1, keepdim=True).clamp(min=1)
    ratio = spectrum.noise_ratio(residual)
    if task.noise is not None:
        ratio = ratio.maximum(known_ratio(task, residual, count, dot(counts, energy)))
    spread = energy + ratio
    weights = counts.clamp(max=1) / spread
    weighted = residual * weights
    variance, typical = dot(residual, weighted) / count, dot(counts, spread.log_()) / count
    left_out = divide(weighted, dot(counts, weights) / count)
    reach = dot(energy, weights) / task.problem.n
    step = spectrum.operator.adjoint(weighted)
    return LinearStep(step, variance, reach, variance * typical.exp(), dot(left_out, left_out))


def _by_solving(task: SearchTask, guess: Tensor) -> LinearStep:
    """`linear_step` by conjugate gradients, with the traces from one vector of fixed signs."""
    problem = task.problem
    residual = problem.y - problem.measure(guess)
    counts = torch.ones_like(residual.real) if problem.mask is None else problem.mask
    count = counts.sum(-1, keepdim=True).clamp(min=1)
    level = problem.n / count
    ratio = _RIDGE * level
    if task.noise is not None:
        ratio = ratio.maximum(known_ratio(task, residual, count, level * count))
    signs = torch.arange(1, counts.shape[-1] + 1, device=guess.device).square().remainder(1_000_003)
    probe = (signs.to(counts.dtype).sin().sign() * counts).to(guess.dtype)
    sides = torch.stack([residual, probe])
    lengths = dot(sides, sides).sqrt()
    weighted = (lengths / (level + ratio)) * conjugate_gradients(
        lambda v: (problem.measure(problem.correlate(v)) + ratio * v) / (level + ratio),
        divide(sides, lengths),
        _ACCURACY,
        max_steps=_MOST_STEPS,
    )
    steps = problem.correlate(torch.cat([weighted, probe[None]]))
    variance = dot(residual, weighted[0]) / count
    left_out = divide(weighted[0], dot(probe, weighted[1]) / count)
    reach = dot(steps[1], steps[2]) / problem.n
    unexplained = variance * (level + ratio)
    return LinearStep(steps[0], variance, reach, unexplained, dot(left_out, left_out))


def given_noise(task: SearchTask) -> Tensor:
    """The variance `(B·L, 1)` of an entry of the noise, which the user gave."""
    assert task.noise is not None
    return task.structure.repeat(task.noise)[:, None] * task.numbers / task.structure.snapshots


def known_ratio(task: SearchTask, residual: Tensor, count: Tensor, trace: Tensor) -> Tensor:
    """The ratio of the given noise to the variance of the error in `x`."""
    noise = given_noise(task)
    signal = dot(residual, residual) - count * noise
    return divide(noise * trace, signal.maximum(0.01 * count * noise))
