"""What one iteration hands to the next."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class State:
    """The iterates of the samples that are still running, in the scale of their `Problem`.

    Attributes:
        x: `(B, n)`.
        support: `(B, w)` column indices, with -1 in unused slots.
        residual: `(B, m)`, `y − Ax`.
        memory: `(B, n)`, the search direction `r`; None before the first iteration.
        searched: `(B,)`, false where the iteration only followed stale memory, so that its
            failure to improve says nothing about convergence. None means true.
        membership: `(B, n)`, the support as ones and zeros that carry surrogate gradients;
            None unless β or γ is being trained.
        gradient: `(B, n)`, `Aᴴ(y − Ax)`, where the projection has already computed it.
        inverse: `(B, w, w)`, the inverse Gram matrix of the columns `inverted (B, w)`, kept while
            supports only grow.
    """

    x: Tensor
    support: Tensor
    residual: Tensor
    memory: Tensor | None = None
    searched: Tensor | None = None
    membership: Tensor | None = None
    gradient: Tensor | None = None
    inverse: Tensor | None = None
    inverted: Tensor | None = None
