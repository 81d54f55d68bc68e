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

from ..core import supports
from ..core.dictionary import Dictionary
from ..core.problem import Problem
from ..core.state import State
from ..engine.plan import LARGEST_FACTOR
from ..operators import Dense
from ..steps.compression import relaxed_weights_matrix_free
from ..steps.matrix_free import MatrixFree

WIDE = 1024
_COLUMNS_PER_PRODUCT = 6
# A QP with more variables than measurements is singular, and takes very many factorisations.
_WIDE_IF_SINGULAR = 256
_PRODUCTS_PER_SINGULAR_COLUMN = 5

Result = TypeVar("Result")


def fit(problem: Problem, support: Tensor, near: Tensor) -> State:
    """Least squares, by the cheaper route. `near (B, n)` is a guess."""

    def iteratively(narrow: Problem, slots: Tensor) -> State:
        state = narrow.projection.fit(narrow, slots, supports.gather(near, support))
        return State(supports.scatter(state.x, support, problem.n), support, state.residual)

    products = _cost_of_gram(problem, support)
    return _cheaper(
        problem, support, products, iteratively, lambda p: p.projection.fit(p, support, near)
    )


def weigh(problem: Problem, candidates: Tensor, u: Tensor, spare: int) -> Tensor:
    """The compression QP, by the cheaper route."""
    width = candidates.shape[-1]
    singular = width > max(problem.y.shape[-1], _WIDE_IF_SINGULAR)
    return _cheaper(
        problem,
        candidates,
        _PRODUCTS_PER_SINGULAR_COLUMN * width if singular else _cost_of_gram(problem, candidates),
        lambda narrow, slots: narrow.relaxation(narrow, slots, u, spare),
        lambda whole: whole.relaxation(whole, candidates, u, spare),
    )


def _cost_of_gram(problem: Problem, support: Tensor) -> float:
    """In products with the columns on `support`; zero where it is not worth avoiding."""
    width = support.shape[-1]
    return width / _COLUMNS_PER_PRODUCT if width >= WIDE and problem.dictionary.gram is None else 0


def _cheaper(
    problem: Problem,
    support: Tensor,
    products: float,
    iteratively: Callable[[Problem, Tensor], Result],
    directly: Callable[[Problem], Result],
) -> Result:
    width = support.shape[-1]
    if width > LARGEST_FACTOR and not isinstance(problem.dictionary.operator, Dense):
        problem = _matrix_free(problem)
    if products and problem.projection.factorises:
        slots = torch.arange(width, device=support.device).where(support != supports.EMPTY, support)
        with suppress(_OutOfProducts):
            return iteratively(_narrowed(problem, support, products), slots)
    return directly(problem)


def _matrix_free(problem: Problem) -> Problem:
    return replace(problem, projection=MatrixFree(), relaxation=relaxed_weights_matrix_free)


def _narrowed(problem: Problem, support: Tensor, products: float) -> Problem:
    """The matrix-free problem that has only the columns on `support`."""
    norms = supports.gather(problem.column_norms, support)
    columns = _Rationed(problem.atoms(support).mT, products)
    return replace(
        _matrix_free(problem),
        dictionary=Dictionary(columns, norms),
        mask=None,
        column_scale=None,
        column_norms=norms,
        correlation=None,
    )


class _OutOfProducts(Exception):
    """The iteration has cost as much as the direct solve would."""


class _Rationed(Dense):
    """A matrix that may be applied only so many times."""

    def __init__(self, matrix: Tensor, products: float) -> None:
        super().__init__(matrix)
        self.products = products

    def forward(self, x: Tensor) -> Tensor:
        self.products -= 1
        if self.products < 0:
            raise _OutOfProducts
        return super().forward(x)
