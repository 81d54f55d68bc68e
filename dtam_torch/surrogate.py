"""Surrogate gradients for β and γ."""

from torch import Tensor

from .means import GeneralizedMean
from .problem import Problem
from .state import State


def attach_surrogate(
    problem: Problem,
    before: State,
    after: State,
    proposed: Tensor,
    gamma: Tensor | float,
    beta: Tensor | float,
    mean: GeneralizedMean,
) -> State:
    """Return `after` with the same values, and a backward pass that reaches β and γ."""
    raise NotImplementedError("surrogate gradients")
