"""The arguments of `recover`, checked."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.batch import Batch, make_batch, select_rows
from ..core.checks import check_finite, check_integer
from ..core.precision import full_precision
from ..engine.outcome import Outcome
from ..engine.plan import operator_for, worth_storing
from ..operators import Dense, Operator, as_operator
from ..operators.arrays import as_tensor
from .deconvolution.tiling import Tiling
from .structure import Structure


@dataclass(frozen=True)
class Request:
    """`B` samples to solve. `batch` holds their `B·L` rows.

    Attributes:
        sigma: `(B,)`, the noise's standard deviation, if it was given.
        bands: `(n,)` labels from 0 up, for a compressible signal only.
        weights: `(B·L, m)`, or `(m,)` if all rows share them.
        outcome: that of `DTAMNet(A, k)`, if it has run already.
    """

    operator: Operator
    batch: Batch
    structure: Structure
    k: int | None
    sigma: Tensor | None = None
    bands: Tensor | None = None
    weights: Tensor | None = None
    outcome: Outcome | None = None

    def __len__(self) -> int:
        return len(self.batch) // self.structure.snapshots

    @property
    def is_plain(self) -> bool:
        """Whether `DTAMNet(A, k)` states the whole problem, on a stored matrix."""
        free = not (self.structure.grouped or self.structure.nonneg)
        sized = self.k is not None and self.sigma is None
        return isinstance(self.operator, Dense) and free and sized

    def select(self, samples: Tensor) -> "Request":
        """The request for these `samples`. A matrix for each sample becomes one for each row."""
        if len(samples) == len(self) and not self.operator.batch_shape:
            return self
        rows = self.structure.rows(samples)
        batch, weights = select_rows(self.batch, rows), self.weights
        operator = operator_for(self.operator, batch)
        index = torch.arange(len(rows), device=rows.device) if operator.batch_shape else None
        return replace(
            self,
            operator=operator,
            batch=replace(batch, matrix_index=index, shape=(len(rows),)),
            sigma=None if self.sigma is None else self.sigma[samples],
            weights=weights if weights is None or weights.ndim == 1 else weights[rows],
        )

    def masked(self, mask: Tensor | None) -> "Request":
        """The request with another mask."""
        return replace(self, batch=replace(self.batch, mask=mask))

    def constant(self) -> "Request":
        """The request without derivatives, and with a stored matrix in the working precision."""
        operator, y = self.operator, self.batch.y
        if isinstance(operator, Dense):
            operator = Dense(operator.to_dense(y.dtype, y.device).detach())
        return replace(self, operator=operator, batch=replace(self.batch, y=y.detach()))


def make_request(
    A: Any,
    y: Any,
    k: Any,
    *,
    noise: Any = None,
    mask: Any = None,
    weights: Any = None,
    groups: Any = None,
    bands: Any = None,
    **switches: bool,
) -> Request:
    """Check the arguments against each other. `switches` are `recover`'s boolean ones."""
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but is {value!r}")
    names = ("nonneg", "joint", "compressible", "quick")
    nonneg, joint, compressible, quick = (bool(switches.get(name)) for name in names)
    sparse = {"k": k is not None, "groups": groups is not None, "nonneg": nonneg, "joint": joint}
    clash = [name for name, given in (sparse | {"quick": quick}).items() if given]
    if compressible and clash:
        raise ValueError(f"compressible=True gives a dense x, and cannot be used with {clash[0]}")
    if bands is not None and not compressible:
        raise ValueError("bands needs compressible=True; for group sparsity, pass groups=")
    operator = as_operator(A)
    (m, n), own_bands = operator.shape, operator._bands() if compressible else None
    if joint and operator.batch_shape:  # Each matrix serves all the snapshots of its sample.
        operator = Dense(operator.to_dense().unsqueeze(-3))
    if joint and len(given_shape := tuple(as_tensor(y, "y").shape)) < 2:
        raise ValueError(f"joint=True needs y of shape (..., snapshots, {m}), not {given_shape}")
    batch = make_batch(operator, y, mask, None, None)
    dtype, device = batch.y.dtype, batch.y.device
    if nonneg and dtype.is_complex:
        raise ValueError(
            "nonneg=True needs real A and y. For a real x under a complex A, stack the real parts"
            " of both on their imaginary parts"
        )
    shape, snapshots = (batch.shape[:-1], batch.shape[-1]) if joint else (batch.shape, 1)
    if not snapshots:
        raise ValueError("joint=True needs at least one snapshot")

    labels = None if groups is None else _as_labels("groups", groups, n, device)
    structure = Structure(n if labels is None else int(labels.max()) + 1, snapshots, labels, nonneg)
    stored = not isinstance(operator, Dense) and (operator.batch_shape or worth_storing(operator))
    if stored and (compressible or Tiling.of(operator, structure) is None):
        with full_precision(device):
            operator = Dense(operator.to_dense(dtype, device))
    if k is not None:
        most, what = min(m, n), f" (the shorter side of A, which is {m} × {n})"
        if labels is not None:
            most = min(m, structure.count)
            what = f" (there are {structure.count} groups and {m} measurements)"
        k = check_integer("k", k, 1, most, what)
    if compressible:
        given = own_bands if bands is None else bands
        bands = _as_labels("bands", np.zeros(n, int) if given is None else given, n, device)
    sigma = None if noise is None else _as_sigma(noise, shape, batch.y)
    weights = None if weights is None else _as_weights(weights, batch)
    return Request(operator, batch, structure, k, sigma, bands, weights)


