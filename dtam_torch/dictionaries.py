"""Learning a dictionary in which given signals are sparse.

Each step codes a batch by the local search, adds it to running sums that forget early batches, and
solves for all atoms at once: the method of optimal directions, online.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .core import supports
from .core.checks import check_finite, check_integer
from .core.dictionary import Dictionary
from .core.precision import full_precision
from .core.problem import Problem
from .core.scaling import divide, normalise
from .engine.plan import parts_for
from .numerics.least_squares import GRAM_ROUND_OFF, cholesky, cholesky_solve
from .operators import Dense
from .operators.arrays import as_array, squared_magnitude, working_dtype
from .search.exchanges import LocalOptimum, local_search

STEPS = 120
_LEAST_BATCH, _BATCH_PER_ATOM = 1024, 4
# The sums remember about the last seventeenth of all batches.
_FORGETTING = 16
# A pull towards the old atoms, as a share of an atom's mean energy in the sums.
_RIDGE = 0.01
# Codes hold on to the atoms that they were found with, so a step falls short and is lengthened.
_OVERSHOOT = 0.9
# Dense codes fit anything, and teach random atoms nothing. So they start at this share of k.
_FIRST_SHARE = 0.3
# As shares of the run: the codes grow between these, and after the second the atoms settle.
_GROWS, _SETTLES = 0.5, 0.8
# Every so many batches, atoms worth less than this share of the mean are replaced.
_RENEWAL, _WORTHLESS = 5, 0.15
# With few strong signals the atoms would copy them, and fit new ones worse. So a signal is drawn by
# this power of its norm, and its values shrink by up to so many standard errors.
_POWER, _SHRINKAGE = 1.5, 2
_JITTER = 0.1
_CHUNK_ENTRIES = 2**22


def learn_dictionary(Y: Any, n: int, k: int, *, steps: int = STEPS, seed: int = 0) -> Tensor:
    """Learn `n` atoms, of which `k` at a time approximate each signal.

    Strong signals count for more than weak ones, much as in a sum of squared residuals.

    Args:
        Y: `(count, m)`, real or complex, with a signal in each row. It is not centred for you.
        n: the number of atoms.
        k: the nonzeros in each signal's code.
        steps: how many batches to learn from. Each draws `max(1024, 4n)` signals.
        seed: of the first atoms and the batches.

    Returns:
        `(m, n)` with unit columns, on the device of `Y`: an `A` for `recover` or `DTAMNet`.

    Examples:
        >>> import torch
        >>> Y = torch.eye(3)[torch.arange(60) % 2] * torch.arange(1.0, 61)[:, None]
        >>> A = learn_dictionary(Y, 2, 1, steps=20)
        >>> A.abs().amax(1).round(decimals=2).tolist()
        [1.0, 1.0, 0.0]
    """
    Y = as_array(Y, "Y").detach()
    if Y.ndim != 2:
        raise ValueError(f"Y must be (count, m), with a signal in each row, not {tuple(Y.shape)}")
    n = check_integer("n", n, 1)
    k = check_integer("k", k, 1, min(n, Y.shape[1]), ", the fewer of n and the columns of Y")
    steps, seed = check_integer("steps", steps, 1), check_integer("seed", seed, 0)
    check_finite("Y", Y)
    signals = Signals(Y)
    if not signals.weight:
        raise ValueError("Y is all zeros, so there is nothing to learn from it")
    learner = Learner.starting(signals, n, steps, seed)
    learner.learn(signals, k, steps)
    return learner.atoms.to(Y.device).mT


class Signals:
    """Finite signals `(count, m)`, to be drawn by their strength and then scaled to unit norm.

    That weighs them much as a sum of squared residuals would, and wastes no time on faint ones.
    `Y` stays on its device. What is drawn goes to the CPU, where the local search is compiled and
    sums have a fixed order.
    """

    def __init__(self, Y: Tensor) -> None:
        self.Y, self.dtype = Y, working_dtype(Y.dtype)
        chunks = Y.split(max(_CHUNK_ENTRIES // Y.shape[1], 1))
        self.norms = torch.cat([normalise(chunk.to(self.dtype))[1] for chunk in chunks]).cpu()
        if not self.norms.isfinite().all():
            raise ValueError(f"the norm of a signal is beyond the range of {self.dtype}")
        strengths = divide(self.norms, self.norms.max()) ** _POWER
        self.cumulative = strengths.numpy(force=True).cumsum(dtype=np.float64)
        self.weight = self.cumulative[-1]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Distinct signals at unit norm, and how often each came up in `count` stratified draws."""
        places = (np.arange(count) + rng.random(count)) * (self.weight / count)
        rows = self.cumulative.searchsorted(places).clip(max=len(self.Y) - 1)
        picked, times = map(torch.from_numpy, np.unique(rows, return_counts=True))
        drawn = self.Y.index_select(0, picked.to(self.Y.device)).cpu()
        return divide(drawn.to(self.dtype), self.norms[picked, None]), times


