"""Where a search runs.

It takes thousands of small steps that depend on the data, and an accelerator would wait at each.
So it runs on the CPU, on a copy, unless large matrix products take most of its time.
"""

from dataclasses import fields, replace

from torch import Tensor, nn

from ..core.batch import Record
from ..core.internals import held
from ..operators import Dense, Operator
from .arguments import Request
from .deconvolution.tiling import Tiling

# Up to this many entries in the batch's `x`, a product takes less time than a few launches.
_SMALL_BATCH = 2**16
# From this `B·m·n·k` up, DTAM is faster on an accelerator.
_LARGE_WORK = 2**33


def belongs_on_cpu(request: Request) -> bool:
    """Whether the request is on an accelerator, and is better searched on the CPU."""
    operator, y = request.operator, request.batch.y
    if y.is_cpu or not _is_movable(operator):
        return False
    stored = isinstance(operator, Dense) or Tiling.of(operator, request.structure) is not None
    return (stored and request.bands is None) or len(y) * max(operator.shape) <= _SMALL_BATCH


def starts_on_device(request: Request) -> bool:
    """Whether it is so large a call of `DTAMNet` that only its failures should go to the CPU."""
    m, n = request.operator.shape
    return request.is_plain and len(request) * m * n * (request.k or 0) >= _LARGE_WORK


def on_cpu(request: Request) -> Request:
    """A copy without derivatives. The user's operator stays where it is."""
    operator = held(request.operator, lambda tensor: tensor.detach().cpu())
    batch, structure = _tensors_on_cpu(request.batch), _tensors_on_cpu(request.structure)
    return replace(_tensors_on_cpu(request), operator=operator, batch=batch, structure=structure)


def median(values: Tensor) -> Tensor:
    """The median `(..., 1)` ignoring NaN. CUDA refuses `nanmedian` in deterministic mode."""
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middle)


def _is_movable(operator: Operator) -> bool:
    """A user's own class may hold tensors that are neither parameters nor buffers."""
    home = Operator.__module__.rpartition(".")[0]
    kinds = map(type, operator.modules())
    return all(kind is nn.ModuleList or kind.__module__.startswith(home) for kind in kinds)


def _tensors_on_cpu(record: Record) -> Record:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
    return replace(record, **{name: value.detach().cpu() for name, value in tensors.items()})
