"""Least squares and QPs on thousands of columns, where forming a Gram matrix is the main cost.

On well-conditioned columns a hundred products with them give the same answer several times
sooner. That is tried first, for no longer than the Gram matrix would take.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from .. import supports
from ..compression import relaxed_weights
from ..operators import Dense
from ..plan import LARGEST_FACTOR
from ..problem import Dictionary, Problem
from ..projection import project
from ..state import State

WIDE = 1024
_COLUMNS_PER_PRODUCT = 6

Result = TypeVar("Result")


def fit(problem: Problem, support: Tensor, near: Tensor) -> State:
    """`project`, by the cheaper route. `near (B, n)` is a guess."""

    def iteratively(narrow: Problem, slots: Tensor) -> State:
        state = project(narrow, slots, supports.gather(near, support))
        return State(supports.scatter(state.x, support, problem.n), support, state.residual)

    return _cheaper(problem, support, iteratively, lambda whole: project(whole, support, near))


def weigh(problem: Problem, candidates: Tensor, u: Tensor, spare: int) -> Tensor:
    """`relaxed_weights`, by the cheaper route."""
    return _cheaper(
        problem,
        candidates,
        lambda narrow, slots: relaxed_weights(narrow, slots, u, spare),
        lambda whole: relaxed_weights(whole, candidates, u, spare),
    )


def _cheaper(
    problem: Problem,
    support: Tensor,
    iteratively: Callable[[Problem, Tensor], Result],
    directly: Callable[[Problem], Result],
) -> Result:
    width = support.shape[-1]
    if width < WIDE or problem.matrix_free:
        return directly(problem)
    dictionary = problem.dictionary
    if not isinstance(dictionary.operator, Dense):
        return directly(replace(problem, matrix_free=width > LARGEST_FACTOR))
    if dictionary.gram is None:
        with suppress(_OutOfProducts):
            slots = torch.arange(width, device=support.device)
            return iteratively(
                _narrowed(problem, support), slots.where(support != supports.EMPTY, support)
            )
    return directly(problem)


def _narrowed(problem: Problem, support: Tensor) -> Problem:
    """The matrix-free problem that has only the columns on `support`."""
    norms = supports.gather(problem.column_norms, support)
    columns = _Rationed(problem.atoms(support).mT, support.shape[-1] // _COLUMNS_PER_PRODUCT)
    return replace(
        problem,
        dictionary=Dictionary(columns, norms),
        mask=None,
        column_scale=None,
        column_norms=norms,
        matrix_free=True,
    )


class _OutOfProducts(Exception):
    """The iteration has cost as much as the direct solve would."""


class _Rationed(Dense):
    """A matrix that may be applied only so many times."""

    def __init__(self, matrix: Tensor, products: int) -> None:
        super().__init__(matrix)
        self.products = products

    def forward(self, x: Tensor) -> Tensor:
        self.products -= 1
        if self.products < 0:
            raise _OutOfProducts
        return super().forward(x)
