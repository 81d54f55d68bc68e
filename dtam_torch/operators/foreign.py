"""Other packages' operators, wrapped without importing those packages."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .arrays import as_shape, as_tensor, by_parts, through_numpy, working_dtype
from .base import Operator


class Foreign(Operator):
    """An operator whose products another package computes."""

    @property
    def origin(self) -> str:
        """What to call it in an error."""
        raise NotImplementedError

    def _run(self, product: Callable[[Tensor], Tensor], x: Tensor, length: int) -> Tensor:
        x = self._checked(x, length)
        x = x.to(working_dtype(x.dtype, self.dtype))
        # A real operator might drop an imaginary part silently.
        return product(x) if self.dtype.is_complex else by_parts(product, x)


class MatVec(Foreign):
    """A SciPy or PyLops `LinearOperator`: anything with `shape`, `matvec` and `rmatvec`."""

    def __init__(self, operator: Any) -> None:
        if len(operator.shape) != 2:
            raise ValueError(f"A must have shape (m, n), but has shape {tuple(operator.shape)}")
        super().__init__(*operator.shape)
        self.operator = operator
        declared = np.zeros(0, dtype=getattr(operator, "dtype", None))
        self._dtype = working_dtype(as_tensor(declared, "A").dtype)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def origin(self) -> str:
        return type(self.operator).__name__

    def forward(self, x: Tensor) -> Tensor:
        return self._run(partial(self._product, "matvec", "rmatvec"), x, self.shape[1])

    def adjoint(self, y: Tensor) -> Tensor:
        return self._run(partial(self._product, "rmatvec", "matvec"), y, self.shape[0])

    def _product(self, method: str, opposite: str, x: Tensor) -> Tensor:
        return through_numpy(x, partial(self._each, method), partial(self._each, opposite))

    def _each(self, method: str, vectors: np.ndarray) -> np.ndarray:
        """One vector at a time, since a user's `matvec` often mishandles a matrix."""
        length = self.shape[0 if method == "matvec" else 1]
        results = np.empty((*vectors.shape[:-1], length), dtype=vectors.dtype)
        for sample in np.ndindex(vectors.shape[:-1]):
            result = np.ravel(getattr(self.operator, method)(vectors[sample].copy()))
            if result.size != length:
                raise ValueError(f"{method} returned {result.size} values in place of {length}")
            if np.iscomplexobj(result) and not self.dtype.is_complex:
                raise ValueError(f"{method} returned complex values, but the dtype is real")
            results[sample] = result
        return results


class Physics(Foreign):
    """A deepinv `LinearPhysics` on flattened signals of `signal_shape`, which has no batch axis.

    For a physics with its own parameters for each of `copies` samples, it is that of `sample`.
    """

    _like: Tensor

    def __init__(
        self,
        physics: nn.Module,
        signal_shape: Sequence[int],
        *,
        like: Tensor | None = None,
        sample: int = 0,
        copies: int = 1,
    ) -> None:
        signal_shape = as_shape(signal_shape, "signal_shape")
        like, measured = _probe(physics, (copies, *signal_shape), like)
        parts = _as_list(measured)
        if len(parts[0]) != copies:
            raise ValueError(
                f"{type(physics).__name__} has its own parameters for each of {len(parts[0])} "
                "samples; use dtam_torch.deepinv.DTAMReconstructor, or one physics at a time"
            )
        super().__init__(flatten_measurements(measured).shape[1], math.prod(signal_shape))
        self.physics: Any = physics
        self.signal_shape, self._sample, self._copies = signal_shape, sample, copies
        self._part_shapes = [tuple(part.shape[1:]) for part in parts]
        self._container = None if isinstance(measured, Tensor) else type(measured)
        # Follows `.to()`, as the physics' own tensors do.
        self.register_buffer("_like", like, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self._like.dtype)

    @property
    def origin(self) -> str:
        return type(self.physics).__name__

    def forward(self, x: Tensor) -> Tensor:
        return self._run(partial(self._each, self._measure, self.shape[0]), x, self.shape[1])

    def adjoint(self, y: Tensor) -> Tensor:
        return self._run(partial(self._each, self._project_back, self.shape[1]), y, self.shape[0])

    def _measure(self, rows: Tensor) -> Tensor:
        return flatten_measurements(self.physics.A(rows.unflatten(1, self.signal_shape)))

    def _project_back(self, rows: Tensor) -> Tensor:
        pieces = rows.split([math.prod(shape) for shape in self._part_shapes], dim=1)
        parts = [
            piece.unflatten(1, shape).contiguous()
            for piece, shape in zip(pieces, self._part_shapes, strict=True)
        ]
        measured = parts[0] if self._container is None else self._container(parts)
        return self.physics.A_adjoint(measured).flatten(1)

    def _each(self, product: Callable[[Tensor], Tensor], length: int, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1]).to(self._like.device, self._like.dtype)
        if not len(rows):
            return x.new_zeros(*x.shape[:-1], length)
        if self._copies == 1:
            result = product(rows.contiguous())
        else:
            result = torch.stack([product(r.repeat(self._copies, 1))[self._sample] for r in rows])
        return result.reshape(*x.shape[:-1], -1).to(x.device, x.dtype)


def flatten_measurements(measured: Any) -> Tensor:
    """A batch of measurements, or the list of them that stacked physics give, as `(batch, m)`."""
    return torch.cat([part.flatten(1) for part in _as_list(measured)], dim=1)


def _as_list(measured: Any) -> list[Tensor]:
    return [measured] if isinstance(measured, Tensor) else list(measured)


@torch.no_grad()
def _probe(physics: Any, shape: tuple[int, ...], like: Tensor | None) -> tuple[Tensor, Any]:
    """An empty tensor of the kind the physics works on, and its measurement of a zero signal.

    A physics declares no dtype, and may hold complex tensors and still need real signals.
    """
    held = [like] if like is not None else [*physics.parameters(), *physics.buffers()]
    device = held[0].device if held else torch.device("cpu")
    own = working_dtype(*(tensor.dtype for tensor in held)).to_real()
    failures = []
    for real in dict.fromkeys([own, torch.float32, torch.float64]):
        for dtype in (real, real.to_complex()):
            try:
                measured = physics.A(torch.zeros(shape, dtype=dtype, device=device))
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                failures.append(error)
                continue
            if dtype.is_complex or not flatten_measurements(measured).is_complex():
                return torch.empty(0, dtype=dtype, device=device), measured
    raise ValueError(
        f"{type(physics).__name__} cannot measure a signal of shape {shape[1:]} ({failures[0]}); "
        "pass the right one with as_operator(physics, signal_shape=(channels, height, width))"
    ) from failures[0]
