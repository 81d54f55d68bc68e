"""Finding the noise in a picture's measurements, by generalised cross-validation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tiles import Progress
from .admm import Splitting, likely_error, shrink_cosines
from .data_term import DataTerm

_MOST_TRIALS, _STEPS = 30, 4
_FIRST_NOISE, _FALL = 0.7, 1.4
# The rough denoiser's σ and the size of the nudge, in units of `likely_error`.
_SIGMA, _NUDGE = 1.5, 0.3
# Noise that makes up less of the score than this is partly detail that the rough picture misses.
_EVIDENT = 0.6
# Scores this close are a tie, and one this far above the best ends the search.
_TIE, _WORSE = 0.005, 1.05
# Noise below this share of σ changes nothing.
_NEGLIGIBLE = 0.1
_EXACT = 1e-4
# Uneven noise is measured in so many groups, if they are this large and leave this share of it.
_GROUPS, _FEWEST_IN_GROUP, _VISIBLE = 8, 50, 0.1
# It is allowed for between these ratios of its greatest variance to its least.
_UNEVEN, _MOST_UNEVEN = 4.0, 100.0


class Trial(NamedTuple):
    """A rough picture, the noise that it leaves, and its error on a measurement left out.

    `residual` is what it leaves of the measurements, and `response` what it leaves of unit noise.
    """

    picture: Tensor
    noise: float
    score: float
    residual: Tensor
    response: Tensor


def best_trial(measured: DataTerm, progress: Progress | None) -> Trial:
    """Reconstruct roughly for less and less noise, and keep what predicts measurements best.

    A second run on nudged measurements shows how much of any noise the fit would absorb.
    """
    start = measured.smooth_estimate()
    error = first_error = likely_error(start, measured.rate)
    nudge = _NUDGE * error * measured.live * measured.random(len(measured.y)).sign()
    y = torch.stack([measured.y, measured.y + nudge])
    state = Splitting(measured, y, torch.stack([start, start]))

    best, assumed = Trial(start, 0.0, math.inf, measured.y, measured.live), _FIRST_NOISE
    for trial in range(_MOST_TRIALS):
        sigma = math.hypot(_SIGMA * error, assumed)
        for _ in range(_STEPS):
            state.step(shrink_cosines, sigma, assumed)
        left, nudged = y - measured.forward(state.x)
        unabsorbed = max(float((nudged - left) @ nudge / (nudge @ nudge)), 1e-6)
        variance = float(left @ left) / measured.count / unabsorbed
        score = math.sqrt(variance / unabsorbed)
        settled = assumed < _NEGLIGIBLE * sigma and score > (1 - _TIE) * best.score
        if score < best.score:
            noise = math.sqrt(variance) * min(unabsorbed / _EVIDENT, 1)
            best = Trial(state.x[0], noise, score, left, (nudged - left) / (_NUDGE * first_error))
        if progress:
            progress((trial + 1) / _MOST_TRIALS)
        if settled or score < _EXACT or score > _WORSE * best.score:
            break
        assumed = min(assumed, score) / _FALL
        error = min(error, likely_error(state.x[0], measured.rate))
    return best


def likely_weights(measured: DataTerm, trial: Trial) -> Tensor | None:
    """Weights for noise that changes with a measurement's value, as that of counted photons does.

    They keep its mean variance. It is None if the residual shows no such change.
    """
    live = measured.live > 0
    is_visible = trial.response[live].square().mean() > _VISIBLE
    if measured.is_complex or not is_visible or measured.count < _GROUPS * _FEWEST_IN_GROUP:
        return None
    fitted = measured.as_measured(measured.y - trial.residual)
    columns = torch.stack([fitted, trial.residual.square(), trial.response.square()])[:, live]
    groups = columns[:, columns[0].argsort()].tensor_split(_GROUPS, 1)
    values, left, response = torch.stack([each.mean(1) for each in groups], 1).numpy(force=True)
    variances = left / (response + 1e-6)
    if not variances.max() > _UNEVEN * variances.min():
        return None
    logarithms = np.log(variances.clip(min=variances.max() / _MOST_UNEVEN))
    each = fitted.new_tensor(np.exp(np.interp(fitted.numpy(force=True), values, logarithms)))
    return each[live].mean() / each
