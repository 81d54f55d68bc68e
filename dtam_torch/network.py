"""DTAM's iterations, stacked."""

import math
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import nn

from .core.batch import Batch
from .core.checks import check_integer
from .engine.loop import Step
from .engine.plan import LARGEST_FACTOR
from .engine.solver import Solver
from .kernel import dispatch
from .layer import DTAMLayer
from .means import GeneralizedMean
from .numerics.reference import require_qpth
from .operators import Operator
from .recovery import Outcome

BACKENDS = ("auto", "compiled", "torch", "reference")


class DTAMNet(Solver):
    """Find a `k`-sparse `x` that minimises `‖y − Ax‖₂`, by dynamic thresholding with memory.

    >>> import torch
    >>> DTAMNet(torch.diag(torch.tensor([2.0, 3.0])), k=1)(torch.tensor([2.0, 0.0]))
    tensor([1., 0.])

    Args:
        A: an `(m, n)` matrix, one matrix per sample `(..., m, n)`, or an operator. Its columns
            need not have unit norm. An `nn.Parameter` is trained with the network.
        k: the most nonzeros that `x` may have.
        depth: the most iterations; the length of `layers`.
        gamma: in (0, 1]. The larger it is, the more columns an iteration proposes.
        beta: in [0, 1). The share of the previous search direction that is kept.
        mean: the generalized mean of the top-q rule, from `dtam_torch.means`.
        tol: stop a sample once `‖y − Ax‖₂ ≤ tol`: the norm, not its square, and absolute.
        min_change: stop a sample once an iteration moves `x` by no more than this share of `‖x‖₂`.
        early_stop: if false, run exactly `depth` iterations and return the last iterate.
            Otherwise each sample stops once it is solved or has settled, with its best iterate.
        learnable: whether each layer trains its own `gamma` and `beta`.
        backend: "auto", "compiled", "torch" or "reference".
    """

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        depth: int = 50,
        gamma: float = 0.1,
        beta: float = 0.4,
        mean: GeneralizedMean | None = None,
        tol: float | None = None,
        min_change: float | None = None,
        early_stop: bool = True,
        learnable: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(A, k, tol=tol, min_change=min_change, early_stop=early_stop)
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, but is {backend!r}")
        if backend == "reference":
            require_qpth()
        self.backend = backend
        depth = check_integer("depth", depth, 1)
        self.layers = nn.ModuleList(DTAMLayer(gamma, beta, mean, learnable) for _ in range(depth))
        if mean is not None and mean.theta is not None and len(mean.theta) != self.k:
            raise ValueError(f"theta must have k = {self.k} weights, but has {len(mean.theta)}")

    def _steps(self) -> Iterable[Step]:
        return self.layers

    def _fits_roughly(self, history: bool) -> bool:
        # Only where a stored matrix is not factorised either, so that operator and matrix agree.
        every_iterate_counts = history or not self.early_stop or torch.is_grad_enabled()
        return self.k > LARGEST_FACTOR and not every_iterate_counts

    def _stores(self, operator: Operator) -> bool:
        if self.backend == "compiled":
            return math.prod(operator.shape) <= dispatch.LARGEST_STORED_ENTRIES
        return super()._stores(operator)

    def _find(self, operator: Operator, batch: Batch, history: bool) -> Outcome:
        if self.backend in ("auto", "compiled") and len(batch):
            layers = cast(list[DTAMLayer], list(self.layers))
            obstacle = dispatch.obstacle(layers, operator, batch)
            if obstacle and self.backend == "compiled":
                raise ValueError(
                    f'backend="compiled" cannot serve this call: {obstacle}. Use backend="auto".'
                )
            if not obstacle and (
                self.backend == "compiled" or dispatch.kernel_pays(operator, batch, self.k)
            ):
                return dispatch.run_kernel(layers, operator, batch, self.k, self._rule(), history)
        return super()._find(operator, batch, history)

    def _steps_need_gradients(self) -> bool:
        return any(parameter.requires_grad for parameter in self.layers.parameters())
