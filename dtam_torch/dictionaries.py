"""Learning a dictionary in which given signals are sparse.

Each step codes a batch by the local search, adds it to running sums that forget early batches, and
solves for all atoms at once: the method of optimal directions, online. With many atoms, `DTAMNet`
codes the batch, only the diagonal of the sums is kept, and a gradient step replaces the solve.
"""

import math
import warnings
from collections.abc import Callable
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
from .kernel import dispatch
from .network import DTAMNet
from .numerics.least_squares import GRAM_ROUND_OFF, cholesky, cholesky_solve
from .operators import Dense
from .operators.arrays import as_array, squared_magnitude, working_dtype
from .search.fit import LocalOptimum, SparseFit
from .search.local_search.exchanges import local_search
from .search.local_search.working_sets import is_wide, search_working_sets

STEPS = 120
_LEAST_BATCH, _BATCH_PER_ATOM = 1024, 4
# Up to this many atoms are solved for exactly, and the batch grows with them.
_MOST_EXACT = 1024
# At batch t, the sums are multiplied by (1 − 1/t) to this power.
_FORGETTING = 16
# A penalty on the change of the atoms, as a share of an atom's mean energy in the sums.
_RIDGE, _DESCENT_RIDGE = 0.01, 0.25
# Codes favour the atoms that they were found with, so the plain update is too short.
_OVER_RELAXATION = 0.9
# Dense codes fit well in any dictionary and hardly improve it, so they start at this share of k.
_FIRST_SHARE = 0.3
# As shares of the run: the codes grow between these, and after the second the atoms settle.
_GROWS, _SETTLES = 0.5, 0.8
# At this interval in batches, atoms with less than this share of the mean importance are replaced.
_REPLACE_EVERY, _LEAST_IMPORTANCE = 5, 0.15
# Against overfitting a few strong signals: each is drawn by this power of its norm, not by the
# square, and its values shrink by up to this many standard errors.
_POWER, _SHRINKAGE = 1.5, 2
# One signal may get an atom's share of the draws, 1/n, or this many times the mean if that is more.
_MOST_OVER_MEAN = 50
# Outliers: their largest share of the signals, the gap in norm, their least share of the weight.
_OUTLIER_SHARE, _OUTLIER_GAP, _OUTLIER_WEIGHT = 0.1, 4, 0.05
_JITTER = 0.1
_CHUNK_ENTRIES = 2**22


