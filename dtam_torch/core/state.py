"""The state that passes from one iteration to the next."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class State:
    """An iterate of each of `B` samples. A layer sees it in the scale of its `Problem`.

    Change one with `dataclasses.replace(state, x=..., memory=...)`. The support and the residual
    follow from `x`, and are recomputed before the next layer reads them.

    Attributes:
        x: `(B, n)`.
        support: `(B, w)` column indices, with -1 in unused slots.
        residual: `(B, m)`, `y − Ax`.
        memory: `(B, n)`, the search direction `r`, which starts at zero. None where the solver
            keeps none, and in the states that `DTAMNet.unroll` yields.
        iteration: how many iterations led here.
        logits: `(B, n)`, the output of the previous layer's score, if it has one.
    """

    x: Tensor
    support: Tensor
    residual: Tensor
    memory: Tensor | None = None
    iteration: int = 0
    logits: Tensor | None = None

    # The other fields are private.
    # (B,), false where the iteration followed only old gradients in the memory, so that no
    # improvement does not mean convergence. None means true.
    searched: Tensor | None = field(default=None, repr=False)
    # (B,), max |Aᴴ(y − Ax)| at the start of the iteration.
    steepest: Tensor | None = field(default=None, repr=False)
    # (B, n), Aᴴ(y − Ax), where it has already been computed.
    gradient: Tensor | None = field(default=None, repr=False)
    # (B, w), the entries of x on the support, in the static form.
    values: Tensor | None = field(default=None, repr=False)
    # While the choice of columns is trained: the support as (B, n) ones and zeros that carry
    # surrogate gradients, and inside a layer the record of its choices.
    membership: Tensor | None = field(default=None, repr=False)
    surrogate: Any = field(default=None, repr=False)
