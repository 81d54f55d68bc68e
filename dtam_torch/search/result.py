"""What a search found, in the user's scale and shape."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.checks import has_finite_sum
from ..core.internals import in_transform
from ..core.scaling import divide
from ..engine.outcome import Outcome
from ..recovery import Recovery, Status
from .arguments import Request
from .stages import StagedSearch


class Result(NamedTuple):
    """The fields of a flat `Recovery`, and the nonzero `values` of its `x`.

    Those two and `support` have `B·L` rows, and the rest `B` entries.
    """

    values: Tensor
    x: Tensor
    support: Tensor
    residual_norm: Tensor
    iterations: Tensor
    status: Tensor
    noise: Tensor
    error: Tensor

    @classmethod
    def empty(cls, request: Request) -> "Result":
        x = request.batch.y.new_zeros(0, request.operator.shape[1])
        none = x.real[:, 0]
        return cls(x[:, :1], x, x != 0, none, none.long(), none.long(), none, none)

    @classmethod
    def of(
        cls, request: Request, search: StagedSearch, expand: Callable[[Tensor], Tensor]
    ) -> "Result":
        """`expand` turns the values `(B, L, w)` of the search's snapshots into the request's."""
        task, fit, found = search.task, search.best.trimmed(), search.assessment
        structure, y, n = request.structure, request.batch.y, task.problem.n
        y_norm = task.problem.y_norm[:: task.structure.snapshots]
        values = expand(divide(fit.values * y_norm[:, None, None], task.norms_on(fit.support)))
        support, values = structure.repeat(fit.support), values.flatten(0, 1)
        x, used = (_dense(part, support, n) for part in (values, values != 0))
        noise = ((1 + y.is_complex()) * found.variance).sqrt() * y_norm
        status = torch.where(found.converged, int(Status.CONVERGED), int(Status.SETTLED))
        norm, iterations, error = fit.residual_norm * y_norm, search.iterations, found.error
        if not y_norm.all() and not has_finite_sum(y):  # The task has zeros for invalid samples.
            invalid = ~request.batch.measured()[1].view(len(request), -1).all(-1)
            for part in (norm, noise, error):
                part[invalid] = torch.nan
            x[structure.repeat(invalid)] = torch.nan
            status[invalid], iterations[invalid] = Status.INVALID_INPUT, 0
        noise = noise if request.sigma is None else request.sigma.clone()
        return cls(values, x, used, norm, iterations, status, noise, error)

    def to(self, device: torch.device) -> "Result":
        return Result(*(part.to(device) for part in self))

    def updated(self, samples: Tensor, other: "Result") -> "Result":
        """This result with `other` in the places of the `samples`, which have one snapshot each."""
        width = max(self.values.shape[-1], other.values.shape[-1])
        old, new = (
            one._replace(values=pad(one.values, (0, width - one.values.shape[-1])))
            for one in (self, other)
        )
        return Result(*(a.index_copy(0, samples, b) for a, b in zip(old, new, strict=True)))


def _dense(values: Tensor, support: Tensor, n: int) -> Tensor:
    """`supports.scatter`. NumPy's large zeros come from the system in a fraction of the time."""
    if not values.is_cpu or in_transform():
        return supports.scatter(values, support, n)
    zeros = np.zeros((len(values), n), values.numpy(force=True).dtype)
    return supports.add_(torch.from_numpy(zeros), support, values)


def joined(
    results: Sequence[Result], places: Tensor | None, request: Request, joint: bool
) -> Recovery:
    """The user's result from those of the request's parts, with a warning of any failures.

    `places` says where each sample stands among the parts, if they are in another order.
    """
    _, *fields = zip(*results, strict=True)
    x, support, *rest = (parts[0] if len(parts) == 1 else torch.cat(parts) for parts in fields)
    if places is not None:
        x, support = (part[request.structure.rows(places)] for part in (x, support))
        rest = [part[places] for part in rest]
    norm, iterations, status = rest[:3]
    finite = all(has_finite_sum(one.values) for one in results)
    sound = finite and not (status == Status.INVALID_INPUT).any()
    by_sample = x.view(len(request), request.structure.snapshots * x.shape[-1])
    Outcome(by_sample, norm, iterations, status, sound=sound).report_failures(stacklevel=3)

    rows = request.batch.shape
    x, support = (part.view(*rows, x.shape[-1]) for part in (x, support))
    norm, iterations, status, noise, error = (part.view(rows[: len(rows) - joint]) for part in rest)
    return Recovery(x, support, norm, iterations, status, noise=noise, error=error)
