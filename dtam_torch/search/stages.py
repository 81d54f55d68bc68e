"""The stages of the search, from the cheapest to the most expensive, and the loop over them.

A stage proposes a fit for each sample that is still unexplained. The better of that and the best so
far is kept, and assessed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.scaling import round_off
from ..engine.plan import is_matrix_free
from ..operators import Dense
from . import sparsity, starts
from .assessment import Assessment, assess, cost, is_easy, seems_right
from .coherence import is_coherent
from .deconvolution import windows
from .fit import SparseFit
from .message_passing import posterior
from .message_passing.spectrum import has_spectrum
from .progress import report
from .task import SearchTask


class SearchStage(NamedTuple):
    """`propose` takes the samples that the stage `suits`, and their best fits so far.

    A `whole_batch` stage needs little memory if `k` is known, so its batch is not split.
    One that runs `always` also takes the samples that seem explained.
    """

    name: str
    suits: Callable[[SearchTask], Tensor | bool]
    propose: Callable[[SearchTask, SparseFit], SparseFit]
    whole_batch: bool = False
    always: bool = False


def _is_transform(task: SearchTask) -> bool:
    """Whether a round of message passing costs just two products, and converges reliably."""
    return not (isinstance(task.operator, Dense) or task.coherent or task.spectrum is None)


def _can_whiten(task: SearchTask) -> bool:
    return isinstance(task.operator, Dense) and has_spectrum(task.operator)


def _can_exchange(task: SearchTask) -> bool:
    return sparsity.can_exchange(task, task.k or 1)


def _needs_message_passing(task: SearchTask) -> Tensor | bool:
    """Not on a tall matrix, nor for a small `k` where exchanges have been tried."""
    m, n = task.operator.shape
    if m > n and _can_whiten(task):
        return False
    return ~is_easy(task) if task.coherent and _can_exchange(task) and _can_whiten(task) else True


def _suits_whitening(task: SearchTask) -> bool:
    """On incoherent columns it gains too little to be worth finding `k` a second time."""
    return (task.coherent or task.k is not None) and _can_whiten(task)


def _suits_gaussian_prior(task: SearchTask) -> Tensor | bool:
    return not _is_transform(task) and _needs_message_passing(task)


def _suits_binary_prior(task: SearchTask) -> Tensor | bool:
    return task.numbers == 1 and not task.structure.grouped and _needs_message_passing(task)


def _may_grow_to_the_noise(task: SearchTask) -> bool:
    stored = not is_matrix_free(task.operator, min(task.operator.shape))
    return stored and task.noise is not None and task.k is None


_TRANSFORM = SearchStage("message passing on a transform", _is_transform, starts.vamp_fit)
_DTAM = SearchStage("DTAM", lambda _: True, starts.from_zero, whole_batch=True)
_BINARY_MESSAGE_PASSING = partial(starts.message_passing, binary=True)

SPARSE = (
    _TRANSFORM,
    _DTAM,
    # A wrong support of coherent columns can pass every test, so this runs in any case.
    SearchStage("exchanges", _can_exchange, starts.polished, whole_batch=True, always=True),
    SearchStage("forward selection", _can_exchange, starts.forward_selection, whole_batch=True),
    SearchStage("whitening", _suits_whitening, starts.whitening),
    SearchStage("message passing", _suits_gaussian_prior, starts.message_passing),
    SearchStage("binary message passing", _suits_binary_prior, _BINARY_MESSAGE_PASSING),
    SearchStage("growth to the noise level", _may_grow_to_the_noise, sparsity.grown_to_noise_level),
)

QUICK = (
    _TRANSFORM,
    # Among coherent columns, forward selection is more accurate than DTAM, and faster.
    _DTAM._replace(suits=lambda task: not (task.coherent and task.k and _can_exchange(task))),
    # Under `nonneg` it also fills the slots that DTAM has left unused.
    SearchStage(
        "quick forward selection",
        lambda task: task.k is not None and _can_exchange(task),
        starts.quick_selection,
        whole_batch=True,
        always=True,
    ),
)

COMPRESSIBLE = (
    SearchStage(
        "expectation propagation",
        lambda task: task.coherent and posterior.propagation_is_affordable(task),
        posterior.by_expectation_propagation,
    ),
    SearchStage("posterior mean by message passing", lambda _: True, posterior.by_vamp),
)

# The time of every other stage grows faster than the signal's length.
WINDOWS = SearchStage("deconvolution", windows.suits, windows.deconvolved)
QUICK_WINDOWS = WINDOWS._replace(propose=partial(windows.deconvolved, detours=2))


class StagedSearch:
    """The `best` fit so far of each sample, its `assessment`, and the stage that found it."""

    def __init__(self, task: SearchTask, quick: bool = False) -> None:
        self.task, self.quick, self.best = task, quick, task.empty_fit()
        self.plain = task.request is not None and task.request.is_plain
        self.cost = torch.full_like(task.rows, torch.inf)
        self.winner = torch.full_like(task.places, -1)
        self.iterations = torch.zeros_like(task.places)
        no = torch.zeros_like(task.places, dtype=torch.bool)
        self.assessment = Assessment(*(t.clone() for t in (self.cost, self.cost, no, no, no)))
        self.unassessed, self.confirmed = no.clone(), no.clone()
        self.stages: Sequence[SearchStage]
        if WINDOWS.suits(task):
            self.stages, self.coherent = (QUICK_WINDOWS if quick else WINDOWS,), ~no
            return
        stages = COMPRESSIBLE if task.bands is not None else QUICK if quick else SPARSE
        self.stages = [stage for stage in stages if not (self.plain and stage is _TRANSFORM)]
        # Where DTAM comes first in any case, coherence is tested on the columns that it chooses.
        self.coherent = no if self.plain and not quick else is_coherent(task).clone()

    def run(self) -> "StagedSearch":
        """Search until every sample is explained, or no stage is left."""
        for number, stage in enumerate(self.stages):
            marked = self._open(stage)
            if not (any(later.always for later in self.stages[number:]) or marked.any()):
                break
            for samples, task in self._parts(marked, stage.whole_batch):
                if isinstance(suited := stage.suits(task), Tensor):
                    samples, task = samples[suited], task.select(suited.nonzero()[:, 0])
                if suited is not False and len(task):
                    report(stage.name)
                    fit = stage.propose(task, self.best.select(samples).trimmed())
                    self._offer(number, samples, task, _checked(task, fit))
        self._assess_the_rest()
        return self

    def run_dtam(self) -> Tensor:
        """Run DTAM alone, on a plain problem. Returns the samples that `run` would go on with."""
        for samples, task in self._parts(~self.coherent, whole_batch=True):
            self._offer(0, samples, task, _checked(task, starts.from_zero(task)))
        self.unassessed &= ~self.coherent  # Assessing these takes a local search.
        self._assess_the_rest()
        return (self.coherent | ~(self.assessment.explained | self.quick)).nonzero()[:, 0]

    def _open(self, stage: SearchStage) -> Tensor:
        """Whether `stage` might still improve each sample."""
        if stage.always:
            return (self.best.misfit > self.task.exact) | (self.winner < 0) | self.task.chooses_size
        self._assess_the_rest()
        return ~self.assessment.explained & ~(self.confirmed & self.assessment.plausible)

    def _parts(self, marked: Tensor, whole_batch: bool) -> Iterator[tuple[Tensor, SearchTask]]:
        """The `marked` samples, in chunks that fit in memory and are all coherent or all not."""
        if not marked.any():
            return
        size = len(marked) if whole_batch and self.plain else self.task.chunk_size
        for coherent, some in enumerate([marked & ~self.coherent, marked & self.coherent]):
            found = some.nonzero()[:, 0]
            for samples in found.split(size) if len(found) else ():
                task = self.task.select(samples)
                yield samples, replace(task, coherent=True) if coherent else task

    def _offer(self, number: int, samples: Tensor, task: SearchTask, fit: SparseFit) -> None:
        """Keep the fits that are better than the best so far."""
        at = self._index(samples)
        self.iterations[at] += fit.iterations
        found, margin = cost(task, fit)
        if self.winner[at].max() >= 0:
            if self.quick and self.stages[number].always:  # A tie wins, as it brings its gains.
                margin = -margin
            better = (found < self.cost[at] - margin) | (self.winner[at] < 0)
            # A second start that ends on the same fit confirms it.
            before = self.best.misfit[at]
            same = ((fit.misfit - before).abs() < 1e-4 * before) & (not self.stages[number].always)
            self.confirmed[at] = same | (self.confirmed[at] & ~better)
            if not len(kept := better.nonzero()[:, 0]):
                return
            at = samples = samples[kept]
            task, fit, found = task.select(kept), fit.select(kept), found[kept]
        self.best = self.best.updated(samples, fit.plain())
        self.cost[at], self.winner[at] = found.nan_to_num(torch.inf), number
        if task.bands is None and not task.coherent:
            self.coherent[at], self.unassessed[at] = self._screen(task, fit), True
        elif type(fit) is SparseFit:
            self.unassessed[at] = True
        else:  # Now, while the fit still has the gains that its stage computed.
            self._assess(samples, task, fit)

    def _index(self, samples: Tensor) -> Tensor | slice:
        """A slice where possible, which is faster."""
        return slice(None) if len(samples) == len(self.task) else samples

    def _screen(self, task: SearchTask, fit: SparseFit) -> Tensor:
        """Which fits count as coherent. Poor ones do, where working sets are the cheaper test."""
        if not (self.quick and starts.uses_working_sets(task)):
            return is_coherent(task, fit)
        found = ~seems_right(task, fit)
        if len(right := (~found).nonzero()[:, 0]):
            found[right] = is_coherent(task.select(right), fit.select(right))
        return found

    def _assess_the_rest(self) -> None:
        for samples, task in self._parts(self.unassessed, whole_batch=True):
            self._assess(samples, task, self.best.select(samples).trimmed())

    def _assess(self, samples: Tensor, task: SearchTask, fit: SparseFit) -> None:
        at = self._index(samples)
        for kept, new in zip(self.assessment, assess(task, fit), strict=True):
            kept[at] = new
        self.unassessed[at] = False


def _checked(task: SearchTask, fit: SparseFit) -> SparseFit:
    """`fit`, with zero for any sample that it explains worse than zero does."""
    worse = ~(fit.misfit <= (1 + round_off(task.dtype)) ** 2)
    if not worse.any():
        return fit
    zeroed = fit.updated(task.indices(), task.empty_fit(), worse)
    return zeroed if task.bands is None else replace(fit, **vars(zeroed))
