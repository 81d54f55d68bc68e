"""The plan of a call: its backend, its methods for the steps, and the size of its chunks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch

from ..core import supports
from ..core.batch import Batch, select_rows
from ..core.checks import check_finite
from ..core.dictionary import Dictionary
from ..core.problem import Largest, Problem, Projection, Relaxation
from ..numerics.reference import solve_qp_with_qpth
from ..operators import Dense, Operator
from ..steps.compression import relaxed_weights, relaxed_weights_matrix_free
from ..steps.matrix_free import MatrixFree, Rough
from ..steps.open_problem import OpenProblem
from ..steps.projection import Cholesky, Orthogonal
from ..steps.surrogate_pass import SurrogatePass
from .outcome import Outcome
from .stopping import StoppingRule

CPU_CHUNK_BYTES = 2**28
ACCELERATOR_CHUNK_BYTES = 2**30
# A matrix this small is cheaper to store than to apply through its operator.
SMALL_MATRIX_ENTRIES = 2**22
# A support is not factorised above these: for k, and for k · max(m, n) of an operator.
LARGEST_FACTOR = 4096
LARGEST_COLUMN_BLOCK = 2**21
LARGEST_GRAM_BYTES = 2**28
TYPICAL_ITERATIONS = 22
_TYPICAL_BATCH = 256
# The cost of a symmetric product over that of a general one.
_GRAM_COST = 0.6


def worth_storing(operator: Operator) -> bool:
    """Whether the operator's matrix is small, or about as large as what it already stores."""
    return math.prod(operator.shape) <= max(SMALL_MATRIX_ENTRIES, 2 * operator.stored_entries)


def is_matrix_free(operator: Operator, k: int) -> bool:
    """Whether supports of `k` columns are too large to gather and factorise."""
    if k > LARGEST_FACTOR:
        return True
    return not isinstance(operator, Dense) and k * max(operator.shape) > LARGEST_COLUMN_BLOCK


def expected_iterations(k: int, depth: int) -> int:
    """How many iterations a sample is likely to take."""
    return min(k + 1, depth, TYPICAL_ITERATIONS)


class Kernel(Protocol):
    """The steps of a solver, fused into one routine."""

    def gram_saving(self, m: int, n: int, k: int) -> float:
        """The multiply-adds that a Gram matrix saves it in one iteration of one sample."""

    def solve(self, plan: "Plan", batch: Batch, rule: StoppingRule, history: bool) -> Outcome:
        """Run the whole batch."""


