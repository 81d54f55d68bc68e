"""Linear operators that serve as `A`."""

from .base import Operator
from .convert import as_operator
from .dense import Dense

__all__ = ["Dense", "Operator", "as_operator"]
