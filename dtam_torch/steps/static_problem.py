"""The problem that the static form's steps see.

A graph cannot switch TF32 off. So residuals and small products are sums of entrywise products,
which a compiler fuses.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..core import supports
from ..core.internals import in_transform
from ..core.problem import Problem
from ..core.state import State
from ..numerics.qp import Multiply
from ..operators import Dense


class Setting(NamedTuple):
    """One layer's constants. In a loop, one that differs between layers is a scalar tensor."""

    beta: Any
    # The threshold of top-q (see `top_q.share_for`), and the largest q that it can give.
    share: Any
    most: Any
    # If 0, one plain gradient step replaces the QP.
    qp_steps: Any


_UNSET = Setting(0.0, 1.0, 1, 0)


class Grouped(Dense):
    """Matrices `(G, 1, m, n)` for a flat batch whose samples are sorted by matrix."""

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(self._by_matrix(y)).flatten(0, 1)

    def column_energy(self, weights: Tensor) -> Tensor:
        return super().column_energy(self._by_matrix(weights)).flatten(0, 1)

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        m, n = self.shape
        starts = torch.arange(0, len(self.matrix) * n, n, device=index.device)
        index = (self._by_matrix(index) + starts[:, None, None]).flatten(0, 1)
        return self.matrix.mT.reshape(-1, m)[index].mT

    def _by_matrix(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, (len(self.matrix), rows.shape[0] // len(self.matrix)))


@dataclass(frozen=True)
class StaticProblem(Problem):
    """A problem with a stored `A`, whose `correlation` is always computed."""

    # What is tracing the call. Inside a `while_loop`, torch always answers that Dynamo is.
    onnx: bool = False
    fused: bool = False
    # Whether a score or `min_change` needs each iterate as `(B, n)`.
    reads_x: bool = False
    # The current layer's setting, and the width of the support that it proposes.
    setting: Setting = _UNSET
    slots: int = 1

    def products_on(self, support: Tensor) -> tuple[Multiply, Multiply]:
        """`v ↦ A_S v` and `r ↦ A_Sᴴ r`, from one copy of the columns."""
        atoms = self.atoms(support)
        return lambda values: (atoms * values[..., None]).sum(1), partial(times, atoms.conj())

    def quick_products_on(self, support: Tensor) -> tuple[Multiply, Multiply]:
        """The same without derivatives. It copies columns only if a compiler fuses the copy."""
        if self.fused:
            return self.products_on(support)
        plain = not (self.y.is_complex() or self.dictionary.operator.batch_shape)
        # In ONNX, `combine_columns` is a loop over the samples.
        if plain and not (self.onnx or in_transform()):
            return partial(self.combine_columns, support), partial(self.correlate_on, support)
        return self.products_on(support)[0], partial(self.correlate_on, support)

    def gradient(self, state: State) -> Tensor:
        if state.gradient is not None:
            return state.gradient
        gradient = self.correlate(state.residual)
        if not self.penalty:
            return gradient
        return supports.add_(gradient, state.support, -self.penalty * cast(Tensor, state.values))

    def misfit(self, support: Tensor, values: Tensor, gram: Tensor | None) -> Tensor:
        correlation = supports.gather(cast(Tensor, self.correlation), support)
        return correlation - times(cast(Tensor, gram), values)

    def gram(self, support: Tensor) -> Tensor:
        return self.gram_rows(support, support)

    def gram_rows(self, rows: Tensor, support: Tensor) -> Tensor:
        if self.dictionary.gram is None or not self.fused:
            return super().gram_rows(rows, support)
        # Plain indexing is faster once compiled. EMPTY reads zeros.
        return self.dictionary.gram[rows[:, :, None], support[:, None]]


def unpacked(problem: StaticProblem, support: Tensor, values: Tensor, residual: Tensor) -> State:
    """The state with `values (B, w)` on `support`. Its `x` is just these, unless `reads_x`."""
    x = supports.scatter(values, support, problem.n) if problem.reads_x else values
    return State(x, support, residual, values=values)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`(B, p, w)` times `(B, w)`."""
    return (matrices * vectors[:, None]).sum(-1)
