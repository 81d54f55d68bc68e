"""What operators made of several others have in common."""

from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor

from .arrays import working_dtype
from .base import Operator


class Composite(Operator):
    """An operator whose first child is the `nn.ModuleList` of its parts."""

    def __init__(self, m: int, n: int, parts: Sequence[Operator]) -> None:
        super().__init__(m, n)
        shapes = [part.batch_shape for part in parts if part.batch_shape]
        try:
            self._batch_shape = tuple(torch.broadcast_shapes(*shapes)) if shapes else ()
        except RuntimeError as error:
            raise ValueError(f"Cannot combine operators with batch shapes {shapes}") from error

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(*(part.dtype for part in self._parts))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._batch_shape

    @property
    def stored_entries(self) -> int:
        return sum(part.stored_entries for part in self._parts)

    @property
    def _parts(self) -> list[Operator]:
        return list(cast(Iterable[Operator], next(iter(self._modules.values()))))

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.H.columns(index, dtype)

    def _promoted(self, vectors: Tensor, length: int) -> Tensor:
        """`vectors` in the precision of the result, so that no part rounds them on the way."""
        vectors = self._checked(vectors, length)
        if self.dtype.to_real() == torch.float32:
            return vectors
        return vectors.to(working_dtype(vectors.dtype, torch.float64))
