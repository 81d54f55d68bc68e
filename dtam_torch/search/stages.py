"""The stages of the search, from the cheapest to the dearest, and the loop over them.

A stage proposes a fit for each sample that is still unexplained. The better of that and the best so
far is kept, and assessed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine.plan import is_matrix_free
from ..operators import Dense
from . import posterior, starts, windows
from .assessment import Assessment, assess, cost
from .coherence import is_coherent
from .descent import descend_constrained
from .problem import Fit, Task
from .progress import report
from .sparsity import ceiling, exchanges_serve, resized
from .starts import finished, polished
from .statistics import exchanged


class Stage(NamedTuple):
    """`propose` takes a task that it `suits`, and the best fits so far.

    `always` offers it the samples that seem explained too.
    """

    name: str
    suits: Callable[[Task], bool]
    propose: Callable[[Task, Fit], Fit]
    always: bool = False


def _is_transform(task: Task) -> bool:
    """Whether a round of message passing costs just two products, and cannot be led astray."""
    return not (isinstance(task.operator, Dense) or task.coherent or task.spectrum is None)


def _can_whiten(task: Task) -> bool:
    return isinstance(task.operator, Dense) and task.spectrum is not None


def _can_exchange(task: Task) -> bool:
    return exchanges_serve(task, task.k or int(ceiling(task).max()))


def _needs_messages(task: Task) -> bool:
    """With more rows than columns, least squares already sees every column."""
    m, n = task.operator.shape
    return m <= n or not _can_whiten(task)


def _forward_selection(task: Task, _: Fit, detours: int = starts.DETOURS) -> Fit:
    if not task.chooses_size:
        return exchanged(task, task.k or 0, None, detours=detours)
    return resized(task, task.empty_fit())


def _signed_dtam(task: Task, best: Fit) -> Fit:
    return polished(
        task, descend_constrained(task, task.k or int(ceiling(task).max()), task.x(best))
    )


def _down_to_the_noise(task: Task, best: Fit) -> Fit:
    room = task.rows.long().clamp(max=task.structure.count)
    for _ in range(4):
        best = resized(task, best, room)
    return replace(best, iterations=torch.zeros_like(best.iterations))


TRANSFORM = Stage(
    "message passing on a transform",
    _is_transform,
    lambda task, _: starts.refitted(task, starts.message_passing(task, enough=1e-9)),
)
DTAM = Stage("DTAM", lambda _: True, lambda task, _: starts.from_zero(task))

SPARSE = (
    TRANSFORM,
    DTAM,
    # A wrong support of look-alike columns can pass every test, so these two run in any case.
    Stage("exchanges", _can_exchange, lambda task, best: polished(task, best), always=True),
    Stage("forward selection", _can_exchange, _forward_selection, always=True),
    Stage(
        "whitening",
        # On incoherent columns it gains a little, which is not worth finding k a second time.
        lambda task: (task.coherent or task.k is not None) and _can_whiten(task),
        lambda task, _: finished(task, starts.whitening(task)),
    ),
    Stage(
        "Lasso",
        lambda task: task.coherent and not (_can_whiten(task) and _can_exchange(task)),
        lambda task, _: finished(task, starts.lasso(task)),
    ),
    Stage(
        "message passing",
        lambda task: _needs_messages(task) and not _is_transform(task),
        lambda task, _: finished(task, starts.message_passing(task)),
    ),
    Stage(
        "binary message passing",
        lambda task: task.numbers == 1 and not task.structure.grouped and _needs_messages(task),
        lambda task, _: finished(task, starts.message_passing(task, binary=True)),
    ),
    Stage(
        "down to the noise",
        lambda task: (
            task.noise is not None
            and task.k is None
            and not is_matrix_free(task.operator, min(task.operator.shape))
        ),
        _down_to_the_noise,
    ),
)

QUICK = (
    TRANSFORM,
    DTAM._replace(suits=lambda task: not (task.coherent and _can_exchange(task))),
    Stage(
        "forward selection",
        lambda task: task.coherent and _can_exchange(task),
        lambda task, best: _forward_selection(task, best, detours=0),
    ),
)

# Every other stage would take longer than in proportion to the length.
WINDOWS = Stage("deconvolution", windows.suits, lambda task, _: windows.deconvolved(task))
QUICK_WINDOWS = WINDOWS._replace(propose=lambda task, _: windows.deconvolved(task, detours=2))

COMPRESSIBLE = (
    Stage("posterior mean by message passing", lambda _: True, posterior.by_vamp),
    Stage(
        "expectation propagation",
        lambda task: task.coherent and posterior.propagation_is_affordable(task),
        posterior.by_expectation_propagation,
    ),
)


class Search:
    """The `best` fit so far of each sample, its `assessment`, and its stage, the `winner`."""

    def __init__(self, task: Task, quick: bool = False) -> None:
        self.task, self.best = task, task.empty_fit()
        self.stages: Sequence[Stage]
        self.stages = COMPRESSIBLE if task.bands is not None else QUICK if quick else SPARSE
        self.cost = torch.full_like(task.rows, torch.inf)
        self.winner = torch.full_like(task.places, -1)
        self.iterations = torch.zeros_like(task.places)
        no = torch.zeros_like(task.places, dtype=torch.bool)
        self.assessment = Assessment(self.cost.clone(), self.cost.clone(), no.clone(), no.clone())
        # Where DTAM comes first in any case, the columns that it chooses tell more.
        self.lean = (
            isinstance(task.operator, Dense)
            and not task.chooses_size
            and not task.structure.grouped
        )
        if WINDOWS.suits(task):
            self.stages, self.coherent = (QUICK_WINDOWS if quick else WINDOWS,), ~no
        else:
            self.coherent = no if self.lean and not quick else is_coherent(task).clone()

    def run(self) -> "Search":
        """Search until every sample is explained, or no stage is left."""
        samples, stages = self.task.everyone(), list(enumerate(self.stages))
        if self.lean and not self.task.structure.nonneg:
            # These hold little but their results, and gain by sharing their work on A.
            first = [one for one in stages if one[1].name == "DTAM" or self.stages is QUICK]
            self._try(first, samples)
            stages = stages[first[-1][0] + 1 :]
            samples = samples[~self.assessment.explained | self.coherent]
        for chunk in samples.split(self.task.chunk_size) if len(samples) and stages else ():
            self._try(stages, chunk)
        return self

    def _try(self, stages: Sequence[tuple[int, Stage]], samples: Tensor) -> None:
        for number, stage in stages:
            done = self.assessment.explained[samples]
            if stage.always:
                done = (
                    done
                    & (self.best.misfit[samples] <= self.task.exact)
                    & (not self.task.chooses_size)
                )
            for some, task in self._by_coherence(samples[~done]):
                if stage.suits(task):
                    report(stage.name)
                    self._offer(
                        number, some, task, stage.propose(task, self.best.select(some).trimmed())
                    )

    def _by_coherence(self, samples: Tensor) -> list[tuple[Tensor, Task]]:
        coherent = self.coherent[samples]
        parts = ((samples[~coherent], False), (samples[coherent], True))
        return [
            (some, replace(self.task.select(some), coherent=flag))
            for some, flag in parts
            if len(some)
        ]

    def _offer(self, number: int, samples: Tensor, task: Task, fit: Fit) -> None:
        """Keep and assess those of the fits that are better than the best so far."""
        self.iterations[samples] += fit.iterations
        found, margin = cost(task, fit := _checked(task, fit))
        better = ((found < self.cost[samples] - margin) | (self.winner[samples] < 0)).nonzero()[
            :, 0
        ]
        if not len(better):
            return
        samples, task, fit = samples[better], task.select(better), fit.select(better)
        self.best = self.best.updated(samples, fit)
        self.cost[samples], self.winner[samples] = found[better].nan_to_num(torch.inf), number
        if not task.coherent and task.bands is None:
            self.coherent[samples] = is_coherent(task, fit)
        for coherent in (False, True):
            if len(some := (self.coherent[samples] == coherent).nonzero()[:, 0]):
                part = replace(task.select(some), coherent=coherent)
                for kept, new in zip(self.assessment, assess(part, fit.select(some)), strict=True):
                    kept[samples[some]] = new


def _checked(task: Task, fit: Fit) -> Fit:
    """`fit`, with zero for any sample that it explains worse than zero does."""
    worse = ~(fit.residual_norm <= 1 + 8 * task.eps)
    if not worse.any():
        return fit
    samples = worse.nonzero()[:, 0]
    kept = fit.statistics if task.bands is not None else None
    return replace(fit.updated(samples, task.select(samples).empty_fit()), statistics=kept)
