"""The problem that the layers see: unit columns, unit measurements, a flat batch."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol, Self, cast

import torch
from torch import Tensor

from ..operators import Dense
from . import supports
from .batch import Batch, select_rows
from .dictionary import Dictionary, penalty_of
from .forking import cached_property
from .scaling import divide, normalise, plain_norm
from .state import State


def no_grad() -> AbstractContextManager[object]:
    """`torch.no_grad`, or nothing if gradients are off: nesting it splits an exported graph."""
    return torch.no_grad() if torch.is_grad_enabled() else nullcontext()


class Factor(Protocol):
    """The Cholesky factors of `B` Gram matrices `G`, each `w × w`."""

    @property
    def least_pivot(self) -> Tensor:
        """`(B,)`, zero where there is no factor."""

    def select(self, rows: Tensor) -> Self:
        """The factors at the indices `rows`."""

    def solve(self, rhs: Tensor) -> Tensor:
        """`G⁻¹ rhs`, `(B, w)`."""

    def amplification(self, probe: Tensor) -> Tensor:
        """`probeᴴ G⁻¹ probe`, `(B,)`, for one `probe (w,)`."""

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of `G⁻¹`, `(B, w)`."""


class Projection:
    """A way to fit `y` on a support by least squares. A subclass defines `fit`."""

    # Whether supports are small enough to form their columns and Gram matrix, and so `factor`.
    factorises = True

    def fit(self, problem: "Problem", support: Tensor, near: Tensor | None = None) -> State:
        """The fit on `support (B, w)`. `near (B, n)` is an initial guess."""
        raise NotImplementedError

    def factor(self, problem: "Problem", support: Tensor, ridge: float = 0.0) -> Factor:
        """The factors of the Gram matrices of `support (B, w)`, with `ridge` on the diagonal."""
        raise NotImplementedError

    def refit(self, problem: "Problem", support: Tensor, before: State) -> State:
        """`fit` inside an iteration, where it may reuse the work of the previous one."""
        return self.fit(problem, support, near=before.x)

    def finish(self, problem: "Problem", x: Tensor, residual_norm: Tensor) -> tuple[Tensor, Tensor]:
        """The result and its residual norm, from an iterate that `refit` gave."""
        return x, residual_norm


