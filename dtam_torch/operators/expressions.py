"""What the signs between operators build."""

from typing import Any

from torch import Tensor

from .algebra import Adjoint, Product
from .base import Operator
from .convert import as_operand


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
