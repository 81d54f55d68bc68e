"""Run the Triton kernel on a batch: lay out its arguments, and launch the layers."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from ...core import supports
from ...core.batch import Batch
from ...core.checks import check_finite
from ...core.dictionary import penalty_of
from ...core.scaling import divide
from ...engine.groups import Groups
from ...engine.outcome import Entries, Outcome
from ...engine.plan import Plan, chunk_size, expected_iterations
from ...engine.stopping import LARGEST_EASY_SUPPORT, StoppingRule, correlation_peak, needed_rows
from ...numerics.qp import QP
from ...recovery import History
from ...steps.top_q import share_for
from ..schedule import Schedule
from . import iteration, preparation, ranking, records
from .qp import solve_in_slack
from .records import Atoms, SampleResults, SampleState
from .variants import Tiles, Variant, most_candidates, most_proposed

DEFERRED = records.DEFERRED.value
_ALIGNMENT = 16


def solve(
    variant: Variant,
    plan: Plan,
    batch: Batch,
    schedule: Schedule,
    rule: StoppingRule,
    history: bool,
) -> Outcome:
    """Unless the outcome is `sound`, samples may be invalid or deferred."""
    A = plan.operator.to_dense(batch.y.dtype).detach()
    with _on_device_of(A):
        parts = list(_chunks(variant, A, plan, batch, schedule, rule, history))
    out = Groups([]).outcome(parts)
    if not out.sound:
        check_finite("A", A)
    if plan.sparse or out.entries is None:
        return out
    return replace(out, x=out.x.new_zeros(len(batch), A.shape[1]).scatter_(-1, *out.entries))


def solve_qps(variant: Variant, qp: QP) -> tuple[Tensor, Tensor]:
    """The solutions of QPs whose upper bounds are 0 or 1, and which missed the optimality test."""
    tiles, (count, size) = variant.fitting, qp.linear.shape
    spare, extra = tiles.slots - size, -count % tiles.samples
    height = _round_up(size, max(_ALIGNMENT, tiles.stride))
    hessian = pad(qp.hessian, (0, spare, 0, height - size, 0, extra)).contiguous()
    linear, upper = (pad(one, (0, spare, 0, extra)).contiguous() for one in (qp.linear, qp.upper))
    s, unsolved = torch.empty_like(linear), linear.new_empty(len(linear), dtype=torch.bool)
    with _on_device_of(s):
        solve_in_slack[(len(s) // tiles.samples,)](
            *(hessian, linear, upper, pad(qp.total, (0, extra)), s, unsolved, height),
            **_options(tiles),
        )
    return s[:count, :size], unsolved[:count]


def is_interpreted() -> bool:
    """Whether the kernels, and Triton's own functions, were made for its interpreter."""
    return not any(isinstance(one, triton.JITFunction) for one in (iteration.refit, tl.sum))


def _options(tiles: Tiles) -> dict[str, Any]:
    # With fused multiply-adds, each thread rounds a sum of products differently. The threads of a
    # program would then leave a loop at different times.
    return {"V": tiles, "num_warps": tiles.warps, "enable_fp_fusion": False}


def _on_device_of(tensor: Tensor) -> AbstractContextManager[Any]:
    """Triton launches on the current device. Its interpreter warns of lanes that are not used."""
    return np.errstate(all="ignore") if tensor.is_cpu else torch.cuda.device(tensor.device)


def _chunks(
    variant: Variant,
    A: Tensor,
    plan: Plan,
    batch: Batch,
    schedule: Schedule,
    rule: StoppingRule,
    history: bool,
) -> Iterator[Outcome]:
    counters = torch.zeros(2, dtype=torch.int32, device=A.device)
    settings = _settings(A, plan, schedule, rule)
    atoms, tiles = _atoms(A, counters, settings, plan.with_gram), variant.fitting
    candidates = most_candidates(schedule.gammas, plan.k, A.shape[1], plan.nonneg)
    height = _round_up(candidates, max(_ALIGNMENT, tiles.stride))
    entries = 2 * atoms.width + 4 * atoms.length + (height + 4) * tiles.slots
    for rows, chunk in replace(plan, chunk_size=chunk_size(batch.y, entries)).chunks(batch):
        counters = torch.zeros_like(counters) if rows.start else counters
        state, results = _start(variant, atoms, chunk, plan.k, rule, counters, settings, height)
        yield _Run(variant, atoms, state, results, plan, schedule, rule).outcome(
            len(chunk), history
        )


def _settings(A: Tensor, plan: Plan, schedule: Schedule, rule: StoppingRule) -> Tensor:
    (m, n), k = A.shape, plan.k
    numbers = [
        penalty_of(plan.ridge),
        math.sqrt(1 + plan.ridge),
        -1 if rule.min_change is None else rule.min_change,
        correlation_peak(n, is_complex=False) / m,
        needed_rows(k, n) / m if k <= LARGEST_EASY_SUPPORT else math.inf,
    ]
    for gamma, beta in zip(schedule.gammas, schedule.betas, strict=True):
        numbers += share_for(gamma, plan.nonneg), beta
    return torch.tensor(numbers, dtype=A.dtype, device="cpu").to(A.device, non_blocking=True)


