"""An accelerator, imitated: its tensors claim the meta device and keep their values on the CPU."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
DEVICE = torch.device("meta")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), dtype=values.dtype, device=DEVICE
        )
        self.local = values
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("a remote tensor is used outside `Accelerator`")

    def numpy(self, *, force=False):
        assert force, "NumPy cannot read an accelerator's memory"
        return self.cpu().numpy(force=True)

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Remote({self.local})"


class _FromPython(TorchFunctionMode):
    """These calls build their tensor where no dispatch mode sees it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and not torch.is_tensor(args[2]):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


class Accelerator(TorchDispatchMode):
    """Counts `launches`. It refuses mixed devices, and what deterministic CUDA refuses."""

    gathers_complex = True

    def __enter__(self):
        self.launches, self._factories = 0, _FromPython().__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._factories.__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if not types and kwargs.get("device") != DEVICE:
            return function(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        remote = any(tensor.is_meta for tensor in tensors)
        if remote:
            assert function not in (aten.median.dim, aten.nanmedian.dim), "not deterministic"
            gathers = function is aten.gather.default
            if gathers and args[0].is_complex() and not self.gathers_complex:
                raise RuntimeError("gather(): Yet not supported for complex")
            strays = [tensor for tensor in tensors if tensor.is_cpu and tensor.ndim]
            assert not strays or function is aten.copy_.default, f"{function} mixes devices"
            self.launches += not function.is_view
        if kwargs.get("device") is not None:
            remote, kwargs["device"] = kwargs["device"] == DEVICE, "cpu"
        local_args, local_kwargs = tree_map_only(Remote, lambda t: t.local, (args, kwargs))
        result = function(*local_args, **local_kwargs)
        if function.overloadpacket.__name__.endswith("_") or "out" in kwargs:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, Remote, result) if remote else result
