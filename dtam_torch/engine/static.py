"""A network as one graph: fixed shapes, no branch on data, and no value read on the host.

No sample leaves the batch; one that has stopped keeps its result. Pickles name this module.
"""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..core import supports
from ..core.batch import Batch, make_batch
from ..core.dictionary import Dictionary
from ..core.internals import are_constants, in_transform
from ..core.precision import without_autocast
from ..core.problem import Problem
from ..core.scaling import divide
from ..core.state import State
from ..layer import DTAMLayer
from ..operators import Dense
from ..recovery import Recovery, Status
from ..steps import static
from .loop import Step
from .outcome import Outcome
from .plan import gram_pays_for_any_batch, operator_for
from .stopping import RUNNING, Progress, StoppingRule

# The entry of a state dict that holds γ and β, `(depth, 2)`.
_SCHEDULE = "gamma_beta"


class StaticLayer(DTAMLayer):
    """A frozen layer that treats every sample alike. Its four steps run in `DTAMLayer.forward`."""

    def __init__(self, gamma: float, beta: float, *args: Any, **kwargs: Any) -> None:
        super().__init__(gamma, beta, *args, **kwargs)
        # `torch.compile` keeps a tuple constant. A lone float becomes a symbol in the next network.
        self._pair = gamma, beta

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_pair": (state["_gamma"], state["_beta"]), **state})

    @property
    def gamma(self) -> float:
        return self._pair[0]

    @property
    def beta(self) -> float:
        return self._pair[1]

    def compress(self, problem: Problem, state: State, memory: Tensor, proposed: Tensor) -> Tensor:
        return static.compress(cast(static.StaticProblem, problem), state, memory, proposed)

    def _checked(self, logits: Tensor, state: State) -> Tensor:
        return logits


class StaticNet(nn.Module):
    """What `DTAMNet.static` returns: a frozen copy of the network, as one graph."""

    A: Tensor

    def __init__(
        self,
        A: Tensor,
        k: int,
        layers: Iterable[DTAMLayer],
        rule: StoppingRule,
        tol: float | None,
    ) -> None:
        super().__init__()
        self.register_buffer("A", A.detach().clone())
        self.k, self._rule, self._tol = k, rule, tol
        with torch.no_grad():
            values = [(float(one.gamma), float(one.beta), one.mean, one.score) for one in layers]
        # One copy of them all, so that layers which share a score still do.
        self.layers = nn.ModuleList(
            StaticLayer(gamma, beta, mean, score=score)
            for gamma, beta, mean, score in copy.deepcopy(values)
        )
        self._with_gram = gram_pays_for_any_batch(Dense(self.A), k, len(self.layers))
        self._incoherent = static.is_incoherent(self.A)
        self.requires_grad_(False).eval()

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Recover `x`: `(..., m) -> (..., n)`. A bool `mask` is true where `y` was measured."""
        return self.solve(y, mask).x

    def solve(self, y: Tensor, mask: Tensor | None = None) -> Recovery:
        """Recover `x`, with each sample's residual, status and count of iterations."""
        _check(y, mask)
        if torch.onnx.is_in_onnx_export() and (y.is_complex() or self.A.is_complex()):
            raise ValueError("ONNX has no complex arithmetic; use torch.export for complex data")
        operator = Dense(self.A)
        batch = make_batch(operator, y, mask, None, self._tol)
        with without_autocast(y.device):
            with_gram = self._with_gram and mask is None
            dictionary = Dictionary.of(operator_for(operator, batch), batch.y, with_gram)
            outcome = self._run(dictionary, batch)
        return outcome.shaped(batch.shape)

    def _run(self, dictionary: Dictionary, batch: Batch) -> Outcome:
        fit, rule = static.Corrected(), self._rule
        with torch.no_grad():
            detached = replace(batch, y=batch.y.detach())
            problem = static.StaticProblem.of(
                dictionary, detached, self.k, fit, static.approximate_weights
            )
            problem = replace(problem, largest=static.largest, incoherent=self._incoherent)
            if problem.correlation is None:
                problem = replace(problem, correlation=problem.correlate(problem.y))
            end, target = _run_every_layer(self.layers, problem, batch.tol, rule)
        # Only this last fit sees the derivatives of y, in which it is linear.
        y, valid = batch.measured()
        live = replace(problem, y=divide(y, problem.y_norm[:, None]))
        state = fit.polish(live, end.best_support, end.best_values)
        norm = torch.linalg.vector_norm(state.residual.detach(), dim=-1)
        x = Progress(state.x, norm, target, end.failures, end.status).result(rule)
        status = end.status.masked_fill(end.status == RUNNING, Status.MAX_DEPTH)
        status = status.masked_fill(norm <= target, Status.CONVERGED)
        outcome = Outcome(problem.to_user_scale(x), norm * problem.y_norm, end.iterations, status)
        return outcome.invalidated(~valid)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # They are plain numbers, as γ decides the graph's shapes.
        super()._save_to_state_dict(state, prefix, keep_vars)
        values = [(layer.gamma, layer.beta) for layer in self.layers]
        state[prefix + _SCHEDULE] = torch.tensor(values, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        schedule, errors = state.pop(prefix + _SCHEDULE, None), args[-1]
        if schedule is None and prefix + "A" in state:
            warnings.warn(
                "this state dict is from a release that saved no β or γ with a static form, so "
                "the present ones stay; they must be those that it was made with",
                stacklevel=2,
            )
        elif schedule is not None and len(schedule) != len(self.layers):
            errors.append(f"the saved depth is {len(schedule)}, and this one is {len(self.layers)}")
        elif schedule is not None:
            for layer, pair in zip(self.layers, schedule.tolist(), strict=True):
                vars(layer)["_pair"] = tuple(pair)
        super()._load_from_state_dict(state, prefix, *args)
        self._incoherent = static.is_incoherent(self.A)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.A.shape[-2:])}, k={self.k}"


