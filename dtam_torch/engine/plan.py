"""How a call is laid out in memory: stored or not, with a Gram matrix or not, in what chunks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..core.batch import Batch, select_rows
from ..operators import Dense, Operator

CPU_CHUNK_BYTES = 2**28
ACCELERATOR_CHUNK_BYTES = 2**30
# A matrix this small is cheaper to store than to apply through its operator.
SMALL_MATRIX_ENTRIES = 2**22
# Past these a support is not factorised: its size, and its size times an operator's length.
LARGEST_FACTOR = 4096
LARGEST_COLUMN_BLOCK = 2**21
LARGEST_GRAM_BYTES = 2**28
_TYPICAL_ITERATIONS = 20


def worth_storing(operator: Operator) -> bool:
    """Whether the operator's matrix is small, or about as large as what it already stores."""
    return math.prod(operator.shape) <= max(SMALL_MATRIX_ENTRIES, 2 * operator.stored_entries)


def is_matrix_free(operator: Operator, k: int) -> bool:
    """Whether supports of `k` columns are too large to gather and factorise."""
    if k > LARGEST_FACTOR:
        return True
    return not isinstance(operator, Dense) and k * max(operator.shape) > LARGEST_COLUMN_BLOCK


@dataclass(frozen=True)
class Plan:
    """The layout of one call through the layers."""

    matrix_free: bool
    with_gram: bool
    chunk_size: int

    @classmethod
    def of(cls, operator: Operator, batch: Batch, k: int, width: int, gram: bool = True) -> "Plan":
        """`width` is the most columns that a step handles at once; `gram` allows a shared one."""
        m, n = operator.shape
        item = batch.y.element_size()
        matrix_free = is_matrix_free(operator, k)
        shared = isinstance(operator, Dense) and not operator.batch_shape and batch.mask is None
        with_gram = (
            gram
            and shared
            and not matrix_free
            and n * n * item <= LARGEST_GRAM_BYTES
            and n * n <= len(batch) * k * k * _TYPICAL_ITERATIONS
        )
        entries = 10 * (m + n)
        if not matrix_free:
            length = m if isinstance(operator, Dense) else max(m, n)
            entries += 2 * width * width + (0 if with_gram else 2 * width * length)
        if operator.batch_shape:
            entries += 4 * m * n
        budget = CPU_CHUNK_BYTES if batch.y.device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
        return cls(matrix_free, with_gram, max(budget // (entries * item), 1))

    def chunks(self, batch: Batch) -> Iterator[tuple[slice, Batch]]:
        """Each chunk's place in the batch, and its samples."""
        size = math.ceil(len(batch) / math.ceil(len(batch) / self.chunk_size))
        for start in range(0, len(batch), size):
            rows = slice(start, start + size)
            yield rows, select_rows(batch, rows)


def operator_for(operator: Operator, chunk: Batch) -> Operator:
    """The operator of a chunk: the shared one, or the chunk's own matrices."""
    if chunk.matrix_index is None:
        return operator
    return Dense(operator.to_dense().reshape(-1, *operator.shape)[chunk.matrix_index])
