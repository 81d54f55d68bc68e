"""Imitations, on a CPU, of how other devices compute."""

import functools
import re
from pathlib import Path

import torch
import torchgen
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten


class TF32(TorchDispatchMode):
    """Rounds the factors of matrix products to 10 bits, where torch's setting allows it."""

    first_factor = ((aten.mm, 0), (aten.bmm, 0), (aten.addmm, 1), (aten.baddbmm, 1))

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        first = dict(self.first_factor).get(function.overloadpacket)
        if first is not None and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = (*args[:first], *map(_ten_bits, args[first : first + 2]), *args[first + 2 :])
        return function(*args, **(kwargs or {}))


def _ten_bits(values):
    if values.dtype == torch.complex64:
        return torch.view_as_complex(_ten_bits(torch.view_as_real(values.resolve_conj())))
    if values.dtype != torch.float32:
        return values
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class LikeMPS(TorchDispatchMode):
    """Refuses float64, complex factors, and what torch's own table gives CUDA but not MPS."""

    real_only = (aten.linalg_solve_triangular, aten.linalg_cholesky_ex)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in missing_on_mps():
            raise NotImplementedError(f"MPS has no {function}")
        if function.overloadpacket in self.real_only and args[0].is_complex():
            raise RuntimeError(f"{function}: only float is supported on MPS")
        result = function(*args, **(kwargs or {}))
        dtypes = {leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        if dtypes & {torch.float64, torch.complex128}:
            raise TypeError(f"MPS has no float64, which {function} gave")
        return result


@functools.cache
def missing_on_mps():
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    cuda, mps = set(), set()
    for entry in table.read_text(encoding="utf-8").split("\n- func: ")[1:]:
        name = re.match(r"\w+", entry)[0]
        cuda |= {name} if re.search(r"\bCUDA[,:]", entry) else set()
        mps |= {name} if re.search(r"\bMPS[,:]|Composite\w+:", entry) else set()
    return cuda - mps