@dataclass
class Learner:
    """All that one step hands to the next.

    Attributes:
        atoms: `(n, m)`, of unit norm.
        code_sums, signal_sums: `XᴴX` and `XᴴY`, of the codes `X` and the signals `Y`.
        worth: `(n,)`, what the fits since the last renewal would have lost without each atom.
        planned: the batches over which the codes grow and the atoms settle. More may follow.
        seen: the batches so far, of which a small one counts as a fraction.
    """

    atoms: Tensor
    code_sums: Tensor
    signal_sums: Tensor
    worth: Tensor
    planned: int
    seed: int
    seen: float = 0.0
    steps: int = 0

    @classmethod
    def starting(cls, signals: Signals, n: int, planned: int, seed: int) -> "Learner":
        """With signals for atoms, each moved a little so that no two are the same."""
        rng = np.random.default_rng(seed)
        y, times = signals.draw(n, rng)
        jitter = torch.from_numpy(rng.standard_normal((n, y.shape[1]), np.float32)).to(y)
        atoms = normalise(y.repeat_interleave(times, 0) + _JITTER * normalise(jitter)[0])[0]
        return cls(atoms, y.new_zeros(n, n), 0 * atoms, y.real.new_zeros(n), planned, seed)

    @property
    def batch_size(self) -> int:
        return max(_LEAST_BATCH, _BATCH_PER_ATOM * len(self.atoms))

    def learn(self, signals: Signals, k: int, batches: float) -> None:
        """Learn from so many `batches` of the `signals`."""
        steps = math.ceil(batches) if signals.weight else 0
        with torch.no_grad(), full_precision(self.atoms.device):
            for _ in range(steps):
                rng = np.random.default_rng([self.seed, self.steps + 1])
                self._step(*signals.draw(self.batch_size, rng), k, batches / steps)

    def _step(self, y: Tensor, times: Tensor, k: int, share: float) -> None:
        """Learn from unit signals `y`, drawn so many `times`, as a `share` of a batch."""
        before, self.seen, self.steps = self.seen, self.seen + share, self.steps + 1
        progress, old = self.seen / self.planned, self.atoms
        size = k * np.interp(progress, (_GROWS, _SETTLES), (_FIRST_SHARE, 1))
        boldness = float(np.interp(progress, (_SETTLES, 1), (1, 0)))
        found = _shrunk(_search(old, y, math.ceil(size)), y.shape[1])
        weights = (share * times.to(found.misfit.dtype))[:, None]
        self._remember(y, found, weights, max((before / self.seen) ** _FORGETTING, 1 - share))
        self.atoms = normalise(old + (1 + _OVERSHOOT * boldness * share) * (self._solve() - old))[0]
        if self.seen // _RENEWAL > before // _RENEWAL:
            self._renew(_candidates(old, y, found), _WORTHLESS * boldness)

    def _remember(self, y: Tensor, found: LocalOptimum, weights: Tensor, kept: float) -> None:
        n, held, weighted = len(self.atoms), found.support.clamp(min=0), found.values * weights
        pairs = (held[:, :, None] * n + held[:, None]).flatten()
        products = (weighted.conj()[:, :, None] * found.values[:, None]).flatten()
        self.code_sums = (kept * self.code_sums).flatten().index_add_(0, pairs, products).view(n, n)
        codes = supports.scatter(weighted, found.support, n)
        self.signal_sums = torch.addmm(self.signal_sums, codes.mH, y, beta=kept)
        # An atom is worth what its best rival could not make up for.
        losses = divide(squared_magnitude(found.values), found.inflation).minimum(-found.rival_gain)
        self.worth = self.worth.index_add(0, held.flatten(), (losses * weights).flatten())

    def _solve(self) -> Tensor:
        """The atoms that best fit the remembered signals from their codes."""
        system = self.code_sums.clone()
        ridge = _RIDGE * system.diagonal().real.mean() + torch.finfo(system.dtype).eps
        system.diagonal().add_(ridge)
        return cholesky_solve(cholesky(system)[0], self.signal_sums + ridge * self.atoms)

    def _renew(self, candidates: Tensor, share: float) -> None:
        """Put the first `candidates` in place of unused atoms, and of one of two look-alikes."""
        likeness = (self.atoms @ self.atoms.mH).abs().fill_diagonal_(0)
        bar = self.worth[likeness.argmax(0)].minimum(share * self.worth.mean())
        places = (self.worth <= bar).nonzero()[: len(candidates), 0]
        self.signal_sums -= self.code_sums[:, places] @ self.atoms[places]
        self.signal_sums[places] = self.code_sums[places] = self.code_sums[:, places] = 0
        self.atoms[places] = normalise(candidates[: len(places)])[0]
        self.worth = torch.zeros_like(self.worth)