def _as_labels(name: str, labels: Any, n: int, device: torch.device) -> Tensor:
    """`labels`, which may be any sortable values, as int64 from 0 up."""
    values = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels, object)
    if values.shape != (n,) or any(isinstance(label, list | tuple) for label in values[:1]):
        raise ValueError(
            f"{name} needs a label for each of the {n} columns of A, but has shape {values.shape}"
        )
    # Among names, NumPy would turn a missing one into the name "nan".
    if missing := [place for place, label in enumerate(values.tolist()) if _is_missing(label)]:
        raise ValueError(
            f"{name} must hold whole numbers or names, but that of column {missing[0]} is missing"
        )
    values = np.array(values.tolist())
    whole = values.dtype.kind == "f" and (values % 1 == 0).all()
    if values.dtype.kind not in "biuUS" and not whole:
        raise ValueError(f"{name} must hold whole numbers or names")
    return torch.from_numpy(np.unique(values, return_inverse=True)[1].astype(np.int64)).to(device)


def _is_missing(label: Any) -> bool:
    """Whether it is None, NaN, or pandas' NA or NaT."""
    return label is None or str(label != label) != "False"


def _as_weights(weights: Any, batch: Batch) -> Tensor:
    y, given = batch.y, as_tensor(weights, "weights")
    shape = (*batch.shape, y.shape[-1])
    if given.is_complex() or not (given.isfinite() & (given >= 0)).all():
        raise ValueError("weights must be real, finite and at least 0")
    weights = given.to(y.real.dtype).to(y.device)
    if not weights.isfinite().all() or weights.count_nonzero() < given.count_nonzero():
        raise ValueError(f"weights leave the range of {weights.dtype}; scale them to lie near 1")
    try:
        spread = weights.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, which does not broadcast to {shape}"
        ) from None
    if math.prod(weights.shape[:-1]) == 1:
        return weights.reshape(-1).expand(shape[-1])
    return spread.reshape(len(y), shape[-1])


def _as_sigma(noise: Any, shape: tuple[int, ...], y: Tensor) -> Tensor:
    if isinstance(noise, bool | str):
        raise TypeError(f"noise must be a standard deviation, but is {noise!r}")
    sigma = as_tensor(noise, "noise").detach()
    check_finite("noise", sigma)
    if sigma.is_complex() or (sigma < 0).any():
        raise ValueError("noise is a standard deviation, so it must be real and at least 0")
    try:
        return sigma.to(y.real.dtype).to(y.device).expand(shape).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"noise has shape {tuple(sigma.shape)}, but needs one number, or one a sample: {shape}"
        ) from None
