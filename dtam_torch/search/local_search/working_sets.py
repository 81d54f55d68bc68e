"""The local search in a wide dictionary, on a few promising columns at a time.

Each round takes one product with `A` for a whole chunk of samples, gives each sample a working set
of the columns that would add most to its fit, and searches that. No Gram matrix of `A` is needed.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core import supports
from ...core.problem import Problem
from ...engine.plan import LARGEST_GRAM_BYTES, chunk_size
from ...numerics.tableau import Tolerances
from ...operators import Dense
from ...operators.arrays import squared_magnitude
from ..fit import LocalOptimum
from .exchanges import local_search

# A working set has max(_PER_NONZERO · k, _FEWEST) columns.
_PER_NONZERO, _FEWEST = 4, 128
# A dictionary is wide if it has _WIDE times as many, and either k·n ≥ _LARGEST_TABLEAU or its Gram
# matrix is too large to keep.
_WIDE, _LARGEST_TABLEAU = 16, 2**17
# It is oversampled if most of the examined columns have _COPIES others with this correlation.
_EXAMINED, _COPIES, _CORRELATION = 7, 8, 0.95
# A round may add this share of k. Once there are k, the search ends on a round that gains less
# than this share of the misfit.
_GROWTH, _LEAST_GAIN = 0.2, 0.02
_MOST_ROUNDS = 64
_SCORES = 2**20


def is_wide(problem: Problem, k: int) -> bool:
    """Whether working sets suit the problem's matrix, which must be stored and shared."""
    operator, n = problem.dictionary.operator, problem.n
    if not isinstance(operator, Dense) or operator.batch_shape or n < _WIDE * _width(k):
        return False
    large = k * n >= _LARGEST_TABLEAU or n * n * problem.y.element_size() >= LARGEST_GRAM_BYTES
    return large and not _is_oversampled(problem)


def _is_oversampled(problem: Problem) -> bool:
    """Near copies of one column would fill a working set, as on a fine grid of peaks."""
    if problem.mask is not None:
        problem = replace(problem, mask=None, column_scale=None)
    places = torch.arange(_EXAMINED, device=problem.y.device)
    spaced = (2 * places + 1) * problem.n // (2 * _EXAMINED)
    copies = (problem.select(places[:1]).overlaps(spaced[None]).abs() > _CORRELATION).sum(-1)
    return 2 * int((copies > _COPIES).sum()) > _EXAMINED


def search_working_sets(
    problem: Problem, k: int, start: Tensor | None = None, **options: Any
) -> LocalOptimum:
    """Like `local_search`, but its gains and competitors are those within the last working set.

    `start` is `(B, k)`. The `options` are `nonneg` and `compiled`.
    """
    size = min(max(_SCORES // problem.n, 64), chunk_size(problem.y, _width(k) * problem.y.shape[1]))
    parts = [
        _search(problem.select(rows), k, None if start is None else start[rows], options)
        for rows in torch.arange(len(problem.y), device=problem.y.device).split(size)
    ]
    return LocalOptimum.joined(parts)


def _width(k: int) -> int:
    return max(_PER_NONZERO * k, _FEWEST)


def _search(problem: Problem, k: int, start: Tensor | None, options: dict) -> LocalOptimum:
    count, step = len(problem.y), math.ceil(_GROWTH * k)
    samples = torch.arange(count, device=problem.y.device)
    start = samples.new_full((count, k), supports.EMPTY) if start is None else start
    best = now = _among(problem, k, start, start[:, :0], moves=False, **options)
    correlations, limit = problem.correlate(problem.y), supports.size(now.support)
    exact = Tolerances.of(problem.y.dtype).exact
    for _ in range(_MOST_ROUNDS):
        before, spent, limit = now.misfit, now.iterations, (limit + step).clamp(max=k)
        scores = _scores(problem, correlations, now, options.get("nonneg", False))
        others = supports.largest(scores, _width(k) - k)[1]
        now = _among(problem, limit, now.support, others, **options)
        now = replace(now, iterations=now.iterations + spent)
        best = best.updated(samples, now, now.misfit <= before)
        gained = now.misfit < before * (1 - _LEAST_GAIN * (limit == k))
        if not len(going := (gained & (now.misfit > exact)).nonzero()[:, 0]):
            break
        if len(going) < len(samples):
            problem, now = problem.select(going), now.select(going)
            samples, correlations, limit = samples[going], correlations[going], limit[going]
    return best


def _scores(problem: Problem, correlations: Tensor, fit: LocalOptimum, nonneg: bool) -> Tensor:
    """About what each other column would gain: its squared slope over its distance from the span.

    Of the span, only the direction of `Ax` is taken into account, which costs no further product.
    """
    if fit.values.any():
        slopes = problem.correlate(problem.y - problem.measure_on(fit.support, fit.values))
    else:
        slopes = correlations.clone()
    fitted = (1 - fit.misfit[:, None]).clamp(min=1e-3)
    outside = squared_magnitude(correlations - slopes).div_(-fitted).add_(1.02).clamp_(min=0.02)
    scores = squared_magnitude(slopes.clamp_(min=0) if nonneg else slopes).div_(outside)
    return supports.add_(scores, fit.support, -supports.gather(scores, fit.support))


def _among(
    problem: Problem, limit: int | Tensor, held: Tensor, others: Tensor, **options: Any
) -> LocalOptimum:
    """The search from the `held` columns `(B, w)` among them and the `others`, with `w` slots."""
    columns, width = torch.cat([held, others], -1), held.shape[-1]
    start = torch.arange(width, device=held.device).where(held != supports.EMPTY, supports.EMPTY)
    found = local_search(problem, limit, start, working_sets=columns, **options).widened(width)
    support, other = (
        supports.gather(columns + 1, i) - 1 for i in (found.support, found.competitor)
    )
    return replace(found, support=support, competitor=other)