def _check(y: Any, mask: Any) -> None:
    """Refuse what would have to be read or copied on the host."""
    if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
        raise TypeError(
            f"the static form needs y as a floating-point or complex tensor, not {_kind(y)}"
        )
    if mask is not None and not (isinstance(mask, Tensor) and mask.dtype == torch.bool):
        raise TypeError(f"the static form needs mask as a tensor of bool, not {_kind(mask)}")


def _kind(value: Any) -> str:
    return str(value.dtype) if isinstance(value, Tensor) else type(value).__name__


class _Carry(NamedTuple):
    """What passes between layers: the iterate, the one to return, and each sample's record."""

    support: Tensor
    values: Tensor
    residual: Tensor
    memory: Tensor
    best_support: Tensor
    best_values: Tensor
    best_norm: Tensor
    failures: Tensor
    status: Tensor
    iterations: Tensor


def _run_every_layer(
    layers: Iterable[Step], problem: Problem, tol: Tensor, rule: StoppingRule
) -> tuple[_Carry, Tensor]:
    """What the last layer leaves, and the residual norm `(B,)` that counts as converged."""
    values = problem.y.new_zeros(problem.y.shape[0], problem.k)
    support = torch.full_like(values, supports.EMPTY, dtype=torch.long)
    state = static.unpacked(problem, support[:, :0], values[:, :0], problem.y)
    start = Progress.start(rule, problem, state, tol)
    iterate = (support[:, :0], values[:, :0], problem.y, state.x)
    record = (start.residual_norm, start.failures, start.status, torch.zeros_like(start.status))
    carry = _Carry(*iterate, support, values, *record)
    for layer in layers:
        repeats = carry.support.shape[-1] == problem.k and _shares_compiled_code(layer, rule)
        advance = _advance_as_a_region if repeats else _advance
        carry = _Carry(*advance(layer, problem, rule, start.target, *carry))
    return carry, start.target


def _advance(
    layer: Step, problem: Problem, rule: StoppingRule, target: Tensor, *tensors: Tensor
) -> tuple[Tensor, ...]:
    carry = _Carry(*tensors)
    gradient = None if carry.support.shape[-1] else problem.correlation
    old = static.unpacked(problem, carry.support, carry.values, carry.residual)
    new = layer(problem, replace(old, memory=carry.memory, gradient=gradient))
    progress = Progress(old.x, carry.best_norm, target, carry.failures, carry.status)
    progress, better = progress.assess(rule, problem, old, new)

    running, values = carry.status == RUNNING, cast(Tensor, new.values)
    taken = (running & better)[:, None]
    return (
        new.support,
        values,
        new.residual,
        cast(Tensor, new.memory),
        supports.widen(new.support, problem.k).where(taken, carry.best_support),
        pad(values, (0, problem.k - values.shape[-1])).where(taken, carry.best_values),
        progress.residual_norm.where(running, carry.best_norm),
        progress.failures.where(running, carry.failures),
        progress.status.where(running, carry.status),
        carry.iterations + running,
    )


# Once supports are full, equal layers are the same graph, which is then compiled only once.
_advance_as_a_region = torch.compiler.nested_compile_region(_advance)


def _shares_compiled_code(layer: Any, rule: StoppingRule) -> bool:
    """An exported file and `vmap` need a flat graph, and a region takes no symbolic float."""
    if not torch.compiler.is_dynamo_compiling() or torch.compiler.is_exporting():
        return False
    return not in_transform() and are_constants([rule.min_change, *vars(layer.mean).values()])
