"""What DTAMNet and the baselines have in common: arguments, chunks, gradients and the result."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any, Literal, overload

import torch
from torch import Tensor

from ..core.batch import Batch, make_batch
from ..core.checks import (
    check_complex_support,
    check_finite,
    check_integer,
    check_real,
    warn_of_other_settings,
)
from ..core.internals import break_graph, is_fake, notes_of, refresh_weights
from ..core.precision import full_precision
from ..core.problem import Problem
from ..core.state import State
from ..operators import Dense, Operator, as_operator
from ..operators.borrowing import Borrower
from ..recovery import Recovery, SparseRecovery
from . import repeats
from .gradients import recording, with_gradients
from .groups import Groups
from .loop import Step, initial_state, solve_in_chunks
from .outcome import Outcome
from .plan import Plan, worth_storing
from .stopping import StoppingRule

_NO_GRAPH = (
    "this call fits no single graph: {}. A plain DTAMNet does, as one operator; for ONNX, a score "
    "or a Denoiser, compile or export net.static()"
)


def outside_the_graph(function: Callable[..., Any], *arguments: Any, why: str) -> Any:
    """Call `function` uncompiled, from code that `torch.compile` is tracing."""
    break_graph(_NO_GRAPH.format(why))
    return torch.compiler.disable(function)(*arguments)


class Solver(Borrower):
    """A sparse solver whose output is least squares on a support. Subclasses add `_steps`."""

    A: Any
    backend = "auto"
    _patience = 4
    _borrowed = ("A",)  # For solvers that were pickled without it.
    # The settings that a state dict records, as they change what its weights mean.
    _noted: tuple[str, ...] = ("k",)

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        tol: float | None = None,
        min_change: float | None = None,
        early_stop: bool = True,
    ) -> None:
        super().__init__()
        operator = as_operator(A)
        self.k = self._checked_k(k, operator)
        self.tol = None if tol is None else check_real("tol", tol, 0)
        self.min_change = None if min_change is None else check_real("min_change", min_change, 0)
        self.early_stop = early_stop
        self._check_stopping(tol)
        if isinstance(operator, Dense):
            check_finite("A", operator.matrix)
        if operator is A or not isinstance(operator, Dense):
            self.A = operator
        else:
            self._borrow("A", operator.matrix)

    def forward(self, y: Any, *, mask: Any = None, x0: Any = None, tol: Any = None) -> Tensor:
        """Recover `x`: `(..., m) -> (..., n)`. The arguments are those of `solve`."""
        outcome, shape = self._run(y, mask, x0, tol, history=False)
        return outcome.x.view(*shape, outcome.x.shape[-1])

    @overload
    def solve(
        self,
        y: Any,
        *,
        mask: Any = None,
        x0: Any = None,
        tol: Any = None,
        history: bool = False,
        sparse: Literal[False] = False,
    ) -> Recovery: ...

    @overload
    def solve(
        self, y: Any, *, mask: Any = None, x0: Any = None, tol: Any = None, sparse: Literal[True]
    ) -> SparseRecovery: ...

    def solve(
        self,
        y: Any,
        *,
        mask: Any = None,
        x0: Any = None,
        tol: Any = None,
        history: bool = False,
        sparse: bool = False,
    ) -> Recovery | SparseRecovery:
        """Recover `x`, and report on each sample.

        Args:
            y: `(..., m)`.
            mask: broadcasts to `y`; true where a measurement exists. The rest of `y` is ignored.
            x0: `(..., n)`, a warm start. The solver begins with least squares on its `k`
                strongest columns.
            tol: replaces the solver's `tol`; a number, or one per sample, `(...)`.
            history: whether to keep every iterate.
            sparse: whether to return indices and values, as a `SparseRecovery`. The batch's dense
                `x` is then never formed.
        """
        if sparse and history:
            raise ValueError("a history holds every dense iterate, so it needs sparse=False")
        refresh_weights(self)
        outcome, shape = self._run(y, mask, x0, tol, history, bool(sparse))
        return outcome.shaped_sparse(shape, self.A.shape[-1]) if sparse else outcome.shaped(shape)

    def _steps(self) -> Iterable[Step]:
        """The iterations, in order."""
        raise NotImplementedError

    def _start(self, problem: Problem, x0: Tensor | None) -> State:
        """The state before the first iteration."""
        return initial_state(problem, x0)

    def _width(self, operator: Operator) -> int:
        """The most columns that a step handles at once, which sets the size of the chunks."""
        return min(2 * self.k, operator.shape[1])

    def _most_nonzeros(self, operator: Operator) -> int:
        """How many entries a sparse result holds."""
        return self.k

    def _stores(self, operator: Operator) -> bool:
        """Whether to turn the operator into its matrix."""
        return bool(operator.batch_shape) or (self.backend == "auto" and worth_storing(operator))

    def _plan(self, operator: Operator, batch: Batch, every_iterate: bool) -> Plan:
        """How to run this call. `every_iterate` says that the user will see them all."""
        return Plan.of(operator, batch, self.k, self._width(operator))

    def _signature(self, y: Any) -> Hashable | None:
        """The key in `repeats` of a call with only `y`, or None if it cannot be cached."""
        return None

    def _obstacle_to_graph(self, arguments: tuple[Any, ...], history: bool) -> str | None:
        """Why a call with `y`, `mask`, `x0` and `tol` cannot be one node of a graph, if so."""
        return "its iterations depend on the data"

    def _as_operator(
        self, arguments: tuple[Any, ...], sparse: bool
    ) -> tuple[Outcome, tuple[int, ...]]:
        """`_run` as one node of a graph."""
        raise NotImplementedError

    def _trained(self) -> list[Tensor]:
        """The parameters of the steps themselves that need gradients."""
        return []

    def _operator(self) -> Operator:
        """The current `A`, as an operator."""
        self._refresh_views()
        # The solvers read an operator's tensors, and need not call it.
        for part in self.A.modules() if isinstance(self.A, Operator) else ():
            refresh_weights(part)
        operator = as_operator(self.A)
        self._checked_k(self.k, operator)
        return operator

    def _arguments(self, y: Any, mask: Any, x0: Any, tol: Any) -> tuple[Operator, Batch]:
        """The operator and the samples of a call, checked."""
        operator = self._operator()
        tol = self.tol if tol is None else tol
        self._check_stopping(tol)
        batch = make_batch(operator, y, mask, x0, tol)
        check_complex_support(batch.y)
        if not isinstance(operator, Dense) and self._stores(operator):
            with full_precision(batch.y.device):
                operator = Dense(operator.to_dense(batch.y.dtype, batch.y.device))
        return operator, batch

    def _run(
        self, y: Any, mask: Any, x0: Any, tol: Any, history: bool, sparse: bool = False
    ) -> tuple[Outcome, tuple[int, ...]]:
        # Unlike `is_compiling`, this is false while some other thread compiles.
        compiling = torch.compiler.is_dynamo_compiling()
        if compiling or is_fake(y) or torch.jit.is_tracing():
            why = self._obstacle_to_graph((y, mask, x0, tol), history)
            if why is None:
                return self._as_operator((y, mask, x0, tol), sparse)
            if compiling:
                return outside_the_graph(self._run, y, mask, x0, tol, history, sparse, why=why)
            raise RuntimeError(_NO_GRAPH.format(why))
        if self._views:
            self._refresh_views()
        plain = mask is None and x0 is None and tol is None and not history
        key = self._signature(y) if plain else None
        if key and (repeated := repeats.repeat((key, sparse), self.A, y)):
            return repeated, y.shape[:-1]
        operator, batch = self._arguments(y, mask, x0, tol)
        groups = Groups.of(operator, batch)
        with full_precision(batch.y.device):
            outcome = groups.outcome([self._solve(*part, history, sparse) for part in groups.parts])
        outcome.report_failures(stacklevel=3)
        if key and outcome.again and not operator.batch_shape:
            repeats.keep((key, sparse), outcome.again)
        return outcome, batch.shape

    def _solve(self, operator: Operator, batch: Batch, history: bool, sparse: bool) -> Outcome:
        """The outcome of one plan, whose `x` has its gradients."""
        plan = self._plan(operator, batch, history)
        trained = [] if plan.kernel else self._trained()
        plan = replace(plan, sparse=True) if sparse else plan
        with recording(plan, trained):
            if plan.kernel is not None:
                outcome = plan.kernel.solve(plan, batch, self._rule(), history)
            else:
                arguments = plan, batch, self._rule(), history, self._most_nonzeros(operator)
                outcome = solve_in_chunks(self._steps, self._start, *arguments)
        x = with_gradients(plan, batch, outcome.x, trained, outcome.entries)
        return outcome if x is outcome.x else replace(outcome, x=x)

    def _rule(self) -> StoppingRule:
        return StoppingRule(self.early_stop, self.min_change, self._patience)

    def _check_stopping(self, tol: Any) -> None:
        if not self.early_stop and not (tol is None and self.min_change is None):
            raise ValueError("tol and min_change stop a sample early, so they need early_stop=True")

    @staticmethod
    def _checked_k(k: Any, operator: Operator) -> int:
        why = f" (the shorter side of A, which is {operator.shape[0]} × {operator.shape[1]})"
        return check_integer("k", k, 1, min(operator.shape), why)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        notes_of(state, prefix).update({name: getattr(self, name) for name in self._noted})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        warn_of_other_settings({name: getattr(self, name) for name in self._noted}, args[0])
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"shape={as_operator(self.A).shape}, k={self.k}"
