"""Whether a call runs the layers or the compiled kernel."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from ..core.batch import Batch, select_rows
from ..engine.plan import LARGEST_FACTOR
from ..engine.stopping import StoppingRule
from ..layer import DTAMLayer
from ..operators import Dense, Operator
from ..recovery import Outcome
from .schedule import Schedule, knows

# In seconds that the layers are expected to take, added up over a process's calls.
WORTH_LOADING = 0.1
WORTH_COMPILING = 2.0
LARGEST_STORED_ENTRIES = 2**29

_seconds_in_layers = {"float32": 0.0, "float64": 0.0}


def obstacle(layers: Sequence[DTAMLayer], operator: Operator, batch: Batch) -> str | None:
    """Why the kernel cannot serve a call, or None if it can."""
    if batch.y.device.type != "cpu":
        return f"it runs on the CPU, and y is on {batch.y.device}"
    if batch.y.is_complex():
        return "it takes real data only"
    if not isinstance(operator, Dense):
        return f"it needs the matrix of A, and {operator.shape} is too large to store"
    if torch._C._are_functorch_transforms_active():
        return "it cannot read the tensors of a torch.func transform"
    if not layers:
        return "there are no layers"
    registry = nn.modules.module
    if registry._global_forward_hooks or registry._global_forward_pre_hooks:
        return "a global hook must see the layers run"
    for layer in layers:
        if type(layer) is not DTAMLayer or "forward" in vars(layer):
            return "a layer has its own forward pass"
        if layer._forward_hooks or layer._forward_pre_hooks:
            return "a layer has a hook"
        recording = layer.learnable and torch.is_grad_enabled()
        if recording and any(parameter.requires_grad for parameter in layer.parameters()):
            return "it cannot train β and γ; for inference, call it under torch.no_grad()"
    mean = layers[0].mean
    if not knows(mean) or any(layer.mean is not mean and layer.mean != mean for layer in layers):
        return "it needs one built-in mean for all layers"
    return None


def kernel_pays(operator: Operator, batch: Batch, k: int) -> bool:
    """Whether "auto" should take the kernel, counting the wait to load or compile it.

    The layers serve until they have cost about as much as that wait is worth.
    """
    if operator.batch_shape or k > LARGEST_FACTOR:
        return False
    precision = _precision(batch)
    m, n = operator.shape
    iterations = min(k, 20)
    _seconds_in_layers[precision] += iterations * (
        5e-4 + 5e-10 * m * n + len(batch) * 3e-8 * (n + k * k)
    )
    if _seconds_in_layers[precision] >= WORTH_COMPILING:
        return True
    if _seconds_in_layers[precision] < WORTH_LOADING:
        return False
    from .loader import is_on_disk

    return is_on_disk(precision)


def run_kernel(
    layers: Sequence[DTAMLayer],
    operator: Operator,
    batch: Batch,
    k: int,
    rule: StoppingRule,
    history: bool,
) -> Outcome:
    """Solve a batch that `obstacle` has passed."""
    from .driver import solve

    with torch.no_grad():
        gammas = [float(layer.gamma) for layer in layers]
        schedule = Schedule.of(gammas, [float(layer.beta) for layer in layers], layers[0].mean, k)
    matrices = operator.to_dense().detach().reshape(-1, *operator.shape)
    if batch.matrix_index is None:
        outcome = solve(matrices[0], batch, k, schedule, rule, history)
    else:
        samples = (select_rows(batch, slice(row, row + 1)) for row in range(len(batch)))
        parts = (
            solve(matrices[index], sample, k, schedule, rule, history)
            for index, sample in zip(batch.matrix_index, samples, strict=True)
        )
        outcome = Outcome.joined(parts, batch.y, operator.shape[1], history)
    _seconds_in_layers[_precision(batch)] = math.inf
    return outcome


def _precision(batch: Batch) -> str:
    return str(batch.y.dtype).removeprefix("torch.")