def learn_dictionary(
    Y: Any,
    n: int,
    k: int,
    *,
    steps: int = STEPS,
    seed: int = 0,
    init: Any = None,
    nonneg: bool = False,
    progress: Callable[[float], object] | None = None,
) -> Tensor:
    """Learn `n` atoms, of which `k` at a time approximate each signal.

    Strong signals count for more than weak ones, much as in a sum of squared residuals.

    Args:
        Y: `(..., m)`, real or complex, with a signal along the last axis. It is not centred.
        n: the number of atoms.
        k: the nonzeros in each signal's code.
        steps: how many batches to learn from. Each draws `4n` signals, within 1,024 to 4,096.
        seed: of the first atoms and the batches.
        init: `(m, n)`, the atoms to start from. By default they are drawn from `Y`.
        nonneg: whether the codes have no negative entry. The atoms may have either sign.
        progress: called after each step with the share of the steps that are done.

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
    if Y.ndim < 2:
        raise ValueError(f"Y must be (count, m), or have more leading axes, not {tuple(Y.shape)}")
    n = check_integer("n", n, 1)
    k = check_integer("k", k, 1, min(n, Y.shape[-1]), ", the smaller of n and the last axis of Y")
    steps, seed = check_integer("steps", steps, 1), check_integer("seed", seed, 0)
    if not isinstance(nonneg, bool | np.bool_):
        raise TypeError(f"nonneg must be True or False, but is {nonneg!r}")
    if nonneg and Y.is_complex():
        raise ValueError(f"nonneg=True needs real data, but Y is {Y.dtype}")
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function of one number, but is {progress!r}")
    check_finite("Y", Y)
    signals = SignalSampler(Y.flatten(0, -2), n)
    if not signals.weight:
        raise ValueError("Y is all zeros, so there is nothing to learn from it")
    first = None if init is None else _checked_init(init, n, Y).mT
    learner = Learner.starting(signals, n, steps, seed, first)
    learner.learn(signals, k, steps, bool(nonneg), progress)
    return learner.atoms.to(Y.device).mT


def _checked_init(init: Any, n: int, Y: Tensor) -> Tensor:
    init, shape = as_array(init, "init").detach(), (Y.shape[-1], n)
    if init.shape != shape:
        hint = "; the atoms are its columns, so pass init.T" if init.shape == shape[::-1] else ""
        raise ValueError(f"init must have shape (m, n) = {shape}, not {tuple(init.shape)}{hint}")
    if init.is_complex() and not Y.is_complex():
        raise ValueError("init is complex but Y is real; convert Y to learn complex atoms")
    check_finite("init", init)
    return init


class SignalSampler:
    """Finite signals `(count, m)`, to be drawn by their strength and then scaled to unit norm.

    That weighs them much as a sum of squared residuals would, and wastes no time on faint ones.
    `Y` stays on its device. What is drawn goes to the CPU, where the local search is compiled and
    sums have a fixed order.
    """

    def __init__(self, Y: Tensor, n: int) -> None:
        self.Y, self.dtype = Y, working_dtype(Y.dtype)
        chunks = Y.split(max(_CHUNK_ENTRIES // Y.shape[1], 1))
        self.norms = torch.cat([normalise(chunk.to(self.dtype))[1] for chunk in chunks]).cpu()
        if not self.norms.isfinite().all():
            raise ValueError(f"the norm of a signal is beyond the range of {self.dtype}")
        norms = self.norms.numpy().astype(np.float64)
        peaks = torch.cat([chunk.to(self.dtype).abs().amax(1) for chunk in chunks])
        _warn_of_outliers(norms, peaks.numpy(force=True))
        self.cumulative = _draw_weights(norms, n).cumsum()
        self.weight = self.cumulative[-1]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Distinct signals at unit norm, and how often each came up in `count` stratified draws."""
        places = (np.arange(count) + rng.random(count)) * (self.weight / count)
        rows = self.cumulative.searchsorted(places).clip(max=len(self.Y) - 1)
        picked, times = map(torch.from_numpy, np.unique(rows, return_counts=True))
        return self._unit(picked), times

    def draw_distinct(self, count: int, rng: np.random.Generator) -> Tensor:
        """Up to `count` signals at unit norm, drawn without replacement."""
        chances = np.diff(self.cumulative, prepend=0) / self.weight
        rows = rng.choice(len(chances), min(count, np.count_nonzero(chances)), False, chances)
        return self._unit(torch.from_numpy(rows))

    def _unit(self, rows: Tensor) -> Tensor:
        drawn = self.Y.index_select(0, rows.to(self.Y.device)).cpu()
        return divide(drawn.to(self.dtype), self.norms[rows, None])


def _draw_weights(norms: np.ndarray, n: int) -> np.ndarray:
    """The norms to `_POWER`, capped so that no one signal dominates a batch."""
    if not (count := np.count_nonzero(norms)):
        return norms
    median = float(np.median(norms[norms > 0]))
    weights = (norms.clip(max=1e100 * median) / median) ** _POWER
    share = min(max(1 / n, _MOST_OVER_MEAN / count), 1)
    # If j weights are capped at c, then c = share · (j c + the sum of the rest). The least c holds.
    rest = np.sort(weights).cumsum()[::-1][: math.ceil(1 / share - 1e-6)]
    return weights.clip(max=(share * rest / (1 - share * np.arange(len(rest)))).min())


