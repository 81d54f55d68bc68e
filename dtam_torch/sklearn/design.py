"""A regression's data as the solver needs them: weighted and centred, and sparse if they were."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..engine.plan import SMALL_MATRIX_ENTRIES
from ..operators import Diagonal, Operator, Sparse, VStack


class ShiftedSparse(Operator):
    """`matrix − outer(row_scale, shift)`, which is dense, kept as its sparse and rank-one parts."""

    row_scale: Tensor
    shift: Tensor

    def __init__(self, matrix: Any, row_scale: np.ndarray, shift: np.ndarray) -> None:
        super().__init__(*matrix.shape)
        self.matrix, self.sparse = matrix.tocsc(), Sparse(matrix)
        self.register_buffer("row_scale", torch.from_numpy(row_scale))
        self.register_buffer("shift", torch.from_numpy(shift))

    def forward(self, x: Tensor) -> Tensor:
        return self.sparse(x) - (x @ self.shift.to(x))[..., None] * self.row_scale.to(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.sparse.adjoint(y) - (y @ self.row_scale.to(y))[..., None] * self.shift.to(y)

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        stored = torch.from_numpy(self.matrix[:, index.flatten().numpy()].T.toarray())
        picked = stored.reshape(*index.shape, self.shape[0])
        picked -= self.shift[index][..., None] * self.row_scale
        return picked.mT.to(dtype or self.dtype)

    def column_energy(self, weights: Tensor) -> Tensor:
        scaled = weights * self.row_scale
        total = (scaled * self.row_scale).sum(-1, keepdim=True)
        shifted = self.shift * (self.shift * total - 2 * self.sparse.adjoint(scaled))
        return (self.sparse.column_energy(weights) + shifted).to(weights.dtype)

    def gram(self, index: np.ndarray) -> np.ndarray:
        """The products of these columns with each other, without making them dense."""
        picked, scale = self.matrix[:, index], self.row_scale.numpy()
        shift = self.shift.numpy()[index]
        cross = np.outer(picked.T @ scale - shift * (scale @ scale) / 2, shift)
        return (picked.T @ picked).toarray() - cross - cross.T


@dataclass(frozen=True)
class Design:
    """Least squares of `targets` on `features` is the weighted fit, less its intercept."""

    features: np.ndarray | Operator
    targets: np.ndarray
    feature_means: Any
    target_means: Any

    @classmethod
    def of(cls, X: Any, y: np.ndarray, weights: np.ndarray | None, centre: bool) -> "Design":
        """`X` is an array or a SciPy matrix that can be indexed, and `weights` are at least 0."""
        if weights is not None and not weights.all():
            kept = np.flatnonzero(weights)
            X, y, weights = X[kept], y[kept], weights[kept]
        if scipy.sparse.issparse(X) and math.prod(X.shape) > SMALL_MATRIX_ENTRIES:
            features, means = _sparse(X, weights, centre)
            y = y.astype(np.float64)
        else:
            features, means = _dense(as_dense(X), weights, centre)
        targets, target_means = _dense(y, weights, centre)
        return cls(features, targets, means, target_means)

    def columns(self, index: np.ndarray) -> np.ndarray:
        if isinstance(self.features, np.ndarray):
            return self.features[:, index]
        return self.features.columns(torch.from_numpy(index)).numpy()

    def normal_equations(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The products of these columns with each other and the target, in double precision."""
        if isinstance(self.features, ShiftedSparse):
            return self.features.gram(index), self.correlate(self.targets)[index]
        columns = self.columns(index).astype(np.float64, copy=False)
        return columns.T @ columns, self.targets @ columns

    def norms(self) -> np.ndarray:
        """Of the columns, in double precision."""
        A = self.features
        if isinstance(A, np.ndarray):
            return np.sqrt(np.einsum("ij,ij->j", A, A, dtype=np.float64))
        return A.column_energy(torch.ones(A.shape[0], dtype=A.dtype)).clamp(min=0).sqrt().numpy()

    def residuals(self, coef: np.ndarray) -> np.ndarray:
        """What each row of `coef` leaves of the one target."""
        A, coef = self.features, coef.astype(self.targets.dtype)
        fitted = coef @ A.T if isinstance(A, np.ndarray) else A(torch.from_numpy(coef)).numpy()
        return self.targets - fitted

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        """The products of each of the `rows` with every column."""
        A = self.features
        return rows @ A if isinstance(A, np.ndarray) else A.adjoint(torch.from_numpy(rows)).numpy()

    def with_ridge(self, alpha: float) -> "Design":
        """With one more row for each feature, whose squared residual is that feature's penalty."""
        penalty = (math.sqrt(alpha) * self.norms()).astype(self.targets.dtype)
        zeros = np.zeros((len(penalty), *self.targets.shape[1:]), self.targets.dtype)
        features = VStack([self.features, Diagonal(penalty)])
        return replace(self, features=features, targets=np.concatenate([self.targets, zeros]))

    def intercept(self, coef: np.ndarray) -> Any:
        return (self.target_means - coef @ self.feature_means).astype(coef.dtype)


def as_dense(values: Any) -> np.ndarray:
    return values.toarray() if scipy.sparse.issparse(values) else values


def _dense(values: np.ndarray, weights: np.ndarray | None, centre: bool) -> tuple[Any, Any]:
    """The weighted deviations of each column from its mean, and the means."""
    means = np.zeros_like(values[0])
    if centre:
        means = values.mean(axis=0, dtype=np.float64).astype(values.dtype)
        # A column that is constant up to round-off must become zero: the solver would scale it up.
        constant = np.ptp(values, axis=0) <= 8 * np.finfo(values.dtype).eps * abs(means)
        values = np.where(constant, values.dtype.type(0), values - means)
    if weights is None:
        return values, means
    if centre:
        shift = np.average(values, axis=0, weights=weights).astype(values.dtype)
        values, means = values - shift, means + shift
    return (values.T * np.sqrt(weights).astype(values.dtype)).T, means


def _sparse(X: Any, weights: np.ndarray | None, centre: bool) -> tuple[Any, Any]:
    X = scipy.sparse.csc_array(X, dtype=np.float64)
    weights = np.ones(X.shape[0]) if weights is None else weights
    root, means = np.sqrt(weights), np.zeros(X.shape[1])
    matrix = scipy.sparse.diags_array(root) @ X
    if not centre:
        return ShiftedSparse(matrix, root, means), means
    # A column that is mostly filled can be almost constant, and a shift that is subtracted later
    # would leave only its round-off. Such a column is centred now, at no more than twice its size.
    is_filled = np.diff(X.indptr) > X.shape[0] / 2
    filled = np.flatnonzero(is_filled)
    means = X.T @ weights / weights.sum()
    block, means[filled] = _dense(X[:, filled].toarray(), weights, centre)
    parts = [matrix.tocsc()[:, np.flatnonzero(~is_filled)], scipy.sparse.csc_array(block)]
    order = np.argsort(np.argsort(is_filled, kind="stable"))
    matrix = scipy.sparse.hstack(parts, format="csc")[:, order]
    return ShiftedSparse(matrix, root, np.where(is_filled, 0, means)), means
