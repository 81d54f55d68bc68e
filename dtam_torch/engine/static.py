"""The static form: a network as one graph, with fixed shapes and no Python branch on data.

Pickles refer to this module by name.
"""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, cast, overload

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..core import supports
from ..core.batch import Batch, make_batch
from ..core.checks import warn_of_other_settings
from ..core.dictionary import Dictionary
from ..core.internals import notes_of
from ..core.loops import with_constant_floats
from ..core.precision import without_autocast
from ..core.problem import Problem, Projection
from ..core.quiet import is_quiet
from ..core.scaling import divide, plain_norm
from ..core.state import State
from ..layer import DTAMLayer
from ..operators import Dense, Operator
from ..recovery import Recovery, SparseRecovery, Status
from ..steps import ranking, static, static_fit
from ..steps.compression import relaxed_weights
from ..steps.memory import remember, with_stopping_signals
from ..steps.static_problem import Grouped, StaticProblem
from ..steps.top_q import share_for, top_q
from .groups import Groups
from .outcome import Entries, Outcome
from .plan import gram_pays_for_any_batch
from .static_loop import run_layers
from .stopping import Convergence, StoppingRule, final_status

# The entries of a state dict that hold γ and β, `(depth, 2)`, and the two options, if one is set.
_SCHEDULE = "gamma_beta"
_OPTIONS = "ridge_nonneg"
# An eager call takes enough matrices of a stack at once that `x` has about this many entries.
_PART_ENTRIES = 2**20


class StaticLayer(DTAMLayer):
    """A frozen layer that runs the same operations on every sample, with `problem.setting`."""

    def __init__(self, gamma: float, beta: float, *args: Any, **kwargs: Any) -> None:
        super().__init__(gamma, beta, *args, **kwargs)
        # `torch.compile` treats a tuple as a constant, but makes a float symbolic once it changes.
        self._pair = gamma, beta

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_pair": (state["_gamma"], state["_beta"]), **state})

    @property
    def gamma(self) -> float:
        return self._pair[0]

    @property
    def beta(self) -> float:
        return self._pair[1]

    def forward(self, problem: Problem, state: State) -> State:
        # `DTAMLayer.forward` has `no_grad` blocks, which `torch.export` cannot put in a loop.
        problem = cast(StaticProblem, problem)
        gradient = problem.gradient(state)
        memory = remember(cast(Tensor, state.memory), gradient, problem.setting.beta)
        logits = None
        if self.score is not None:
            logits = ranking.logits_of(self.score, state, memory, gradient)
        strength = ranking.strength(problem, state.x, memory, logits)
        proposed = static.propose(problem, strength, with_constant_floats(self.mean))
        state = replace(state, gradient=gradient)
        support = static.compress(problem, state, memory, proposed)
        after = replace(static_fit.refit(problem, support, state), memory=memory, logits=logits)
        return with_stopping_signals(problem, after, gradient, proposed)


