"""Signals that are only nearly sparse: the posterior mean of every entry, under a learned prior."""

from dataclasses import replace

import torch
from torch import Tensor

from ...core.scaling import divide, dot, squared_round_off
from ...numerics.least_squares import cholesky, solve_triangular
from ...operators import Dense
from ...operators.arrays import squared_magnitude
from ...operators.blocks import multiply
from ..fit import PosteriorMean, SparseFit
from ..progress import report
from ..task import SearchTask
from .priors import ScaleMixture
from .spectrum import has_spectrum, on_host
from .vamp import given_noise, linear_step, vamp

# Further rounds would only fit the prior to the errors of the estimate.
_SETTLED = 3e-3
_ROUNDS, _DAMPING = 40, 0.5
# The most multiplications that a round of expectation propagation may take for one sample.
_MOST_WORK = 2**31
_RUN_ENTRIES = 2**21


def by_vamp(task: SearchTask, _: SparseFit) -> SparseFit:
    """The posterior mean by message passing."""
    found = vamp(task, lambda _, energy: ScaleMixture.of(task, energy, 0.01), 0.0, _SETTLED)
    return _fit(task, found.x, found.variance, found.prediction, found.rounds[:, 0].long())


def propagation_is_affordable(task: SearchTask) -> bool:
    m, n = task.operator.shape
    stored = isinstance(task.operator, Dense) and has_spectrum(task.operator)
    return stored and min(m, n) ** 2 * n <= _MOST_WORK


def by_expectation_propagation(task: SearchTask, _: SparseFit) -> SparseFit:
    """The posterior mean by VAMP's rounds, with a variance for each entry in place of one for all.

    That costs a factorisation a round, and holds on coherent columns too.
    """
    run = max(_RUN_ENTRIES // (min(task.operator.shape) * task.problem.n), 1)
    parts = [_propagate(task.select(samples)) for samples in task.indices().split(run)]
    x, variance, prediction = (torch.cat(part) for part in zip(*parts, strict=True))
    return _fit(task, x, variance, prediction, torch.full_like(task.places, _ROUNDS))


def _propagate(task: SearchTask) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and prediction error, averaged over the later half of the rounds."""
    spectrum, like = task.spectrum, task.problem.y
    assert spectrum is not None
    start = linear_step(task, spectrum, like.new_zeros(len(like), task.problem.n))
    energy = on_host(start.variance).clamp(min=task.eps**2)
    A, y, counts = (on_host(t) for t in (spectrum.operator.to_dense(), spectrum.y, spectrum.counts))
    count, measured = counts.sum(-1, keepdim=True).clamp(min=1), counts > 0
    noise = energy * on_host(spectrum.noise_ratio(spectrum.y, highest=True))
    noise = noise if task.noise is None else on_host(given_noise(task))
    hosted = replace(task, bands=None if task.bands is None else task.bands.to(y.device))
    prior = ScaleMixture.of(hosted, energy, pseudocount=1.0)
    # A Gaussian approximation of each entry's prior. The first round is ridge regression.
    mean = y.new_zeros(len(y), A.shape[-1])
    variance, later = energy.expand_as(mean), []
    identity = torch.eye(A.shape[-2], dtype=A.dtype, device=A.device)
    for number in range(_ROUNDS):
        report("expectation propagation", number / _ROUNDS)
        covariance = (A * variance[:, None]) @ A.mH
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        diagonal += noise.maximum(1e-13 * diagonal.real.amax(-1, keepdim=True))
        factor = cholesky(covariance)[0]
        whitener = solve_triangular(factor, identity, upper=False)
        atoms = whitener @ A
        residual = multiply((y - multiply(mean, A.mT)) * measured, whitener.mT)
        slope, curvature = multiply(residual, atoms.conj()), squared_magnitude(atoms).sum(1)
        weighted = multiply(residual, whitener.conj())
        size, trace = dot(weighted, weighted), dot(counts, squared_magnitude(whitener).sum(1))
        if 2 * number >= _ROUNDS:
            left = variance * (1 - variance * curvature)
            later.append((mean + variance * slope, left, size * (count / trace) ** 2))

        noise = noise * size / trace if task.noise is None else noise
        curvature = curvature.maximum(1e-12 / energy)
        seen = mean + slope / curvature
        cavity = (1 / curvature - variance).maximum(1e-12 * variance)
        moment, spread, prior = prior.denoise(hosted, seen, cavity)
        spread = spread.minimum(0.99 * cavity)
        precision = (1 / variance).lerp(1 / spread - 1 / cavity, _DAMPING)
        shift = (mean / variance).lerp(moment / spread - seen / cavity, _DAMPING)
        mean, variance = shift / precision, 1 / precision
    means, variances, predictions = (torch.stack(part) for part in zip(*later, strict=True))
    # A prior that was fitted to the data halves the variance, and rounds that differ add to it.
    found = means.mean(0), 2 * variances.mean(0).clamp(min=0) + means.var(0), predictions.mean(0)
    x, variance, prediction = (part.to(like.dtype).to(like.device) for part in found)
    return x, variance.real, prediction.real


def _fit(
    task: SearchTask, x: Tensor, variance: Tensor, prediction: Tensor, rounds: Tensor
) -> SparseFit:
    """`x (B, n)` and its `variance (B, 1 or n)` are in the scale of the spectrum."""
    scale = 1 if (spectrum := task.spectrum) is None else spectrum.scale
    norms = task.problem.column_norms
    least = norms.masked_fill(norms == 0, torch.inf).amin(-1, keepdim=True)
    to_user = (scale * divide(least, norms)).masked_fill(norms == 0, 0).square()
    error, energy = ((to_user * part).sum(-1) for part in (variance, squared_magnitude(x)))
    # The rounds stop long before they reach round-off.
    share = divide(error, error + energy).clamp(min=squared_round_off(task.dtype))
    fit = task.fit_of(x * scale)
    return PosteriorMean(fit.support, fit.values, fit.misfit, rounds, share, prediction[:, 0])
