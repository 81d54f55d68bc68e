"""Check a compiled variant against the layers on a small problem, before its first use."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ...core.batch import make_batch
from ...engine.plan import Plan
from ...engine.stopping import StoppingRule
from ...means import LogSumExp
from ...numerics.qp import QP, optimality_error
from ...operators import Dense, Gaussian
from ..availability import summary
from ..fallback import solve_by_layers
from ..schedule import Schedule
from .variants import Variant

_SAMPLES, _DEPTH, _GAMMA, _BETA = 5, 3, 0.6, 0.4
_SAME = 1e-3


@cache
def failure(variant: Variant, dtype: torch.dtype, device: torch.device, qp: bool) -> str | None:
    """Why the whole kernel, or just its `qp`, is not to be used on `device`; None if it is."""
    try:
        with torch.no_grad():
            agrees = (_solves_qps if qp else _agrees)(variant, dtype, device)
    except Exception as error:
        return f"it could not be built ({summary(error)})"
    return None if agrees else f"on {device} its results differ from those of the layers"


def _problem(candidates: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A matrix, and measurements that are not sparse in it."""
    m = 2 * candidates + 3
    data = Gaussian(m, m + _SAMPLES, dtype=dtype).matrix
    return data[:, :m], data[:, m:].mT


def _agrees(variant: Variant, dtype: torch.dtype, device: torch.device) -> bool:
    from . import driver  # It imports Triton.

    k = variant.fitting.slots // 2
    A, y = _problem(2 * k, dtype)
    schedule = Schedule.of([_GAMMA] * _DEPTH, [_BETA] * _DEPTH, LogSumExp(), k)
    rule = StoppingRule(early_stop=True, min_change=None, patience=_DEPTH)
    batch = make_batch(operator := Dense(A), y, None, None, None)
    plan = Plan.of(operator, batch, k, 2 * k)
    expected = solve_by_layers(plan, batch, schedule, rule, history=False).x
    batch = make_batch(operator := Dense(A.to(device)), y.to(device), None, None, None)
    plans = (replace(plan, operator=operator, with_gram=gram) for gram in (True, False))
    found = (driver.solve(variant, one, batch, schedule, rule, history=False) for one in plans)
    return all(out.sound and (out.x.cpu() - expected).abs().max() <= _SAME for out in found)


def _solves_qps(variant: Variant, dtype: torch.dtype, device: torch.device) -> bool:
    from . import driver  # It imports Triton.

    size = variant.fitting.slots - 1
    A, y = _problem(size, dtype)
    hessian, linear = (A.mT @ A)[:size, :size].expand(len(y), -1, -1), -y[:, :size]
    parts = hessian, linear, torch.ones_like(linear), linear.new_full((len(y),), size // 3)
    s, unsolved = driver.solve_qps(variant, QP(*(part.to(device) for part in parts)))
    return not unsolved.any() and bool(optimality_error(QP(*parts), s.cpu()).max() <= _SAME)
