"""Choosing what to assume of the measurements, by how well each assumption predicts them."""

import math
from typing import NamedTuple

from torch import Tensor

from ...operators import Diagonal, Operator
from ..tiles import Progress, part_of
from .blur import as_blur, beyond_the_frame, noise_whitening
from .data_term import DataTerm
from .noise_level import Trial, best_trial, likely_weights

# A periodic blur is undone exactly by its spectrum, and any other only where it is strong.
_PERIODIC_FLOOR, _FLOOR = 1e-9, 1e-3


class Fit(NamedTuple):
    """A data term, its best trial unless the picture is flat, and where the frame lies in it."""

    measured: DataTerm
    trial: Trial | None
    frame: tuple[slice, ...]
    is_blur: bool

    @property
    def error(self) -> float:
        """That of predicting a measurement, on their given scale."""
        return self.trial.score * self.measured.noise_unit if self.trial else 0.0


def best_fit(
    A: Operator,
    y: Tensor,
    weights: Tensor | None,
    shape: tuple[int, ...],
    is_exact: bool,
    progress: Progress | None,
) -> Fit:
    """For a picture of `shape`, `(planes, C, H, W)`. Unless `y` `is_exact`, its noise is evened."""
    blur, wider = as_blur(A, shape[1:]), beyond_the_frame(A, shape[1:])
    evening: Operator | None = None if weights is None else Diagonal(weights.sqrt())
    if blur is not None and weights is None and not is_exact:
        evening = noise_whitening(blur, y)

    def fitted(measured: DataTerm, frame: tuple[slice, ...], third: int) -> Fit:
        stage = part_of(progress, third / 3, (third + 1) / 3)
        return Fit(
            measured,
            best_trial(measured, stage) if measured.contrast else None,
            frame,
            bool(blur or wider),
        )

    def data_term(A: Operator, size: tuple[int, ...], floor: float) -> DataTerm:
        A, values = (A, y) if evening is None else (evening @ A, evening(y))
        return DataTerm(A, values, (shape[0], *size), floor if blur and weights is None else None)

    is_periodic = blur is not None and blur.mode == "circular" and evening is None
    best = fitted(data_term(A, shape[1:], _PERIODIC_FLOOR if is_periodic else _FLOOR), (), 0)
    if best.error and wider:
        operator, size, frame = wider
        opened = fitted(data_term(operator, size, _FLOOR), frame, 1)
        best = min(best, opened, key=lambda fit: fit.error)
    if best.trial is None or is_exact or evening is not None:
        return best
    likely = likely_weights(best.measured, best.trial)
    if likely is None:
        return best
    weighted = fitted(best.measured.weighted(likely), best.frame, 2)
    # Errors compare as likelihoods do: at the same geometric mean of the weights.
    scale = math.exp(float(likely[best.measured.live > 0].log().mean()) / 2)
    return weighted if weighted.error < scale * best.error else best
