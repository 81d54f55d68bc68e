"""Choose the noise level and the measurement model by generalised cross-validation.

Each choice is tried with a rough denoiser, and scored by how well it would predict a measurement
that was left out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...operators import Diagonal, Operator
from ..tiles import Progress, equal_parts
from .admm import ADMM, likely_error, shrink_cosines
from .blur import as_blur, beyond_the_frame, noise_whitening
from .data_term import DataTerm

_MAX_LEVELS, _STEPS = 30, 4
_FIRST_NOISE, _FALL = 0.7, 1.4
# The rough denoiser's σ and the size of the probe, in units of `likely_error`.
_SIGMA, _PROBE_SIZE = 1.5, 0.3
# Noise that makes up less of the score than this is partly detail that the rough image misses.
_EVIDENT = 0.6
# Scores this close are a tie, and one this far above the best ends the search.
_TIE, _WORSE = 0.005, 1.05
# Noise below this fraction of σ changes nothing.
_NEGLIGIBLE = 0.1
_EXACT = 1e-4
# Signal-dependent noise is measured in this many groups, of this size, if this fraction remains.
_GROUPS, _MIN_GROUP_SIZE, _VISIBLE = 8, 50, 0.1
# It is modelled when the ratio of its largest to its smallest variance is in this range.
_UNEVEN, _MAX_UNEVEN = 4.0, 100.0
# For the preconditioner of a blur that is not periodic. ADMM diverges from about 1e-4 down.
_MIN_DAMPING = 3e-3


class RoughSolution(NamedTuple):
    """A rough image, the noise that it leaves, and its error on a measurement left out.

    `residual` is what it leaves of the measurements, and `response` what it leaves of unit noise.
    """

    image: Tensor
    noise: float
    score: float
    residual: Tensor
    response: Tensor


def search_noise_level(
    data: DataTerm, denoise: Callable[[Tensor, float], Tensor], progress: Progress | None
) -> RoughSolution:
    """Reconstruct roughly for less and less noise, and keep what predicts measurements best.

    A second run on perturbed measurements shows how much noise the fit would absorb.
    """
    start = data.smooth_estimate()
    error = first_error = likely_error(start, data.rate)
    probe = _PROBE_SIZE * error * data.live * data.random(len(data.y)).sign()
    y = torch.stack([data.y, data.y + probe])
    state = ADMM(data, y, torch.stack([start, start]))

    best, assumed = RoughSolution(start, 0.0, math.inf, data.y, data.live), _FIRST_NOISE
    for tried in range(_MAX_LEVELS):
        sigma = math.hypot(_SIGMA * error, assumed)
        for _ in range(_STEPS):
            state.step(denoise, sigma, assumed)
        left, perturbed = y - data.forward(state.x)
        unabsorbed = max(float((perturbed - left) @ probe / (probe @ probe)), 1e-6)
        variance = float(left @ left) / data.count / unabsorbed
        score = math.sqrt(variance / unabsorbed)
        settled = assumed < _NEGLIGIBLE * sigma and score > (1 - _TIE) * best.score
        if score < best.score:
            noise = math.sqrt(variance) * min(unabsorbed / _EVIDENT, 1)
            response = (perturbed - left) / (_PROBE_SIZE * first_error)
            best = RoughSolution(state.x[0], noise, score, left, response)
        if progress:
            progress((tried + 1) / _MAX_LEVELS)
        if settled or score < _EXACT or score > _WORSE * best.score:
            break
        assumed = min(assumed, score) / _FALL
        error = min(error, likely_error(state.x[0], data.rate))
    return best


def _likely_weights(data: DataTerm, rough: RoughSolution) -> Tensor | None:
    """Weights for noise that changes with a measurement's value, as that of counted photons does.

    They keep its mean variance. It is None if the residual shows no such change.
    """
    live = data.live > 0
    is_visible = rough.response[live].square().mean() > _VISIBLE
    if data.is_complex or not is_visible or data.count < _GROUPS * _MIN_GROUP_SIZE:
        return None
    fitted = data.as_measured(data.y - rough.residual)
    columns = torch.stack([fitted, rough.residual.square(), rough.response.square()])[:, live]
    groups = columns[:, columns[0].argsort()].tensor_split(_GROUPS, 1)
    values, left, response = torch.stack([each.mean(1) for each in groups], 1).numpy(force=True)
    variances = left / (response + 1e-6)
    if not variances.max() > _UNEVEN * variances.min():
        return None
    logarithms = np.log(variances.clip(min=variances.max() / _MAX_UNEVEN))
    each = fitted.new_tensor(np.exp(np.interp(fitted.numpy(force=True), values, logarithms)))
    return each[live].mean() / each


class Fit(NamedTuple):
    """A data term, its rough solution unless the image is flat, and the frame's place in it."""

    data: DataTerm
    rough: RoughSolution | None
    frame: tuple[slice, ...]
    is_blur: bool

    @property
    def error(self) -> float:
        """The prediction error for a measurement, on the given scale."""
        return self.rough.score * self.data.noise_unit if self.rough else 0.0


def cross_validate(
    A: Operator,
    y: Tensor,
    weights: Tensor | None,
    shape: tuple[int, ...],
    is_exact: bool,
    progress: Progress | None,
) -> Fit:
    """For an image of `shape`, `(planes, C, H, W)`. Noise is whitened unless `is_exact`."""
    blur, wider = as_blur(A, shape[1:]), beyond_the_frame(A, shape[1:])
    whitening: Operator | None = None if weights is None else Diagonal(weights.sqrt())
    if blur is not None and weights is None and not is_exact:
        whitening = noise_whitening(blur, y)

    def fitted(data: DataTerm, frame: tuple[slice, ...], third: int) -> Fit:
        stage = equal_parts(progress, 3)[third]
        rough = search_noise_level(data, shrink_cosines, stage) if data.contrast else None
        return Fit(data, rough, frame, bool(blur or wider))

    def data_term(A: Operator, size: tuple[int, ...], least: float) -> DataTerm:
        A, values = (A, y) if whitening is None else (whitening @ A, whitening(y))
        return DataTerm(A, values, (shape[0], *size), least if blur and weights is None else None)

    is_periodic = blur is not None and blur.mode == "circular" and whitening is None
    best = fitted(data_term(A, shape[1:], 0 if is_periodic else _MIN_DAMPING), (), 0)
    if best.error and wider:
        operator, size, frame = wider
        extended = fitted(data_term(operator, size, _MIN_DAMPING), frame, 1)
        best = min(best, extended, key=lambda fit: fit.error)
    if best.rough is None or is_exact or whitening is not None:
        return best
    likely = _likely_weights(best.data, best.rough)
    if likely is None:
        return best
    weighted = fitted(best.data.weighted(likely), best.frame, 2)
    # Errors compare as likelihoods do: at the same geometric mean of the weights.
    scale = math.exp(float(likely[best.data.live > 0].log().mean()) / 2)
    return weighted if weighted.error < scale * best.error else best