@dataclass(frozen=True)
class Plan:
    """How one call runs.

    Attributes:
        kernel: the fused kernel that replaces the steps, if any.
        open: whether a user's code handles the iterates, so that autograd must record each.
        surrogate_pass: for an open call whose steps have parameters to train.
        sparse: whether the result holds `k` entries of each `x`, and not all `n`.
        may_pack: whether the CPU kernel may pack `A` for a large batch, which changes round-off.
        ridge, nonneg, temperature: as in `DTAMNet`.
    """

    operator: Operator
    k: int
    projection: Projection
    relaxation: Relaxation
    with_gram: bool
    chunk_size: int
    kernel: Kernel | None = None
    open: bool = False
    surrogate_pass: SurrogatePass | None = None
    sparse: bool = False
    may_pack: bool = True
    largest: Largest = supports.largest
    ridge: float = 0.0
    nonneg: bool = False
    temperature: float | None = None

    @classmethod
    def of(
        cls,
        operator: Operator,
        batch: Batch,
        k: int,
        width: int,
        *,
        depth: int = TYPICAL_ITERATIONS,
        gram: bool = True,
        reference: bool = False,
        rough: bool = False,
        kernel: Kernel | None = None,
    ) -> "Plan":
        """Plan for steps that handle at most `width` columns at once.

        `gram` allows a shared Gram matrix, and `rough` an inexact fit of a very large support while
        it grows. `reference` asks for qpth and `lstsq`.
        """
        m, n = operator.shape
        projection, relaxation = parts_for(operator, k, reference, rough)
        # The steps would otherwise form each support's own Gram matrix.
        saving = kernel.gram_saving(m, n, k) if kernel else _GRAM_COST * m * k * k
        with_gram = (
            gram
            and (projection.factorises or kernel is not None)
            and batch.mask is None
            and _gram_pays(
                operator, batch.y.dtype, len(batch) * saving * expected_iterations(k, depth)
            )
        )
        entries = 10 * (m + n)
        if projection.factorises:
            length = m if isinstance(operator, Dense) else max(m, n)
            entries += 2 * width * width + (0 if with_gram else 2 * width * length)
        if operator.batch_shape:
            entries += 4 * m * n
        return cls(
            operator, k, projection, relaxation, with_gram, chunk_size(batch.y, entries), kernel
        )

    def problems(self, batch: Batch) -> Iterator[tuple[Batch, Problem]]:
        """Each chunk of the batch, and its scaled problem."""
        if isinstance(self.operator, Dense):
            check_finite("A", self.operator.matrix)
        dictionary = None
        for _, chunk in self.chunks(batch):
            with torch.set_grad_enabled(self.open and torch.is_grad_enabled()):
                if dictionary is None or self.operator.batch_shape:
                    own = operator_for(self.operator, chunk)
                    dictionary = Dictionary.of(own, chunk.y, self.with_gram, self.open, self.ridge)
                problem = self.problem(dictionary, chunk)
            yield chunk, problem

    def problem(self, dictionary: Dictionary, chunk: Batch) -> Problem:
        """The scaled problem of one chunk."""
        parts = (self.k, self.projection, self.relaxation)
        problem: Problem
        if self.open:
            problem = replace(
                OpenProblem.of(dictionary, chunk, *parts), surrogate_pass=self.surrogate_pass
            )
        else:
            problem = Problem.of(dictionary, replace(chunk, y=chunk.y.detach()), *parts)
        return replace(problem, largest=self.largest, nonneg=self.nonneg)

    def chunks(self, batch: Batch) -> Iterator[tuple[slice, Batch]]:
        """Each chunk's place in the batch, and its samples."""
        if not len(batch):
            return
        size = math.ceil(len(batch) / math.ceil(len(batch) / self.chunk_size))
        for start in range(0, len(batch), size):
            rows = slice(start, start + size)
            yield rows, select_rows(batch, rows)


def chunk_size(y: torch.Tensor, entries: int) -> int:
    """How many samples like those of `y` fit a chunk, if each needs `entries` numbers."""
    budget = CPU_CHUNK_BYTES if y.device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    return max(budget // (entries * y.element_size()), 1)


def parts_for(
    operator: Operator, k: int, reference: bool = False, rough: bool = False
) -> tuple[Projection, Relaxation]:
    """The projection and the QP solver that suit supports of `k` columns."""
    if is_matrix_free(operator, k):
        # Inexact only for a k at which a stored matrix is too, so that the two give one result.
        projection = Rough() if rough and k > LARGEST_FACTOR else MatrixFree()
        return projection, relaxed_weights_matrix_free
    if reference:
        return Orthogonal(), partial(relaxed_weights, solve=solve_qp_with_qpth)
    return Cholesky(), relaxed_weights


def gram_pays_for_any_batch(operator: Operator, k: int, depth: int) -> bool:
    """Whether a graph that must serve every size of batch should form a shared Gram matrix."""
    saving = _TYPICAL_BATCH * depth * operator.shape[0] * k * k
    return _gram_pays(operator, operator.dtype, saving)


def _gram_pays(operator: Operator, dtype: torch.dtype, saving: float) -> bool:
    """Whether a shared Gram matrix fits, and costs less than the `saving` in multiply-adds."""
    m, n = operator.shape
    shared = isinstance(operator, Dense) and not operator.batch_shape
    fits = n * n * dtype.itemsize <= LARGEST_GRAM_BYTES
    return shared and fits and saving > _GRAM_COST * m * n * n


def operator_for(operator: Operator, chunk: Batch) -> Operator:
    """The operator of a chunk: the shared one, or the chunk's own matrices."""
    if chunk.matrix_index is None:
        return operator
    return Dense(operator.to_dense().reshape(-1, *operator.shape)[chunk.matrix_index])
