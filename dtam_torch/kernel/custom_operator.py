"""A plain `DTAMNet` as one operator, for `torch.compile` and `torch.export`.

The operator makes an ordinary eager call, so it runs the kernel of its device, and its gradients
are those of such a call. Exported programs hold its schema: add only arguments with a default.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import means
from ..core.internals import eager_dispatch, in_transform, is_exporting
from ..core.precision import full_precision
from ..engine.gradients import with_gradients
from ..engine.groups import Groups
from ..engine.outcome import Entries, Outcome
from ..engine.plan import Plan
from ..layer import DTAMLayer, are_closed
from ..operators import Dense
from ..operators.arrays import working_dtype
from .schedule import knows, learned_values

_DATA = "Tensor A, Tensor y, Tensor? mask"
# `schedule` holds γ and β of each layer in turn. A negative entry is taken from `learned`.
_SETTINGS = (
    "int k, bool sparse, float ridge, float? temperature, bool nonneg, float[] schedule, "
    "str mean, float[] mean_arguments, float[]? theta, float? tol, float? min_change, "
    "bool early_stop, str backend"
)
_Build = Callable[..., Any]


def obstacle(net: Any, arguments: Sequence[Any], history: bool) -> str | None:
    """Why the operator cannot replace a call with `y`, `mask`, `x0` and `tol`, or None."""
    y, mask, x0, tol = arguments
    if not isinstance(net.A, (Tensor, Dense)):
        return "A is an operator; pass A.to_dense()"
    tensors = isinstance(y, Tensor) and (y.is_floating_point() or y.is_complex())
    tensors = tensors and all(one is None or isinstance(one, Tensor) for one in (mask, x0))
    if not (tensors and (tol is None or isinstance(tol, (Tensor, int, float)))):
        return "y must be a floating-point or complex tensor, and the other arguments tensors"
    if torch.jit.is_tracing() or torch.onnx.is_in_onnx_export():
        return "only torch.compile and torch.export know the operator"
    if history or in_transform():
        return "it gives no history, and does not run inside a torch.func transform"
    layers = list(net.layers)
    if not (layers and are_closed(layers)) or any(one.score is not None for one in layers):
        return "it needs layers with no score, hook or steps of their own"
    mean = layers[0].mean
    if not knows(mean) or any(one.mean is not mean and one.mean != mean for one in layers):
        return "it needs one built-in mean for all layers"
    trains = torch.is_grad_enabled() and not is_exporting()
    if trains and any(weight.requires_grad for weight in net.layers.parameters()):
        return "it cannot train β and γ; for inference, call it under torch.no_grad()"
    return None


def call(net: Any, arguments: Sequence[Any], sparse: bool) -> tuple[Outcome, tuple[int, ...]]:
    """What `Solver._run` returns, from one node of the graph."""
    y, mask, x0, tol = arguments
    view, mean = net._linked_views().get("A"), net.layers[0].mean
    A = net.A.matrix if isinstance(net.A, Dense) else net.A
    A = A if view is None else view.take()  # A graph cannot tell if the view is stale.
    learnable = [layer for layer in net.layers if layer.learnable]
    pairs = [(-1.0, -1.0) if one.learnable else (one.gamma, one.beta) for one in net.layers]
    each_tol, tol = (tol, None) if isinstance(tol, Tensor) else (None, tol)
    x, indices, norm, iterations, status = torch.ops.dtam_torch.solve(
        *(A, y, mask, x0, each_tol, learned_values(learnable) if learnable else None),
        *(net.k, sparse, net.ridge, net.temperature, net.nonneg),
        [value for pair in pairs for value in pair],
        type(mean).__name__,
        [getattr(mean, name) for name in ("power", "sigma") if hasattr(mean, name)],
        None if mean.theta is None else list(mean.theta),
        *(net.tol if tol is None else tol, net.min_change, net.early_stop, net.backend),
    )
    entries = Entries(indices, x) if sparse else None
    return Outcome(x, norm, iterations, status, entries=entries), _shape(A, y)


def register(build: _Build) -> None:
    """Define the operator and its backward pass. `build` is `DTAMNet`, which imports this."""
    # Both read values on the host, so a CUDA graph must leave them out.
    tags = [torch.Tag.cudagraph_unsafe]
    define: Any = partial(torch.library.custom_op, mutates_args=(), tags=tags)
    extras = "Tensor? x0, Tensor? each_tol, Tensor? learned"
    solve = define(
        "dtam_torch::solve",
        partial(_solve, build),
        schema=f"({_DATA}, {extras}, {_SETTINGS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    )
    extras = "Tensor x, Tensor indices, Tensor upstream, bool in_A, bool in_y"
    settings = "int k, bool sparse, float ridge, float? temperature, bool nonneg"
    solve_backward = define(
        "dtam_torch::solve_backward",
        partial(_solve_backward, build),
        schema=f"({_DATA}, {extras}, {settings}) -> Tensor[]",
    )
    solve.register_fake(_solve_fake)
    solve.register_autograd(_backward, setup_context=_save)
    solve_backward.register_fake(_solve_backward_fake)


def _shape(A: Tensor, y: Tensor) -> tuple[int, ...]:
    return tuple(torch.broadcast_shapes(A.shape[:-2], y.shape[:-1]) if A.ndim > 2 else y.shape[:-1])


def _solve(build: _Build, A: Tensor, y: Tensor, mask: Any, x0: Any, *rest: Any) -> Any:
    each_tol, learned, k, sparse, ridge, _, nonneg, schedule, mean, arguments, theta = rest[:11]
    if learned is not None:
        values = iter(learned.flatten().tolist())
        schedule = [next(values) if value < 0 else value for value in schedule]
    layers = _layers(tuple(schedule), mean, tuple(arguments), theta and tuple(theta))
    net = _network(build, A, k, layers, ridge, None, nonneg, *rest[11:])
    with eager_dispatch(), torch.no_grad():
        out = net._run(y, mask, x0, each_tol, False, sparse)[0]
        indices = out.entries.indices if out.entries else out.x.abs().topk(k).indices
    results = out.x, indices, out.residual_norm, out.iterations, out.status
    return tuple(result.contiguous() for result in results)


def _solve_fake(A: Tensor, y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    (k, sparse), count = rest[4:6], math.prod(_shape(A, y))
    x = A.new_empty(count, k if sparse else A.shape[-1], dtype=working_dtype(A.dtype, y.dtype))
    indices, iterations, status = (
        A.new_empty(shape, dtype=torch.long) for shape in [(count, k), (count,), (count,)]
    )
    return x, indices, A.new_empty(count, dtype=x.dtype.to_real()), iterations, status


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:3], *output[:2])
    ctx.mark_non_differentiable(*output[1:])
    ctx.settings, ctx.count = inputs[6:11], len(inputs)


def _backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    wanted = ctx.needs_input_grad[:2]
    arguments = *ctx.saved_tensors, upstream, *wanted, *ctx.settings
    found = iter(torch.ops.dtam_torch.solve_backward(*arguments) if any(wanted) else [])
    return *(next(found) if one else None for one in wanted), *[None] * (ctx.count - 2)


def _solve_backward(build: _Build, A: Tensor, y: Tensor, mask: Any, *rest: Any) -> list[Tensor]:
    x, indices, upstream, in_A, in_y, k, sparse, ridge, temperature, nonneg = rest
    with eager_dispatch(), torch.enable_grad(), full_precision(y.device):
        A, y, x = A.detach().requires_grad_(in_A), y.detach().requires_grad_(in_y), x.detach()
        net = _network(build, A, k, None, ridge, temperature, nonneg)
        groups, results = Groups.of(*net._arguments(y, mask, None, None)), []
        order = slice(None) if groups.places is None else groups.places.argsort()
        pieces = (one[order].tensor_split(len(groups.parts)) for one in (x, indices))
        for (operator, batch), part, columns in zip(groups.parts, *pieces, strict=True):
            entries = Entries(columns, part if sparse else part.gather(-1, columns))
            plan = net._with_options(Plan.of(operator, batch, k, k, gram=False))
            results.append(with_gradients(replace(plan, sparse=sparse), batch, part, [], entries))
        inputs = [one for one in (A, y) if one.requires_grad]
        found = torch.autograd.grad(groups.join(results), inputs, upstream)
        return [one.resolve_conj().clone(memory_format=torch.contiguous_format) for one in found]


def _solve_backward_fake(A: Tensor, y: Tensor, *rest: Any) -> list[Tensor]:
    return [
        one.new_empty(one.shape) for one, wanted in zip((A, y), rest[4:6], strict=True) if wanted
    ]


@lru_cache(maxsize=16)
def _layers(schedule: Any, name: str, arguments: Any, theta: Any) -> nn.ModuleList:
    mean = getattr(means, name)(*arguments, theta=theta)
    pairs = zip(schedule[::2], schedule[1::2], strict=True)
    return nn.ModuleList(DTAMLayer(gamma, beta, mean) for gamma, beta in pairs)


def _network(build: _Build, A: Tensor, k: int, layers: nn.ModuleList | None, *rest: Any) -> Any:
    """A network on `A`, without building its layers or checking `A` a second time."""
    net = copy.copy(_template(build, *rest))
    vars(net).update(A=A, k=k, layers=layers or net.layers)
    return net


@lru_cache(maxsize=16)
def _template(build: _Build, *values: Any) -> Any:
    names = "ridge", "temperature", "nonneg", "tol", "min_change", "early_stop", "backend"
    return build(
        torch.ones(1, 1, device="cpu"), 1, depth=1, **dict(zip(names, values, strict=False))
    )
