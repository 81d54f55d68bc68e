"""A stack of layers, as the plain numbers that the kernel reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import torch

from ..layer import DTAMLayer, are_closed, inside_unit_interval
from ..means import Delta11, Delta12, GeneralizedMean, LogSumExp, Norm, ShiftedPower
from ..steps.top_q import least_share
from .cpu import records

_POWER_KINDS = {
    ShiftedPower: records.SHIFTED_POWER,
    Norm: records.SHIFTED_POWER,  # With a shift of zero.
    Delta11: records.DELTA_11,
    Delta12: records.DELTA_12,
}


def knows(mean: GeneralizedMean) -> bool:
    """Whether the kernel implements this mean. A subclass of a built-in one does not count."""
    return type(mean) is LogSumExp or type(mean) in _POWER_KINDS


class Constants(NamedTuple):
    """The settings of layers that run the paper's iteration, with an entry for each layer."""

    gammas: Sequence[float]
    betas: Sequence[float]
    means: Sequence[GeneralizedMean]
    learnable: list[DTAMLayer]


_CONSTANTS = itemgetter("_gamma", "_beta", "mean", "learnable", "score")


def constants_of(layers: Sequence[Any]) -> Constants | None:
    """The constants of `layers`, if they run the paper's iterations and nothing else."""
    if not layers or not are_closed(layers):
        return None
    try:
        gammas, betas, means, learns, scores = zip(*map(_CONSTANTS, map(vars, layers)), strict=True)
    except KeyError:  # A score or a mean that is a module is not in `vars`.
        return None
    if scores.count(None) < len(layers):
        return None
    if not any(learns):
        return Constants(gammas, betas, means, [])
    learnable = [one for one in layers if one.learnable]
    learned = iter(learned_values(learnable).tolist())  # One device sync for all layers.
    pairs = (
        next(learned) if own else pair for own, *pair in zip(learns, gammas, betas, strict=True)
    )
    gammas, betas = zip(*pairs, strict=True)
    return Constants(gammas, betas, means, learnable)


def learned_values(layers: Sequence[DTAMLayer]) -> torch.Tensor:
    """`(len(layers), 2)`: γ and β of learnable layers, without gradients."""
    logits = [logit.detach() for one in layers for logit in (one.gamma_logit, one.beta_logit)]
    return inside_unit_interval(torch.stack(logits)).view(-1, 2)


@dataclass(frozen=True)
class Schedule:
    """γ and β for each iteration, and the mean."""

    gammas: Sequence[float]
    betas: Sequence[float]
    mean: int
    sigma: float
    power: float
    theta: Sequence[float] | None
    least_share: float

    @classmethod
    def of(
        cls, gammas: Sequence[float], betas: Sequence[float], mean: GeneralizedMean, k: int
    ) -> "Schedule":
        sigma = getattr(mean, "sigma", 0.0)
        exponential = records.LOG_SUM_EXP_SERIES if sigma >= 1 else records.LOG_SUM_EXP
        kind = _POWER_KINDS.get(type(mean), exponential)
        power = getattr(mean, "power", 1.0)
        return cls(gammas, betas, kind, sigma, power, mean.theta, least_share(mean, k))
