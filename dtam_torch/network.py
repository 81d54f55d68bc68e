"""DTAM's iterations, stacked."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from .core.batch import Batch
from .core.checks import check_finite, check_integer
from .core.internals import weights_of
from .core.precision import full_precision
from .core.problem import Problem
from .core.state import State
from .engine import repeats
from .engine.loop import Step
from .engine.plan import Plan, worth_storing
from .engine.solver import Solver, outside_the_graph
from .engine.static import StaticNet
from .engine.unrolling import unroll
from .kernel import dispatch
from .layer import DTAMLayer, are_closed, are_plain
from .means import GeneralizedMean
from .numerics.implicit import has_tangent
from .numerics.reference import require_qpth
from .operators import Operator, as_operator
from .steps.steering import Steering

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
        score: a module that ranks the columns for top-q in place of the memory, or a list with one
            for each layer. See `dtam_torch.scores`.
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
        score: nn.Module | Sequence[nn.Module | None] | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(A, k, tol=tol, min_change=min_change, early_stop=early_stop)
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, but is {backend!r}")
        if backend == "reference":
            require_qpth()
        self.backend = backend
        depth = check_integer("depth", depth, 1)
        scores: Any = score if isinstance(score, Sequence | nn.ModuleList) else [score] * depth
        if len(scores) != depth:
            raise ValueError(f"score lists {len(scores)} modules, but depth is {depth}")
        self.layers = nn.ModuleList(DTAMLayer(gamma, beta, mean, learnable, s) for s in scores)
        if mean is not None and mean.theta is not None and len(mean.theta) != self.k:
            raise ValueError(f"theta must have k = {self.k} weights, but has {len(mean.theta)}")

    def unroll(self, y: Any, *, mask: Any = None, x0: Any = None) -> Iterator[State]:
        """Yield the `State` after each layer, in your scale and with gradients.

        Its `x` is `(..., n)`, its `residual` `(..., m)` and its `support` `(..., w)`. Every layer
        runs on every sample, as with `early_stop=False`. The arguments are those of `solve`.
        """
        if torch.compiler.is_dynamo_compiling():  # It would trace into a generator at each step.
            return iter(outside_the_graph(lambda: list(self.unroll(y, mask=mask, x0=x0))))
        operator, batch = self._arguments(y, mask, x0, None)
        plan = self._layers_plan(operator, batch, every_iterate=True)
        return unroll(self.layers, self._start, plan, batch, self._trained())

    def static(self) -> StaticNet:
        """A frozen copy with fixed shapes, no branch on data and no host synchronisation.

        It is for GPUs, `torch.compile(fullgraph=True)`, `torch.export`, ONNX and `vmap`. Every
        layer runs on every sample, so give the network no more depth than it needs.
        """
        operator = as_operator(self.A)
        self._checked_k(self.k, operator)
        if not are_plain(self.layers):
            raise ValueError(
                "the static form cannot run a subclass of DTAMLayer, a hook on a layer or a module "
                "between layers; it does run a score and a mean of your own"
            )
        if not worth_storing(operator):
            raise ValueError(
                f"the static form stores A, and this operator of shape {operator.shape} is large; "
                "if its matrix fits in memory, build the network on A.to_dense()"
            )
        with torch.no_grad(), full_precision(operator._home_device()):
            matrix = operator.to_dense()
        check_finite("A", matrix)
        layers = cast(Iterable[DTAMLayer], self.layers)
        return StaticNet(matrix, self.k, layers, self._rule(), self.tol)

    def _steps(self) -> Iterable[Step]:
        return self.layers

    def _start(self, problem: Problem, x0: Tensor | None) -> State:
        start = super()._start(problem, x0)
        return replace(start, memory=torch.zeros_like(start.x))

    def _stores(self, operator: Operator) -> bool:
        if self.backend == "compiled":
            return math.prod(operator.shape) <= dispatch.LARGEST_STORED_ENTRIES
        return super()._stores(operator)

    def _signature(self, y: Any) -> Hashable | None:
        layout = repeats.layout(self.A, y) if isinstance(self.tol, float | None) else None
        layers = layout and dispatch.signature(self.backend, list(self.layers))
        return layers and (layout, layers, self.k, self.tol, self.min_change, self.early_stop)

    def _plan(self, operator: Operator, batch: Batch, every_iterate: bool) -> Plan:
        kernel = dispatch.choose(self.backend, list(self.layers), operator, batch, self.k)
        if kernel is None:
            return self._layers_plan(operator, batch, every_iterate)
        width, depth = self._width(operator), len(self.layers)
        return Plan.of(operator, batch, self.k, width, depth=depth, kernel=kernel)

    def _layers_plan(self, operator: Operator, batch: Batch, every_iterate: bool) -> Plan:
        closed, trained = are_closed(self.layers), bool(self._trained())
        plan = Plan.of(
            operator,
            batch,
            self.k,
            self._width(operator),
            depth=len(self.layers),
            gram=closed,
            reference=self.backend == "reference",
            rough=closed and self.early_stop and not (every_iterate or trained),
        )
        if self.backend in ("auto", "compiled"):
            plan = dispatch.with_compiled_steps(plan, batch, len(self.layers))
        steering = Steering() if trained else None
        return plan if closed else replace(plan, open=True, steering=steering)

    def _trained(self) -> list[Tensor]:
        learnable = (one for one in self.layers if isinstance(one, DTAMLayer) and one.learnable)
        if has_tangent(logit for one in learnable for logit in (one.gamma_logit, one.beta_logit)):
            raise ValueError(
                "the true derivative in β and γ is zero, and their surrogate exists only in "
                "reverse mode; use backward, torch.func.grad or jacrev"
            )
        if not torch.is_grad_enabled():
            return []
        return [weight for weight in weights_of(self.layers) if weight.requires_grad]
