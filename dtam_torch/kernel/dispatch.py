"""Whether a call runs the layers, the CPU's kernel or the GPU's."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import nn

from ..core.batch import Batch
from ..core.internals import in_transform, weights_of
from ..engine.outcome import Outcome
from ..engine.plan import LARGEST_FACTOR, Kernel, Plan, expected_iterations
from ..engine.stopping import StoppingRule
from ..numerics.implicit import is_differentiated
from ..operators import Dense, Operator
from .availability import Availability
from .fallback import solve_by_layers
from .gpu import route
from .gpu.variants import Variant, most_candidates
from .schedule import Constants, Schedule, constants_of, knows

if TYPE_CHECKING:
    from .cpu.runtime.loader import Entry

LARGEST_STORED_ENTRIES = 2**29

_kernels = Availability("dtam.network_driver.run_network")
_steps = Availability("dtam.step_driver.run_step")


@dataclass(frozen=True)
class CpuKernel:
    """A stack of layers, for the kernel to run."""

    kernel: "Entry"
    schedule: Schedule

    def gram_saving(self, m: int, n: int, k: int) -> float:
        # Gram rows are read from cache at a fraction of the speed of a matrix product.
        return n * (m - 2 * k)

    def solve(self, plan: Plan, batch: Batch, rule: StoppingRule, history: bool) -> Outcome:
        from .cpu.dtam import network_driver  # It imports Numba.

        return network_driver.solve(self.kernel, plan, batch, self.schedule, rule, history)


def choose(
    backend: str,
    modules: Sequence[nn.Module],
    operator: Operator,
    batch: Batch,
    k: int,
    nonneg: bool,
) -> Kernel | None:
    """The kernel for this call, or None if the layers are to run."""
    if backend not in ("auto", "compiled", "triton") or not len(batch):
        return None
    constants, on_gpu = constants_of(modules), _on_gpu(backend, batch.y)
    obstacle = _obstacle_in_data(operator, batch) or _obstacle_in_layers(constants)
    if on_gpu and constants and not obstacle:
        obstacle = route.obstacle(constants, operator, batch, k, nonneg)
    if obstacle or constants is None:
        if backend == "auto":
            return None
        raise ValueError(
            f'backend="{backend}" cannot serve this call: {obstacle}. Use backend="auto".'
        )
    schedule = Schedule.of(constants.gammas, constants.betas, constants.means[0], k)
    if on_gpu:
        n = operator.shape[1]
        variant = Variant.of(batch.y, n, most_candidates(constants.gammas, k, n, nonneg))
        if not route.checked(variant, batch.y, required=backend != "auto"):
            return None
        return route.GpuKernel(variant, schedule, partial(_solve_on_cpu, backend == "auto"))
    if backend == "compiled":
        return CpuKernel(_kernels.demand(_precision(batch.y.dtype)), schedule)
    return _offered(schedule, operator, batch, k) if k <= LARGEST_FACTOR else None


def _on_gpu(backend: str, y: torch.Tensor) -> bool:
    return backend == "triton" or y.is_cuda


def _offered(schedule: Schedule, operator: Operator, batch: Batch, k: int) -> CpuKernel | None:
    seconds = _expected_seconds(operator, batch, k, len(schedule.gammas))
    kernel = _kernels.offer(_precision(batch.y.dtype), seconds)
    return kernel and CpuKernel(kernel, schedule)


def _solve_on_cpu(
    auto: bool, plan: Plan, batch: Batch, schedule: Schedule, rule: StoppingRule, history: bool
) -> Outcome:
    """Solve deferred samples. Only "auto" uses the CPU kernel, which may not be loaded yet."""
    kernel = _offered(schedule, plan.operator, batch, plan.k) if auto else None
    own = Plan.of(plan.operator, batch, plan.k, 2 * plan.k, kernel=kernel)
    own = replace(own, sparse=plan.sparse, ridge=plan.ridge, nonneg=plan.nonneg)
    if kernel is None:
        return solve_by_layers(own, batch, schedule, rule, history)
    return kernel.solve(own, batch, rule, history)


def with_compiled_steps(plan: Plan, batch: Batch, depth: int) -> Plan:
    """A `plan` for the layers, with the kernel's ranking, QP and factors where they can serve."""
    if not (len(batch) and plan.projection.factorises) or in_transform():
        return plan
    if not batch.y.is_cpu:
        return route.with_qp(plan) if batch.y.is_cuda else plan
    seconds = _expected_seconds(plan.operator, batch, plan.k, depth)
    if (run := _steps.offer(_precision(batch.y.dtype), seconds)) is None:
        return plan
    from .cpu.dtam.step_driver import CompiledSteps  # It imports Numba.

    parts = CompiledSteps(run, batch.y.dtype, plan.operator.shape[1], plan.k)
    return replace(plan, projection=parts, relaxation=parts.relaxed_weights, largest=parts.largest)


def load_now(dtype: torch.dtype, fused: bool = False) -> None:
    """Load the layers' compiled steps or the `fused` kernel, so that "auto" always uses it."""
    (_kernels if fused else _steps).offer(_precision(dtype), math.inf)


def _precision(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def signature(backend: str, modules: Sequence[nn.Module]) -> Hashable | None:
    """All that the kernel reads of the layers, or None if it would not run them."""
    constants = constants_of(modules) if backend in ("auto", "compiled") else None
    if constants is None or _obstacle_in_layers(constants):
        return None
    return backend, constants.gammas, constants.betas, constants.means[0]


def _obstacle_in_data(operator: Operator, batch: Batch) -> str | None:
    """Why the kernel cannot run a call, or None if it can."""
    if not (batch.y.is_cpu or batch.y.is_cuda):
        return f"it runs on the CPU or on CUDA, and y is on {batch.y.device}"
    if not isinstance(operator, Dense):
        return f"it needs the matrix of A, and {operator.shape} is too large to store"
    if in_transform():
        return "it cannot read the tensors of a torch.func transform"
    return None


def _obstacle_in_layers(constants: Constants | None) -> str | None:
    if constants is None:
        return "it needs layers with no score, hook, trained mean or steps of their own"
    learned = (logit for layer in constants.learnable for logit in weights_of(layer))
    if constants.learnable and is_differentiated(*learned):
        return "it cannot train β and γ; for inference, call it under torch.no_grad()"
    means = constants.means
    if not knows(means[0]) or means.count(means[0]) < len(means):
        return "it needs one built-in mean for all layers"
    return None


def _expected_seconds(operator: Operator, batch: Batch, k: int, depth: int) -> float:
    """About how long the layers would take."""
    (m, n), matrices = operator.shape, len(batch) if operator.batch_shape else 1
    return expected_iterations(k, depth) * (
        5e-4 + 5e-10 * m * n * matrices + len(batch) * 3e-8 * (n + k * k)
    )
