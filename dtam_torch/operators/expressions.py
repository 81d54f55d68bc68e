"""Arithmetic on operators: `A.H`, `@`, `+`, `-`, `*` and `/`."""

from numbers import Complex, Real
from typing import Any

import numpy as np
from torch import Tensor

from .algebra import Adjoint, Product, Sum
from .base import Operator
from .convert import as_operand, as_operator
from .diagonal import Scaling


def adjoint(A: Operator) -> Operator:
    """`A.H`."""
    return Adjoint(A)


def times(A: Operator, other: Any) -> Operator | Tensor:
    """`A @ other`."""
    operand = as_operand(other)
    return A(operand) if isinstance(operand, Tensor) else Product(A, operand)


def times_from_left(A: Operator, other: Any) -> Operator | Tensor:
    """`other @ A`."""
    operand = as_operand(other)
    if isinstance(operand, Tensor):
        return A.adjoint(operand.conj()).conj().resolve_conj()
    return Product(operand, A)


def add(left: Any, right: Any, subtract: bool = False) -> Operator:
    """`left + right`, or `left - right`, of which at least one is an operator."""
    terms = []
    for side, negated in ((left, False), (right, subtract)):
        number = _as_number(side)
        if number is None:
            terms.append(-as_operator(side) if negated else as_operator(side))
        elif isinstance(number, Tensor) or number != 0:  # Python's `sum` starts from 0.
            raise TypeError(
                "Cannot add a number to an operator; to shift its diagonal, add c * Identity(n)"
            )
    return Sum(*terms) if len(terms) > 1 else terms[0]


def scale(A: Operator, factor: Any, divide: bool = False) -> Operator:
    """`factor * A`, or `A / factor`."""
    number = _as_number(factor)
    if number is None:
        raise TypeError(
            f"`{'/' if divide else '*'}` scales an operator by one number, but got "
            f"{type(factor).__name__}; use `@` for a product, and Diagonal to scale rows or columns"
        )
    return Product(Scaling(A.shape[0], number, divide), A)


def _as_number(value: Any) -> complex | Tensor | None:
    """A Python number, a tensor with no axes, or None for all else."""
    if isinstance(value, Tensor):
        return None if value.ndim else value
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, Real):
        return float(value)
    return complex(value) if isinstance(value, Complex) else None
