"""Recognise what a user passes as `A`."""

from typing import Any

from .arrays import as_tensor
from .base import Operator
from .dense import Dense


def as_operator(A: Any) -> Operator:
    """Wrap `A` as an `Operator`."""
    return A if isinstance(A, Operator) else Dense(A)


def as_operand(A: Any) -> Any:
    """The other side of `@`."""
    if isinstance(A, Operator):
        return A
    A = as_tensor(A, "A")
    return A if A.ndim == 1 else Dense(A)
