"""DTAM's iterations, stacked."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from .core.batch import Batch
from .core.checks import check_finite, check_integer, check_real
from .core.internals import refresh_weights, weights_of
from .core.precision import full_precision
from .core.state import State
from .engine import repeats
from .engine.groups import Groups
from .engine.loop import Step
from .engine.outcome import Outcome
from .engine.plan import Plan, worth_storing
from .engine.solver import Solver, outside_the_graph
from .engine.static import StaticNet
from .engine.unrolling import unroll
from .kernel import custom_operator, dispatch
from .layer import DTAMLayer, are_closed, are_plain
from .means import GeneralizedMean
from .numerics.implicit import has_tangent
from .numerics.reference import require_qpth
from .operators import Operator
from .steps.surrogate_pass import SurrogatePass

BACKENDS = ("auto", "compiled", "triton", "torch", "reference")
# Beyond this, a unit column is so small relative to its penalty that float32 may underflow.
_LARGEST_RIDGE = 1e12


class DTAMNet(Solver):
    """Find a `k`-sparse `x` that minimises `‖y − Ax‖₂`, by dynamic thresholding with memory.

    >>> import torch
    >>> DTAMNet(torch.diag(torch.tensor([2.0, 3.0])), k=1)(torch.tensor([2.0, 0.0]))
    tensor([1., 0.])

    Args:
        A: an `(m, n)` matrix, one matrix per sample `(..., m, n)`, or an operator. Its columns
            need not have unit norm. An `nn.Parameter` is trained with the network.
        k: the maximum number of nonzeros in `x`.
        depth: the maximum number of iterations; the length of `layers`.
        gamma: in (0, 1]. The larger it is, the more columns an iteration proposes.
        beta: in [0, 1). The memory is `r ← βr + Aᴴ(y − Ax)`.
        mean: the generalized mean of the top-q rule, from `dtam_torch.means`.
        tol: stop a sample once `‖y − Ax‖₂ ≤ tol`: the norm, not its square, and absolute.
        min_change: stop a sample once an iteration moves `x` by at most this fraction of `‖x‖₂`.
        early_stop: if false, run exactly `depth` iterations and return the last iterate.
            Otherwise each sample stops once it is solved or has settled, with its best iterate.
        learnable: whether each layer trains its own `gamma` and `beta`.
        score: a module that ranks the columns for top-q in place of the memory, or a list with one
            for each layer. See `dtam_torch.scores`.
        backend: "auto", "compiled", "triton", "torch" or "reference".
        nonneg: whether `x` may have no negative entry. It needs real data.
        ridge: adds `ridge · Σ ‖aⱼ‖² |xⱼ|²` to the `‖y − Ax‖₂²` that is minimised.
        temperature: if given, the gradients in `A` and `y` account for changes of the support.
            The result stays the same.
    """

    # Networks that were pickled before these settings existed read them here.
    nonneg = False
    ridge = 0.0
    temperature: float | None = None
    _noted = ("k", "nonneg", "ridge")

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
        nonneg: bool = False,
        ridge: float = 0.0,
        temperature: float | None = None,
    ) -> None:
        super().__init__(A, k, tol=tol, min_change=min_change, early_stop=early_stop)
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, but is {backend!r}")
        if backend == "reference":
            require_qpth()
        self.backend = backend
        if nonneg not in (True, False):
            raise ValueError(f"nonneg must be True or False, but is {nonneg!r}")
        self.nonneg = bool(nonneg)
        self._check_real_data("A", self._operator().dtype)
        self.ridge = check_real("ridge", ridge, 0, _LARGEST_RIDGE)
        if temperature is not None:
            self.temperature = check_real("temperature", temperature, 0, ends="()")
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
            states = partial(self.unroll, y, mask=mask, x0=x0)
            return iter(outside_the_graph(lambda: list(states()), why="it yields every iterate"))
        refresh_weights(self)
        operator, batch = self._arguments(y, mask, x0, None)
        groups = Groups.of(operator, batch)
        plans = [self._layers_plan(*part, every_iterate=True) for part in groups.parts]
        return unroll(self.layers, self._start, plans, groups, batch, self._trained())

    def static(self) -> StaticNet:
        """A frozen copy with fixed shapes, which compiles and exports as one graph.

        It is for `torch.export`, ONNX and `vmap`, and what it exports runs without this package.
        An eager call runs every layer on every sample, so give the network no more depth than it
        needs.
        """
        refresh_weights(self)
        operator = self._operator()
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
        return StaticNet(matrix, self.k, layers, self._rule(), self.tol, self.ridge, self.nonneg)

    def _arguments(self, y: Any, mask: Any, x0: Any, tol: Any) -> tuple[Operator, Batch]:
        operator, batch = super()._arguments(y, mask, x0, tol)
        self._check_real_data("A or y", batch.y.dtype)
        if self.nonneg and batch.x0 is not None:
            batch = replace(batch, x0=batch.x0.real.clamp(min=0))
        return operator, batch

    def _check_real_data(self, name: str, dtype: torch.dtype) -> None:
        if self.nonneg and dtype.is_complex:
            raise ValueError(f"nonneg=True needs real data, but {name} is {dtype}")

    def _obstacle_to_graph(self, arguments: tuple[Any, ...], history: bool) -> str | None:
        return custom_operator.obstacle(self, arguments, history)

    def _as_operator(
        self, arguments: tuple[Any, ...], sparse: bool
    ) -> tuple[Outcome, tuple[int, ...]]:
        return custom_operator.call(self, arguments, sparse)

    def _steps(self) -> Iterable[Step]:
        return self.layers

    def _stores(self, operator: Operator) -> bool:
        if self.backend in ("compiled", "triton"):
            return math.prod(operator.shape) <= dispatch.LARGEST_STORED_ENTRIES
        return super()._stores(operator)

    def _signature(self, y: Any) -> Hashable | None:
        layout = repeats.layout(self.A, y) if isinstance(self.tol, float | None) else None
        layers = layout and dispatch.signature(self.backend, list(self.layers))
        stopping = (self.tol, self.min_change, self.early_stop)
        return layers and (layout, layers, self.k, stopping, self.nonneg, self.ridge)

    def _plan(self, operator: Operator, batch: Batch, every_iterate: bool) -> Plan:
        layers = list(self.layers)
        kernel = dispatch.choose(self.backend, layers, operator, batch, self.k, self.nonneg)
        if kernel is None:
            return self._layers_plan(operator, batch, every_iterate)
        width, depth = self._width(operator), len(self.layers)
        plan = Plan.of(operator, batch, self.k, width, depth=depth, kernel=kernel)
        return self._with_options(plan)

    def _with_options(self, plan: Plan) -> Plan:
        return replace(plan, ridge=self.ridge, nonneg=self.nonneg, temperature=self.temperature)

    def _layers_plan(self, operator: Operator, batch: Batch, every_iterate: bool) -> Plan:
        closed, trained = are_closed(self.layers), bool(self._trained())
        exact = every_iterate or trained or self.ridge or self.nonneg
        plan = Plan.of(
            operator,
            batch,
            self.k,
            self._width(operator),
            depth=len(self.layers),
            gram=closed,
            reference=self.backend == "reference",
            rough=closed and self.early_stop and not exact,
        )
        plan = self._with_options(plan)
        if self.backend in ("auto", "compiled"):
            plan = dispatch.with_compiled_steps(plan, batch, len(self.layers))
        surrogate_pass = SurrogatePass() if trained else None
        return plan if closed else replace(plan, open=True, surrogate_pass=surrogate_pass)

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


custom_operator.register(DTAMNet)
