"""The problem for an *open* network: one with custom layers, hooks or modules between layers."""

from dataclasses import dataclass, fields
from functools import partial

import torch
from torch import Tensor

from ..core import supports
from ..core.dictionary import Dictionary
from ..core.forking import cached_property
from ..core.internals import held
from ..core.problem import Problem
from ..core.state import State
from ..numerics.implicit import (
    fit_derivative,
    is_differentiated,
    is_learned,
    matrix_free_fit_derivative,
    with_penalty,
)
from .surrogate_pass import SurrogatePass


@dataclass(frozen=True)
class OpenProblem(Problem):
    """A problem that recomputes all of a state from its `x` and its memory.

    Its result need not be least squares on a support, so no single solve gives the gradients.
    The scaling and every projection are differentiable, and autograd chains them with user code.
    """

    surrogate_pass: SurrogatePass | None = None

    def detached(self) -> Problem:
        return self._constant

    def resume(self, state: State) -> State:
        """`state`, with the support and the residual that follow from its `x`.

        Where `x` has entries outside its support, the `k` largest become the support.
        """
        self._check(state)
        x = state.x.detach()
        kept = state.support.masked_fill(supports.gather(x, state.support) == 0, supports.EMPTY)
        outside = (x != 0).sum(-1) > supports.size(kept)
        if outside.any():
            width = max(self.k, kept.shape[-1])
            largest = supports.widen(self.largest(x, self.k)[1], width)
            kept = torch.where(outside[:, None], largest, supports.widen(kept, width))
        return State(
            state.x,
            supports.compact(kept),
            self.y - self.measure(state.x),
            torch.zeros_like(x) if state.memory is None else state.memory,
            state.iteration,
            state.logits,
            searched=state.searched,
            steepest=state.steepest,
            membership=state.membership,
        )

    def gradient(self, state: State) -> Tensor:
        return self.penalised(self.correlate(self.y - self.measure(state.x)), state.x)

    def project(self, support: Tensor, before: State | None = None) -> State:
        self._check_support(support)
        with torch.no_grad():
            near = None if before is None else before.x.detach()
            fitted = self.projection.fit(self._constant, support, near)
            fitted = self._constant.without_negatives(fitted)
        x, support = fitted.x.detach(), fitted.support
        residual = self.y - self.measure(x)
        if not is_differentiated(residual):
            return fitted
        values = supports.gather(x, support)
        if self.projection.factorises:
            atoms = self.atoms(support)
            if ridge := self.dictionary.ridge:
                atoms, residual = with_penalty(atoms, residual, values, ridge)
            step = fit_derivative(atoms, support != supports.EMPTY, residual)
        else:
            step = matrix_free_fit_derivative(
                self.penalised(self.correlate_on(support, residual), values),
                partial(self._constant.gram_times, support),
                partial(self.gram_times, support) if is_learned(self.dictionary.operator) else None,
            )
        x = x + supports.scatter(step, support, self.n)
        return State(x, support, self.y - self.measure(x))

    @cached_property
    def _constant(self) -> Problem:
        operator, norms = held(self.dictionary.operator, Tensor.detach), self.dictionary.norms
        values = {field.name: getattr(self, field.name) for field in fields(Problem)}
        values = {name: v.detach() if isinstance(v, Tensor) else v for name, v in values.items()}
        values["dictionary"] = Dictionary(operator, norms.detach(), ridge=self.dictionary.ridge)
        return Problem(**values)

    def _check(self, state: State) -> None:
        if not isinstance(state, State):
            raise TypeError(
                f"a layer or its hook must return a State, but gave a {type(state).__name__}; "
                "use dataclasses.replace(state, x=...)"
            )
        shape = (len(self.y), self.n)
        if state.x.shape != shape or state.x.dtype != self.y.dtype:
            raise ValueError(
                f"a state's x must be {self.y.dtype} of shape {shape}, but a layer or its hook "
                f"gave {state.x.dtype} of shape {tuple(state.x.shape)}"
            )
        if not state.x.isfinite().all():
            raise ValueError(
                f"a layer or its hook made x NaN or infinite in iteration {state.iteration}"
            )

    def _check_support(self, support: Tensor) -> None:
        shaped = support.dtype == torch.long and support.ndim == 2 and len(support) == len(self.y)
        if not shaped or ((support < supports.EMPTY) | (support >= self.n)).any():
            raise ValueError(
                f"a support must be int64 of shape ({len(self.y)}, w) and hold column indices "
                f"below {self.n}, or -1; this is {support.dtype} of shape {tuple(support.shape)}"
            )
