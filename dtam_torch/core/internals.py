"""Every use of torch's private API, in one place in case torch changes it.

The only exception is a module that reads its own `_parameters`, `_buffers` or `_modules`.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad

Module = TypeVar("Module", bound=nn.Module)


def in_transform() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def is_exporting() -> bool:
    """In torch 2.9 to 2.11, `torch.compiler.is_exporting` is also true under `torch.compile`."""
    return torch.compiler._is_exporting_flag


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation is active."""
    return forward_ad._current_level >= 0


def transform_level(tensor: Tensor) -> int:
    """The depth of the `torch.func` transform that `tensor` belongs to, or -1."""
    return _functorch.maybe_get_level(tensor)


def is_batched(tensor: Tensor) -> bool:
    """Whether `tensor` has a hidden batch axis, as under `vmap` or `is_grads_batched`."""
    return _functorch.is_batchedtensor(tensor) or _functorch.is_legacy_batchedtensor(tensor)


def is_fake(value: object) -> bool:
    """Whether `value` is a tracer's tensor, which has a shape and no values."""
    return isinstance(value, FakeTensor)


def has_global_forward_hooks() -> bool:
    registry = nn.modules.module
    return bool(registry._global_forward_hooks or registry._global_forward_pre_hooks)


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def weights_of(module: nn.Module) -> Iterator[Tensor]:
    """`module.parameters()`, or their copies in a replica that `nn.DataParallel` made."""
    if not getattr(module, "_is_replica", False):
        return module.parameters()
    fields = (value for part in module.modules() for value in vars(part).values())
    return iter({id(value): value for value in fields if isinstance(value, Tensor)}.values())


def refresh_weights(module: nn.Module) -> None:
    """Run the pre-hooks of `weight_norm`, `spectral_norm` and pruning, which update weights."""
    for hook in module._forward_pre_hooks.values():
        if type(hook).__module__.startswith("torch.nn.utils."):
            hook(module, ())


def notes_of(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    """A module's metadata in a state dict, which is saved with it but adds no key."""
    return cast(dict[str, Any], getattr(state, "_metadata", {}).get(prefix[:-1], {}))


def held(module: Module, change: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> Module:
    """A shallow copy with the tensors that `module` has now, each passed through `change`.

    A backward pass needs it, as `torch.func.functional_call` has by then restored the old tensors.
    """
    clone = object.__new__(type(module))  # `torch.compile` cannot trace `copy.copy` of a module.
    for name, value in vars(module).items():
        if name in ("_parameters", "_buffers"):
            value = {key: t if t is None else change(t) for key, t in value.items()}
        elif name == "_modules":
            value = {key: m if m is None else held(m, change) for key, m in value.items()}
        elif isinstance(value, Tensor) and value.requires_grad:  # As in a replica.
            value = change(value)
        vars(clone)[name] = value
    return clone


def eager_dispatch() -> AbstractContextManager[object]:
    """Inside a custom operator, re-enable autograd and the lazy `conj` and `neg`."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for name in ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative"):
        excluded = excluded.remove(getattr(torch._C.DispatchKey, name))
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def break_graph(reason: str) -> None:
    """End the graph that `torch.compile` is tracing; `fullgraph=True` reports the `reason`."""
    torch._dynamo.graph_break(msg=reason)
