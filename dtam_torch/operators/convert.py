"""Recognise what a user passes as `A`."""

from typing import Any

from .base import Operator
from .dense import Dense


def as_operator(A: Any) -> Operator:
    """Wrap `A` as an `Operator`."""
    return A if isinstance(A, Operator) else Dense(A)
