"""Finding the noise in a picture's measurements, by generalised cross-validation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..tiles import Progress
from .admm import Splitting, likely_error, shrink_cosines
from .data_term import DataTerm

_MOST_TRIALS, _STEPS = 20, 4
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


class Trial(NamedTuple):
    """A rough picture, the noise that it leaves, and its error on a measurement left out."""

    picture: Tensor
    noise: float
    score: float


def best_trial(measured: DataTerm, progress: Progress | None) -> Trial:
    """Reconstruct roughly for less and less noise, and keep what predicts measurements best.

    A second run on nudged measurements shows how much of any noise the fit would absorb.
    """
    start = measured.smooth_estimate()
    error = likely_error(start, measured.rate)
    nudge = _NUDGE * error * measured.live * measured.random(len(measured.y)).sign()
    y = torch.stack([measured.y, measured.y + nudge])
    state = Splitting(measured, y, torch.stack([start, start]))

    best, assumed = Trial(start, 0.0, math.inf), _FIRST_NOISE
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
            best = Trial(state.x[0], math.sqrt(variance) * min(unabsorbed / _EVIDENT, 1), score)
        if progress:
            progress((trial + 1) / _MOST_TRIALS)
        if settled or score < _EXACT or score > _WORSE * best.score:
            break
        assumed = min(assumed, score) / _FALL
        error = min(error, likely_error(state.x[0], measured.rate))
    return best
