"""A network as one graph: fixed shapes, no branch on data, and no value read on the host."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..core.batch import Batch, make_batch
from ..core.dictionary import Dictionary
from ..core.precision import without_autocast
from ..core.problem import Problem
from ..core.scaling import divide
from ..core.state import State
from ..layer import DTAMLayer
from ..operators import Dense
from ..recovery import Recovery, Status
from ..steps import static
from .outcome import Outcome
from .plan import gram_pays_for_any_batch, operator_for
from .static_loop import run_every_layer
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
            end, target = run_every_layer(self.layers, problem, batch.tol, rule)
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