def _shrunk(found: LocalOptimum, m: int) -> LocalOptimum:
    """With soft-thresholded values, of which at least half is left. An exact fit stays as it is."""
    threshold = _SHRINKAGE * (found.misfit[:, None] / m).sqrt()
    kept = 1 - divide(threshold, found.values.abs()).clamp(max=0.5)
    return replace(found, values=found.values * kept)


def _candidates(atoms: Tensor, y: Tensor, found: LocalOptimum) -> Tensor:
    """What the worst-fitted signals would like in place of their strongest atom, the worst first.

    An atom that stands for two is thus split. A bare residual would only be their difference.
    """
    misfits, order = found.misfit.sort(descending=True, stable=True)
    rows = order[misfits > GRAM_ROUND_OFF * torch.finfo(misfits.dtype).eps][: len(atoms)]
    values = found.values[rows]
    others = values.scatter(-1, values.abs().argmax(-1, keepdim=True), 0)
    return y[rows] - supports.scatter(others, found.support[rows], len(atoms)) @ atoms


def encode(atoms: Tensor, Y: Tensor, k: int) -> Tensor:
    """The codes `(count, n)` of finite signals, with at most `k` nonzeros each."""
    (atoms, lengths), (y, norms) = normalise(atoms), normalise(Y)
    found = _search(atoms, y, k, restarts=1)
    values = divide(found.values * norms[:, None], lengths[found.support])
    return supports.scatter(values, found.support, len(atoms))


def _search(atoms: Tensor, y: Tensor, k: int, restarts: int = 0) -> LocalOptimum:
    """For atoms and signals of unit norm, which `Problem.of` would scale again."""
    dictionary = Dictionary(Dense(atoms.mT), y.real.new_ones(len(atoms)))
    norms = y.real.new_ones(len(y)), dictionary.norms.expand(len(y), -1)
    problem = Problem(dictionary, k, y, None, None, *norms, *parts_for(dictionary.operator, k))
    # A change to the kernel in the midst of a run would make the result depend on earlier calls.
    return local_search(problem, k, restarts=restarts, compiled=True)