class StaticNet(nn.Module):
    """What `DTAMNet.static` returns: a frozen copy of the network, as one graph."""

    A: Tensor
    # `ridge` and `nonneg`, with the defaults for pickles that lack them.
    _options = 0.0, False

    def __init__(
        self,
        A: Tensor,
        k: int,
        layers: Iterable[DTAMLayer],
        rule: StoppingRule,
        tol: float | None,
        ridge: float = 0.0,
        nonneg: bool = False,
    ) -> None:
        super().__init__()
        self.register_buffer("A", A.detach().clone())
        self.k, self._rule, self._tol, self._options = k, rule, tol, (ridge, nonneg)
        with torch.no_grad():
            values = [(float(one.gamma), float(one.beta), one.mean, one.score) for one in layers]
        # Layers form a loop only if they share their score and mean, so keep them shared.
        gammas, betas, means, scores = zip(*copy.deepcopy(values), strict=True)
        self.layers = nn.ModuleList(
            StaticLayer(gamma, beta, means[means.index(mean)], score=score)
            for gamma, beta, mean, score in zip(gammas, betas, means, scores, strict=True)
        )
        one_matrix = Dense(self.A.new_empty(self.A.shape[-2:], device="meta"))
        self._with_gram = gram_pays_for_any_batch(one_matrix, k, len(self.layers))
        self._incoherent = static.is_incoherent(self.A)
        self.requires_grad_(False).eval()
        if not (self.A.is_meta or is_quiet()):
            self._warn_if_too_shallow()

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Recover `x`: `(..., m) -> (..., n)`. A bool `mask` is true where `y` was measured."""
        return self.solve(y, mask).x

    @overload
    def solve(
        self, y: Tensor, mask: Tensor | None = None, *, sparse: Literal[False] = False
    ) -> Recovery: ...

    @overload
    def solve(
        self, y: Tensor, mask: Tensor | None = None, *, sparse: Literal[True]
    ) -> SparseRecovery: ...

    def solve(
        self, y: Tensor, mask: Tensor | None = None, *, sparse: bool = False
    ) -> Recovery | SparseRecovery:
        """Recover `x`, with each sample's residual, status and count of iterations.

        With `sparse`, the result holds `k` indices and values of each `x`.
        """
        self._check(y, mask)
        operator, n = Dense(self.A), self.A.shape[-1]
        batch = make_batch(operator, y, mask, None, self._tol)
        groups = _in_parts(operator, batch)
        with without_autocast(y.device):
            parts = [self._run(*part) for part in groups.parts]
        support, values, norm, iterations, status = map(groups.join, zip(*parts, strict=True))
        invalid = status == int(Status.INVALID_INPUT)
        if sparse:
            entries = _in_distinct_columns(support, values)
            outcome = Outcome(entries.values, norm, iterations, status, entries=entries)
            return outcome.invalidated(invalid).shaped_sparse(batch.shape, n)
        outcome = Outcome(supports.scatter(values, support, n), norm, iterations, status)
        return outcome.invalidated(invalid).shaped(batch.shape)

    def _run(self, operator: Operator, batch: Batch) -> tuple[Tensor, ...]:
        """The supports, values, residual norms, iterations and statuses of one part."""
        problem = self._problem(operator, replace(batch, y=batch.y.detach()))
        rule = with_constant_floats(self._rule)
        end, target = run_layers(list(self.layers), problem, batch.tol, rule, self._incoherent)
        # Only this last fit sees the derivatives of y, in which it is linear.
        y, valid = batch.measured()
        y = divide(y, problem.y_norm[:, None])
        state = static_fit.polish(problem, end.best_support, end.best_values, y)
        progress = Convergence(state.x, problem.objective(state), target, end.failures, end.status)
        column_norms = supports.gather(problem.column_norms, state.support)
        values = divide(progress.result(rule) * problem.y_norm[:, None], column_norms)
        norm = plain_norm(state.residual)
        status = final_status(end.status, norm, target).masked_fill(~valid, Status.INVALID_INPUT)
        return state.support, values, norm * problem.y_norm, end.iterations, status

    def _problem(self, operator: Operator, batch: Batch) -> StaticProblem:
        ridge, nonneg = self._options
        with_gram = self._with_gram and batch.mask is None and not operator.batch_shape
        dictionary = Dictionary.of(operator, batch.y, with_gram, ridge=ridge)
        if operator.batch_shape:
            size = batch.y.shape[0] // operator.batch_shape[0]
            norms = dictionary.norms[:, None].expand(-1, size, -1).flatten(0, 1)
            grouped = Grouped(dictionary.operator.to_dense()[:, None])
            dictionary = replace(dictionary, operator=grouped, norms=norms)
        # The static steps call neither the projection nor the relaxation.
        problem = StaticProblem.of(dictionary, batch, self.k, Projection(), relaxed_weights)
        if problem.correlation is None:
            problem = replace(problem, correlation=problem.correlate(problem.y))
        scored = any(layer.score is not None for layer in self.layers)
        return replace(
            problem,
            reads_x=scored or self._rule.min_change is not None,
            early_stop=self._rule.early_stop,
            nonneg=nonneg,
            onnx=torch.onnx.is_in_onnx_export(),
            fused=torch.compiler.is_dynamo_compiling(),
        )

    def _check(self, y: Any, mask: Any) -> None:
        """Reject inputs that a graph cannot take, or that would need work on the host."""
        refuse_jit_trace()
        if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
            raise TypeError(
                f"the static form needs y as a floating-point or complex tensor, not {_kind(y)}"
            )
        if mask is not None and not (isinstance(mask, Tensor) and mask.dtype == torch.bool):
            raise TypeError(f"the static form needs mask as a tensor of bool, not {_kind(mask)}")
        if y.is_complex() or self.A.is_complex():
            if torch.onnx.is_in_onnx_export():
                raise ValueError("ONNX has no complex arithmetic; use torch.export instead")
            if self._options[1]:
                raise ValueError("nonneg=True needs real data, but A or y is complex")

    def _warn_if_too_shallow(self) -> None:
        # The `k` largest entries of a search direction typically decay like this.
        direction = torch.arange(1, self.k + 1, device=self.A.device)[None] ** -0.25
        filled = 0
        for layer in cast(Iterable[StaticLayer], self.layers):
            share = share_for(layer.gamma, self._options[1])
            filled += int(supports.size(top_q(direction, self.k, share, layer.mean)))
        if filled < self.k:
            warnings.warn(
                f"with depth={len(self.layers)} and this gamma, the layers add only about {filled} "
                f"of the k={self.k} columns, so a signal with more nonzeros is not recovered; "
                "raise gamma or depth",
                stacklevel=4,
            )

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # They are plain numbers, as they decide the graph's shapes and steps.
        super()._save_to_state_dict(state, prefix, keep_vars)
        values = [(layer.gamma, layer.beta) for layer in self.layers]
        state[prefix + _SCHEDULE] = torch.tensor(values, dtype=torch.float64, device="cpu")
        notes_of(state, prefix)["k"] = self.k
        if any(self._options):
            state[prefix + _OPTIONS] = state[prefix + _SCHEDULE].new_tensor(self._options)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        warn_of_other_settings({"k": self.k}, saved=args[0])
        schedule, errors = state.pop(prefix + _SCHEDULE, None), args[-1]
        options = state.pop(prefix + _OPTIONS, None)
        if schedule is None and prefix + "A" in state:
            warnings.warn(
                "this state dict is from a release that saved no β or γ with a static form; "
                "build the network with the beta= and gamma= that it was made with",
                stacklevel=2,
            )
        elif schedule is not None and len(schedule) != len(self.layers):
            errors.append(f"the saved depth is {len(schedule)}, and this one is {len(self.layers)}")
        elif schedule is not None:
            for layer, pair in zip(self.layers, schedule.tolist(), strict=True):
                vars(layer)["_pair"] = tuple(pair)
            ridge, nonneg = (0.0, False) if options is None else options.tolist()
            self._options = ridge, bool(nonneg)
        super()._load_from_state_dict(state, prefix, *args)
        self._incoherent = static.is_incoherent(self.A)

    def extra_repr(self) -> str:
        options = ", ridge={}, nonneg={}".format(*self._options) if any(self._options) else ""
        return f"shape={tuple(self.A.shape[-2:])}, k={self.k}{options}"


def refuse_jit_trace() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot capture the static form; use torch.export.export, or "
            "torch.onnx.export with dynamo=True"
        )


def _kind(value: Any) -> str:
    return str(value.dtype) if isinstance(value, Tensor) else type(value).__name__


def _in_parts(operator: Dense, batch: Batch) -> Groups:
    """Parts with one matrix, or with a stack `(G, m, n)` and its samples sorted by matrix."""
    if not operator.batch_shape:
        return Groups([(operator, batch)])
    if not (count := math.prod(operator.batch_shape)):  # The batch is empty too.
        return Groups([(Dense(operator.matrix.new_zeros(operator.shape)), batch)])
    if not torch.compiler.is_compiling():
        count = math.ceil(_PART_ENTRIES / max(len(batch) // count * operator.shape[1], 1))
    return Groups.split(operator, batch, count)


def _in_distinct_columns(support: Tensor, values: Tensor) -> Entries:
    """The entries, with a column outside the support in each unused slot."""
    k = support.shape[-1]
    places = torch.arange(2 * k, device=support.device)
    spare = places[:k].where((support[:, :, None] != places[:k]).all(1), supports.EMPTY)
    pool = torch.cat([support, spare], dim=-1)
    first = places.where(pool != supports.EMPTY, 2 * k).topk(k, largest=False).indices
    return Entries(pool.gather(-1, first), pad(values, (0, k)).gather(-1, first))