def _warn_of_outliers(norms: np.ndarray, peaks: np.ndarray) -> None:
    """Outliers are far stronger than all other signals, and are few or share one extreme entry."""
    ranked = np.sort(norms[norms > 0])[::-1]
    counts = 1 + np.flatnonzero(ranked[:-1] / _OUTLIER_GAP > ranked[1:])
    sharing = np.count_nonzero(peaks == peaks.max())
    if not len(counts := counts[(counts <= _OUTLIER_SHARE * len(ranked)) | (counts == sharing)]):
        return
    count, weights = counts[-1], (ranked / ranked[0]) ** _POWER
    if weights[:count].sum() > _OUTLIER_WEIGHT * weights.sum():
        warnings.warn(
            f"{count} of the {len(norms)} signals, such as number {norms.argmax()}, have over "
            f"{_OUTLIER_GAP} times the norm of all others, so atoms will be spent on them. If they "
            "hold a no-data value such as -9999, remove them; or scale each signal to unit norm",
            stacklevel=4,
        )


@dataclass
class Learner:
    """The state of learning between two steps.

    Attributes:
        atoms: `(n, m)`, of unit norm.
        code_sums, signal_sums: `XᴴX` and `XᴴY`, of the codes `X` and the signals `Y`. With many
            atoms, the first is only its diagonal, and the second is empty.
        worth: `(n,)`, each atom's importance, summed since atoms were last replaced.
        planned: the batches over which the codes grow and the atoms settle. More may follow.
        seen: the batches so far, of which a small one counts as a fraction.
        warm: whether the first atoms were given, so that the codes start at their full size.
    """

    atoms: Tensor
    code_sums: Tensor
    signal_sums: Tensor
    worth: Tensor
    planned: int
    seed: int
    seen: float = 0.0
    steps: int = 0
    warm: bool = False

    @classmethod
    def starting(
        cls, signals: SignalSampler, n: int, planned: int, seed: int, first: Tensor | None = None
    ) -> "Learner":
        """Start from signals, each perturbed so that no two are the same.

        The nonzero rows of `first`, `(n, m)`, are used where they are given.
        """
        rng = np.random.default_rng(seed)
        y, times = signals.draw(n, rng)
        jitter = torch.from_numpy(rng.standard_normal((n, y.shape[1]), np.float32)).to(y)
        atoms = normalise(y.repeat_interleave(times, 0) + _JITTER * normalise(jitter)[0])[0]
        # Many atoms move slowly, so they would not recover from the repeats and the jitter.
        if not (exact := n <= _MOST_EXACT) and signals.weight:
            distinct = signals.draw_distinct(n, rng)
            atoms[: len(distinct)] = distinct
        if first is not None:
            given, lengths = normalise(first.cpu().to(working_dtype(first.dtype, y.dtype)))
            atoms = given.to(y.dtype).where(lengths[:, None] > 0, atoms).contiguous()
        sums = (y.new_zeros(n, n), 0 * atoms) if exact else (y.real.new_zeros(n), y.new_zeros(0))
        return cls(atoms, *sums, y.real.new_zeros(n), planned, seed, warm=first is not None)

    @property
    def batch_size(self) -> int:
        return max(_LEAST_BATCH, _BATCH_PER_ATOM * min(len(self.atoms), _MOST_EXACT))

    def learn(
        self,
        signals: SignalSampler,
        k: int,
        batches: float,
        nonneg: bool = False,
        progress: Callable[[float], object] | None = None,
    ) -> None:
        """Learn from so many `batches` of the `signals`."""
        steps = math.ceil(batches) if signals.weight else 0
        for step in range(steps):
            rng = np.random.default_rng([self.seed, self.steps + 1])
            with torch.no_grad(), full_precision(self.atoms.device):
                self._step(*signals.draw(self.batch_size, rng), k, batches / steps, nonneg)
            if progress is not None:
                progress((step + 1) / steps)

    def _step(self, y: Tensor, times: Tensor, k: int, share: float, nonneg: bool) -> None:
        """Learn from unit signals `y`, drawn so many `times`, as a `share` of a batch."""
        before, self.seen, self.steps = self.seen, self.seen + share, self.steps + 1
        done, old = self.seen / self.planned, self.atoms
        size = k if self.warm else k * np.interp(done, (_GROWS, _SETTLES), (_FIRST_SHARE, 1))
        fade = float(np.interp(done, (_SETTLES, 1), (1, 0)))
        exact = self.code_sums.ndim == 2
        found, importance = _batch_codes(old, y, math.ceil(size), nonneg, exact)
        weights = (share * times.to(found.misfit.dtype))[:, None]
        kept = max((before / self.seen) ** _FORGETTING, 1 - share)
        change = (self._solve if exact else self._descend)(y, found, weights, kept) - old
        self.atoms = normalise(old + (1 + _OVER_RELAXATION * fade * share) * change)[0]
        held = found.support.clamp(min=0).flatten()
        self.worth = self.worth.index_add(0, held, (importance * weights).flatten())
        if self.seen // _REPLACE_EVERY > before // _REPLACE_EVERY:
            self._replace_atoms(_replacements(old, y, found), _LEAST_IMPORTANCE * fade)

    def _solve(self, y: Tensor, found: SparseFit, weights: Tensor, kept: float) -> Tensor:
        """The atoms that best fit this batch, and a `kept` share of the earlier ones."""
        n, held, weighted = len(self.atoms), found.support.clamp(min=0), found.values * weights
        pairs = (held[:, :, None] * n + held[:, None]).flatten()
        products = (weighted.conj()[:, :, None] * found.values[:, None]).flatten()
        self.code_sums = (kept * self.code_sums).flatten().index_add_(0, pairs, products).view(n, n)
        codes = supports.scatter(weighted, found.support, n)
        self.signal_sums = torch.addmm(self.signal_sums, codes.mH, y, beta=kept)
        system = self.code_sums.clone()
        ridge = _RIDGE * system.diagonal().real.mean() + torch.finfo(system.dtype).eps
        system.diagonal().add_(ridge)
        return cholesky_solve(cholesky(system)[0], self.signal_sums + ridge * self.atoms)

    def _descend(self, y: Tensor, found: SparseFit, weights: Tensor, kept: float) -> Tensor:
        """One gradient step on the same objective, in which earlier batches only penalise change.

        An atom's step is divided by its energy in the sums, and their common length is optimal.
        """
        n, roots = len(self.atoms), weights.sqrt()
        codes = _sparse(found.support, found.values * roots, n)
        gradient = codes.t() @ (y * roots - codes @ self.atoms).conj_physical()
        energies = (found.energy * weights).flatten()
        earlier = kept * self.code_sums
        self.code_sums = earlier.index_add(0, found.support.clamp(min=0).flatten(), energies)
        # Without it a rare atom would copy the few signals that use it.
        ridge = _DESCENT_RIDGE * self.code_sums.mean() + torch.finfo(y.dtype).eps
        direction = gradient.conj_physical() / (self.code_sums + ridge)[:, None]
        sizes = squared_magnitude(direction).sum(-1)
        curvature = squared_magnitude(codes @ direction).sum() + sizes @ (earlier + ridge)
        return self.atoms + divide(sizes @ (self.code_sums + ridge), curvature) * direction

    def _replace_atoms(self, candidates: Tensor, share: float) -> None:
        """Put the first `candidates` in place of unused atoms, and of one of two similar ones."""
        weak = (self.worth <= share * self.worth.mean()).nonzero()[: self.batch_size, 0]
        nearest = [
            (self.atoms[run] @ self.atoms.mH).abs().scatter_(1, run[:, None], 0).argmax(1)
            for run in weak.split(max(_CHUNK_ENTRIES // len(self.atoms), 1))
        ]
        places = weak[self.worth[weak] <= self.worth[torch.cat(nearest)]][: len(candidates)]
        if self.code_sums.ndim == 2:
            self.signal_sums -= self.code_sums[:, places] @ self.atoms[places]
            self.signal_sums[places] = self.code_sums[:, places] = 0
        self.code_sums[places] = 0
        self.atoms[places] = normalise(candidates[: len(places)])[0]
        self.worth = torch.zeros_like(self.worth)


def _sparse(support: Tensor, values: Tensor, n: int) -> Tensor:
    """The codes `(count, n)`, in a sparse layout."""
    rows = torch.arange(len(support), device=support.device)[:, None].expand_as(support)
    places = torch.stack([rows, support.clamp(min=0)]).flatten(1)
    # torch 2.11 warns of unchecked invariants even if `check_invariants` is given.
    with torch.sparse.check_sparse_tensor_invariants(False):
        return torch.sparse_coo_tensor(places, values.flatten(), (len(support), n))


def _batch_codes(
    atoms: Tensor, y: Tensor, k: int, nonneg: bool, search: bool
) -> tuple[SparseFit, Tensor]:
    """The codes, and each entry's importance: how much the misfit would rise without it.

    They are found by the local `search`, or else by `DTAMNet`, which is faster on many atoms.
    """
    if search:
        fit = _search(atoms, y, k, nonneg)
        shrunk = _shrunk(fit, y.shape[1])
        # Another atom may make up for part of what is lost.
        return shrunk, divide(shrunk.energy, fit.inflation).minimum(-fit.exchange_gain)
    dispatch.load_now(y.dtype, fused=True)  # As in `_search`.
    out = DTAMNet(atoms.mT, k, nonneg=nonneg).solve(y, sparse=True)
    found = SparseFit(out.indices, out.values, out.residual_norm.square(), out.iterations)
    shrunk = _shrunk(found, y.shape[1])
    return shrunk, shrunk.energy


def _shrunk(fit: SparseFit, m: int) -> SparseFit:
    """Soft thresholding that keeps at least half of each value. An exact fit stays as it is."""
    threshold = _SHRINKAGE * (fit.misfit / m)[:, None].sqrt()
    factors = 1 - divide(threshold, fit.values.abs()).clamp(max=0.5)
    return replace(fit, values=fit.values * factors)


def _replacements(atoms: Tensor, y: Tensor, found: SparseFit) -> Tensor:
    """Each signal minus all but its strongest atom, from the worst-fitted signal on.

    This splits an atom that has merged two. The residual alone would only be their difference.
    """
    misfits, order = found.misfit.sort(descending=True, stable=True)
    rows = order[misfits > GRAM_ROUND_OFF * torch.finfo(misfits.dtype).eps][: len(atoms)]
    values = found.values[rows]
    others = values.scatter(-1, values.abs().argmax(-1, keepdim=True), 0)
    return y[rows] - _sparse(found.support[rows], others, len(atoms)) @ atoms


def encode(atoms: Tensor, Y: Tensor, k: int, nonneg: bool = False) -> Tensor:
    """The codes `(count, n)` of finite signals, with at most `k` nonzeros each."""
    (atoms, lengths), (y, norms) = normalise(atoms), normalise(Y)
    found = _search(atoms, y, k, nonneg, restarts=1)
    values = divide(found.values * norms[:, None], lengths[found.support])
    return supports.scatter(values, found.support, len(atoms))


def _search(atoms: Tensor, y: Tensor, k: int, nonneg: bool, restarts: int = 0) -> LocalOptimum:
    """For atoms and signals of unit norm, which `Problem.of` would scale again."""
    dictionary = Dictionary(Dense(atoms.mT), y.real.new_ones(len(atoms)))
    norms = y.real.new_ones(len(y)), dictionary.norms.expand(len(y), -1)
    problem = Problem(dictionary, k, y, None, None, *norms, *parts_for(dictionary.operator, k))
    # Switching to the kernel during a run would make the result depend on earlier calls.
    if is_wide(problem, k):
        return search_working_sets(problem, k, nonneg=nonneg, compiled=True)
    return local_search(problem, k, nonneg=nonneg, restarts=restarts, compiled=True)