def _atoms(A: Tensor, counters: Tensor, settings: Tensor, gram: bool) -> Atoms:
    width, length = (_round_up(size, _ALIGNMENT) for size in reversed(A.shape))
    rows = A.new_empty(width, length)
    atoms = Atoms(rows, A.new_empty(width), rows, width, length)
    preparation.scale_columns[(width // _ALIGNMENT,)](
        A, atoms, counters, settings, *A.shape, *A.stride(), T=_ALIGNMENT, M=64
    )
    return atoms._replace(gram=rows @ rows.mT) if gram else atoms


def _start(
    variant: Variant,
    atoms: Atoms,
    batch: Batch,
    k: int,
    rule: StoppingRule,
    counters: Tensor,
    settings: Tensor,
    height: int,
) -> tuple[SampleState, SampleResults]:
    y, count, slots = batch.y.detach(), _round_up(len(batch), variant.group), variant.fitting.slots

    def empty(fields: int, *shape: int, dtype: torch.dtype = y.dtype) -> tuple[Tensor, ...]:
        """`fields` aligned tensors with a row for each sample, from one allocation."""
        block = y.new_empty(fields, _round_up(count, _ALIGNMENT), *shape, dtype=dtype)
        return block[:, :count].unbind()

    state = SampleState._make(
        [
            *(y.new_empty(count, size) for size in (atoms.length, atoms.length, atoms.width)),
            *empty(2, slots, dtype=torch.int32),
            *empty(2, slots),
            y.new_zeros(count, height, slots),
            *empty(5),
            *empty(2, dtype=torch.int32),
            *(counters, settings, height),
        ]
    )
    # The user's results share no memory.
    indices, iterations, status = (
        y.new_empty(shape, dtype=torch.long) for shape in [(count, k), (count,), (count,)]
    )
    results = SampleResults(indices, y.new_empty(count, k), y.new_empty(count), iterations, status)
    preparation.start[(count // variant.fitting.samples,)](
        *(y, batch.tol, state, results, atoms.length, *y.shape, k),
        *(*y.stride(), batch.tol.stride(0), int(rule.early_stop)),
        **_options(variant.fitting),
    )
    return state, results


class _Run:
    """The layers on one chunk."""

    def __init__(
        self,
        variant: Variant,
        atoms: Atoms,
        state: SampleState,
        results: SampleResults,
        plan: Plan,
        schedule: Schedule,
        rule: StoppingRule,
    ) -> None:
        self.variant, self.atoms, self.state, self.results = variant, atoms, state, results
        self.plan, self.gammas, self.rule = plan, schedule.gammas, rule
        self.samples = torch.arange(len(state.y), device=state.y.device)
        self.gradients, self.residuals = torch.empty_like(state.memory), torch.empty_like(state.y)
        self.compiled: dict[object, Any] = {}

    def outcome(self, count: int, history: bool) -> Outcome:
        """Run until all have stopped, and give the outcome of the first `count` samples."""
        depth = len(self.gammas)
        next_sync = expected_iterations(self.plan.k, depth) if self.rule.early_stop else depth
        trace = [self._iterate()] if history else []
        for layer in range(depth):
            self._launch(layer)
            trace += [self._iterate()] if history else []
            if layer + 1 == next_sync:
                # Reading the counters waits for the device, so the intervals grow.
                stopped, exceptions = self.state.counters.tolist()
                if stopped == len(self.state.y):
                    break
                self._keep_running(len(self.state.y) - stopped)
                next_sync = min(next_sync + (next_sync + 1) // 2, depth)
        indices, values, norm, iterations, status = (field[:count] for field in self.results)
        iterates = _history(trace, iterations) if history else None
        entries = Entries(indices, values)
        return Outcome(values, norm, iterations, status, iterates, entries, sound=not exceptions)

    def _launch(self, layer: int) -> None:
        variant, atoms, state, plan = self.variant, self.atoms, self.state, self.plan
        most = most_proposed(self.gammas[layer], plan.k, plan.nonneg)
        torch.mm(self.residuals if layer else state.y, atoms.rows.mT, out=self.gradients)
        self._call(
            ranking.propose,
            variant.ranking,
            *(atoms, state, self.results.status, self.samples, self.gradients),
            *(layer, plan.k, most, int(plan.nonneg)),
        )
        self._call(
            iteration.refit,
            variant.fitting,
            *(atoms, state, self.results, self.samples, self.gradients, self.residuals),
            *(layer, len(self.gammas), plan.k, most, self.rule.patience),
            *(int(self.rule.early_stop), int(plan.nonneg), int(plan.with_gram)),
        )

    def _call(self, function: Any, tiles: Tiles, *arguments: Any) -> None:
        """Looking up the compiled kernel takes longer than most launches, so do it only once."""
        grid = self.samples.shape[0] // tiles.samples, 1, 1
        if kernel := self.compiled.get(function.fn):
            kernel[grid](*arguments, tiles)
        else:  # The interpreter returns None.
            self.compiled[function.fn] = function[grid](*arguments, **_options(tiles))

    def _keep_running(self, running: int) -> None:
        """Remove the samples that have stopped from later matrix products."""
        count = _round_up(running, self.variant.group)
        rows = self.results.status[self.samples].argsort(stable=True)[:count]  # RUNNING is least.
        self.samples, self.residuals = self.samples[rows], self.residuals[rows]
        self.gradients = self.gradients[:count]

    def _iterate(self) -> tuple[Tensor, Tensor]:
        """The present `x` and its residual's norm, in the user's scale."""
        state, n = self.state, self.plan.operator.shape[1]
        x = supports.scatter(state.x, state.support.long(), n) * state.y_norm[:, None]
        return divide(x, self.atoms.norms[:n]), state.norm * state.y_norm


def _history(trace: list[tuple[Tensor, Tensor]], iterations: Tensor) -> History:
    """A sample that has stopped repeats its last iterate."""
    steps = torch.arange(int(iterations.max()) + 1, device=iterations.device)
    held = steps[:, None].minimum(iterations), torch.arange(len(iterations), device=steps.device)
    xs, norms = zip(*trace, strict=True)
    return History(torch.stack(xs)[held], torch.stack(norms)[held])


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