# A way to solve the compression QP: `(problem, candidates, u, spare) -> w`.
Relaxation = Callable[["Problem", Tensor, Tensor, int], Tensor]
# A way to rank columns, as `supports.largest` does.
Largest = Callable[..., tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Problem:
    """`B` sparse recovery problems, scaled so that each `y` and each column has norm 1 (or 0).

    A layer gets the samples of one chunk that are still running. It may use the attributes below,
    `n`, `measure`, `correlate`, `gradient`, `project` and `to_user_scale`; the rest is private.

    Attributes:
        k: the maximum number of nonzeros.
        y: `(B, m)`, zero where a measurement is missing.
        mask: `(B, m)` of ones and zeros, or None.
    """

    dictionary: Dictionary
    k: int
    y: Tensor
    mask: Tensor | None
    # (B, n), the factors that give the dictionary's columns unit norm, or None if they have it.
    column_scale: Tensor | None
    # (B,) and (B, n): the norms of the user's y, and of the user's columns over the measured rows.
    y_norm: Tensor
    column_norms: Tensor
    projection: Projection
    relaxation: Relaxation
    # (B, n), Aᴴy, where the dictionary has a Gram matrix.
    correlation: Tensor | None = None
    largest: Largest = supports.largest
    # Whether the layers must fill in `State.searched` and `State.steepest`.
    early_stop: bool = True
    nonneg: bool = False

    @classmethod
    def of(
        cls,
        dictionary: Dictionary,
        batch: Batch,
        k: int,
        projection: Projection,
        relaxation: Relaxation,
    ) -> Self:
        """Scale a batch. Invalid samples become zero."""
        y, y_norm = normalise(batch.measured()[0])
        norms = dictionary.norms.expand(y.shape[0], -1)
        # The norms that the operator's own columns still have.
        remaining = None if isinstance(dictionary.operator, Dense) else norms
        mask = None if batch.mask is None else batch.mask.to(y.real.dtype)
        if mask is not None:
            kept = dictionary.measured_fraction(mask)
            norms, remaining = norms * kept, kept if remaining is None else remaining * kept
        scale = None if remaining is None else divide((remaining > 0).to(norms.dtype), remaining)
        problem = cls(dictionary, k, y, mask, scale, y_norm, norms, projection, relaxation)
        if dictionary.gram is None:
            return problem
        return replace(problem, correlation=problem.correlate(y))

    @property
    def n(self) -> int:
        """The number of columns."""
        return self.dictionary.operator.shape[1]

    @property
    def penalty(self) -> float:
        """The objective is `‖y − Ax‖² + penalty · ‖x‖²`, so it adds this to a Gram diagonal."""
        return penalty_of(self.dictionary.ridge)

    @cached_property
    def gradient_at_zero(self) -> Tensor:
        """`Aᴴy`, `(B, n)`."""
        return self.correlate(self.y) if self.correlation is None else self.correlation

    def select(self, rows: Tensor) -> Self:
        """The problems at the indices `rows`."""
        operator = self.dictionary.operator
        if self.column_norms.stride(0) == 0:  # Shared norms stay one row in memory.
            problem = select_rows(replace(self, column_norms=self.y_norm), rows)
            problem = replace(problem, column_norms=self.column_norms[:1].expand(len(rows), -1))
        else:
            problem = select_rows(self, rows)
        if not operator.batch_shape:
            return problem
        own, norms = Dense(operator.to_dense().mT[rows].mT), self.dictionary.norms[rows]
        return replace(problem, dictionary=replace(self.dictionary, operator=own, norms=norms))

    def detached(self) -> "Problem":
        """The problem without the derivatives of `y` and `A`; this class has none."""
        return self

    def resume(self, state: State) -> State:
        """`state`, made consistent for the next step. Only an `OpenProblem` has work to do."""
        return state

    def project(self, support: Tensor, before: State | None = None) -> State:
        """Least squares on `support (B, w)`. Columns that depend on earlier ones leave it.

        Under `nonneg` so do those with a negative value. The state `before` only saves work.
        """
        with no_grad():
            if before is None:
                return self.without_negatives(self.projection.fit(self, support))
            return self.without_negatives(self.projection.refit(self, support, before))

    def without_negatives(self, fitted: State) -> State:
        """Under `nonneg`, drop the columns with a negative value and fit again, until none has."""
        while self.nonneg:
            negative = supports.gather(fitted.x, fitted.support) < 0
            rows = negative.any(-1).nonzero()[:, 0]
            if not len(rows):
                break
            kept = fitted.support.masked_fill(negative, supports.EMPTY)[rows]
            again = self.projection.fit(self.select(rows), kept, fitted.x[rows])
            fitted = State(
                fitted.x.index_copy_(0, rows, again.x),
                fitted.support.index_copy(0, rows, again.support),
                fitted.residual.index_copy(0, rows, again.residual),
            )
        return fitted

    def feasible(self, direction: Tensor) -> Tensor:
        """`max(direction, 0)` under `nonneg`, and otherwise `direction`."""
        return direction.relu() if self.nonneg else direction

    def penalised(self, slope: Tensor, x: Tensor, sign: int = -1) -> Tensor:
        """`slope + sign · penalty · x`."""
        return slope + sign * self.penalty * x if self.penalty else slope

    def objective(self, state: State) -> Tensor:
        """`√(‖y − Ax‖² + penalty · ‖x‖²)`, `(B,)`."""
        norm = plain_norm(state.residual)
        if not self.penalty:
            return norm
        return (norm.square() + self.penalty * plain_norm(state.x).square()).sqrt()

    def measure(self, x: Tensor) -> Tensor:
        """`A x`: `(B, n) -> (B, m)`."""
        y = self.dictionary.operator(x if self.column_scale is None else x * self.column_scale)
        return y if self.mask is None else y * self.mask

    def correlate(self, residual: Tensor) -> Tensor:
        """`Aᴴ r`: `(B, m) -> (B, n)`, for an `r` that is zero where measurements are missing."""
        x = self.dictionary.operator.adjoint(residual)
        return x if self.column_scale is None else x * self.column_scale

    def measure_on(self, support: Tensor, values: Tensor) -> Tensor:
        """`A_S v`: `(B, w) -> (B, m)`."""
        operator = self.dictionary.operator
        stored = isinstance(operator, Dense) and not operator.batch_shape
        if not stored or not supports.worth_combining(values.dtype, support, self.n):
            return self.measure(supports.scatter(values, support, self.n))
        return self.combine_columns(support, values)

    def combine_columns(self, support: Tensor, values: Tensor) -> Tensor:
        """`measure_on` for one real, stored matrix, which reads only the support's columns."""
        if self.column_scale is not None:
            values = values * supports.gather(self.column_scale, support)
        y = supports.combine_rows(self.dictionary.operator.to_dense().mT, support, values)
        return y if self.mask is None else y * self.mask

    def gradient(self, state: State) -> Tensor:
        """`Aᴴ(y − Ax) − penalty · x`, `(B, n)`. The penalty is 0 without a ridge."""
        if state.gradient is not None:
            return state.gradient
        if not self._combines_gram_rows(state.support):
            return self.penalised(self.correlate(state.residual), state.x)
        values = supports.gather(state.x, state.support)
        return self.overlap(state.support, -values).add_(cast(Tensor, self.correlation))

    def overlap(self, support: Tensor, values: Tensor) -> Tensor:
        """`Aᴴ A_S v`: `(B, w) -> (B, n)`."""
        if not self._combines_gram_rows(support):
            image = self.correlate(self.measure_on(support, values))
            return supports.add_(image, support, self.penalty * values) if self.penalty else image
        return supports.combine_rows(cast(Tensor, self.dictionary.gram), support, values)[:, :-1]

    def _combines_gram_rows(self, support: Tensor) -> bool:
        gram = self.dictionary.gram
        return gram is not None and supports.worth_combining(gram.dtype, support, self.y.shape[-1])

    def misfit(self, support: Tensor, values: Tensor, gram: Tensor | None) -> Tensor:
        """`A_Sᴴ(y − A_S v)`, `(B, w)`. `gram` is that of the support, if it is known."""
        if self.correlation is None or gram is None:
            residual = self.y - self.measure_on(support, values)
            return self.penalised(self.correlate_on(support, residual), values)
        return supports.gather(self.correlation, support) - (values[:, None] @ gram.mT)[:, 0]

    def correlate_on(self, support: Tensor, residual: Tensor) -> Tensor:
        """`A_Sᴴ r`: `(B, m) -> (B, w)`."""
        return supports.gather(self.correlate(residual), support)

    def gram_times(self, support: Tensor, values: Tensor) -> Tensor:
        """`A_Sᴴ A_S v`, `(B, w)`, without forming the matrix."""
        image = self.correlate_on(support, self.measure_on(support, values))
        return self.penalised(image, values, sign=1)

    def atoms(self, support: Tensor) -> Tensor:
        """The columns on a support, as rows: `(B, w, m)`, zero in unused slots."""
        atoms = self.dictionary.operator.columns(support.clamp(min=0), self.y.dtype).mT
        if self.column_scale is None:
            atoms = atoms * (support != supports.EMPTY)[..., None]
        else:
            atoms = atoms * supports.gather(self.column_scale, support)[..., None]
        return atoms if self.mask is None else atoms * self.mask[:, None]

    def gram(self, support: Tensor) -> Tensor:
        """`A_Sᴴ A_S`, `(B, w, w)`, with the identity in unused slots."""
        gram = self.gram_rows(support, support)
        gram.diagonal(dim1=-2, dim2=-1).add_(support == supports.EMPTY)
        return gram

    def gram_rows(self, rows: Tensor, support: Tensor) -> Tensor:
        """`A_Rᴴ A_S` for the columns `rows (B, d)`: `(B, d, w)`, with zeros in unused slots."""
        if self.dictionary.gram is None:
            atoms = self.atoms(support)
            gram = (atoms if rows is support else self.atoms(rows)).conj() @ atoms.mT
            if not self.penalty:
                return gram
            same = (rows[:, :, None] == support[:, None]) & (support != supports.EMPTY)[:, None]
            return self.penalised(gram, same.to(gram.dtype), sign=1)
        across = (support % (self.n + 1)).int()  # EMPTY reads the row and column of zeros.
        down = across if rows is support else (rows % (self.n + 1)).int()
        flat = torch.add(across[:, None, :], down[:, :, None], alpha=len(self.dictionary.gram))
        return self.dictionary.gram.view(-1).index_select(0, flat.view(-1)).view(flat.shape)

    def overlaps(self, support: Tensor) -> Tensor:
        """`A_Sᴴ A`, `(B, w, n)`, with zeros in unused slots. It ignores a ridge."""
        if self.dictionary.gram is not None:
            return self.dictionary.gram[:, :-1][support]
        return self.correlate(self.atoms(support).transpose(0, 1)).transpose(0, 1).conj()

    def to_user_scale(self, x: Tensor) -> Tensor:
        """Undo the scaling of `x (B, n)`."""
        return divide(x * self.y_norm[:, None], self.column_norms)
