"""Operators side by side, and on top of each other."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from .base import Composite, Operator
from .convert import as_operator


class HStack(Composite):
    """`[A, B, ...]` side by side: it maps `x`, split into one part each, to `A x₁ + B x₂ + ...`.

    Each block is anything that `as_operator` takes.

    >>> HStack([torch.eye(2), torch.ones(2, 1)])(torch.tensor([1.0, 2.0, 10.0]))
    tensor([11., 12.])
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        parts = _as_blocks(blocks, "HStack", shared_axis=0)
        self._widths = [part.shape[1] for part in parts]
        super().__init__(parts[0].shape[0], sum(self._widths), parts)
        self.blocks = nn.ModuleList(parts)

    @property
    def H(self) -> Operator:
        return VStack([part.H for part in self._parts])

    def forward(self, x: Tensor) -> Tensor:
        runs = self._promoted(x, self.shape[1]).split(self._widths, -1)
        return reduce(torch.add, (part(run) for part, run in zip(self._parts, runs, strict=True)))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._promoted(y, self.shape[0])
        return concatenate(part.adjoint(y) for part in self._parts)

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        dtype = dtype or self.dtype
        atoms = torch.zeros((), dtype=dtype, device=index.device)
        for part, width in zip(self._parts, self._widths, strict=True):
            # Each block overwrites the columns from its own first one onwards.
            own = part.columns(index.clamp(0, width - 1), dtype)
            atoms, index = torch.where(index[..., None, :] >= 0, own, atoms), index - width
        return atoms

    def column_energy(self, weights: Tensor) -> Tensor:
        weights = self._promoted(weights, self.shape[0])
        return concatenate(part.column_energy(weights) for part in self._parts)

    @property
    def _row_gain(self) -> float | None:
        gains = [gain for part in self._parts if (gain := part._row_gain) is not None]
        return sum(gains) if len(gains) == len(self._widths) else None

    def _bands(self) -> Tensor:
        runs, used = [], 0
        for part, width in zip(self._parts, self._widths, strict=True):
            own = part._bands()
            own = torch.zeros(width, dtype=torch.int64, device="cpu") if own is None else own
            runs.append(own + used)
            used += int(own.max()) + 1
        return torch.cat(runs)


class VStack(Composite):
    """`[A, B, ...]` on top of each other: it maps `x` to `A x`, `B x`, ..., concatenated.

    Each block is anything that `as_operator` takes.

    >>> VStack([torch.eye(2), torch.ones(1, 2)])(torch.tensor([1.0, 2.0]))
    tensor([1., 2., 3.])
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        parts = _as_blocks(blocks, "VStack", shared_axis=1)
        self._heights = [part.shape[0] for part in parts]
        super().__init__(sum(self._heights), parts[0].shape[1], parts)
        self.blocks = nn.ModuleList(parts)

    @property
    def H(self) -> Operator:
        return HStack([part.H for part in self._parts])

    def forward(self, x: Tensor) -> Tensor:
        x = self._promoted(x, self.shape[1])
        return concatenate(part(x) for part in self._parts)

    def adjoint(self, y: Tensor) -> Tensor:
        return reduce(torch.add, (part.adjoint(run) for part, run in self._split_rows(y)))

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return concatenate(part.columns(index, dtype or self.dtype).mT for part in self._parts).mT

    def column_energy(self, weights: Tensor) -> Tensor:
        return reduce(torch.add, (part.column_energy(w) for part, w in self._split_rows(weights)))

    @property
    def _row_gain(self) -> float | None:
        return self._parts[0]._row_gain if len(self._heights) == 1 else None

    def _bands(self) -> Tensor | None:
        """The blocks share their columns, so the labels are those that all of them give."""
        first, *others = (part._bands() for part in self._parts)
        agreed = first is not None and all(b is not None and b.equal(first) for b in others)
        return first if agreed else None

    def _split_rows(self, y: Tensor) -> Iterable[tuple[Operator, Tensor]]:
        """Each block, with its own part of `y`."""
        runs = self._promoted(y, self.shape[0]).split(self._heights, -1)
        return zip(self._parts, runs, strict=True)


def concatenate(runs: Iterable[Tensor]) -> Tensor:
    """Join along the last axis, and broadcast the others."""
    runs = list(runs)
    leading = torch.broadcast_tensors(*(run[..., :1] for run in runs))[0].shape[:-1]
    return torch.cat([run.expand(*leading, -1) for run in runs], dim=-1)


def _as_blocks(blocks: Any, name: str, shared_axis: int) -> list[Operator]:
    if not isinstance(blocks, Iterable) or hasattr(blocks, "shape"):
        raise TypeError(
            f"{name} needs a list of operators or matrices, but got {type(blocks).__name__}"
        )
    parts = [as_operator(block) for block in blocks]
    if not parts:
        raise ValueError(f"{name} needs at least one block")
    if len({part.shape[shared_axis] for part in parts}) > 1:
        raise ValueError(
            f"{name} needs blocks with the same number of {('rows', 'columns')[shared_axis]}, "
            f"but their shapes are {[part.shape for part in parts]}"
        )
    return parts
