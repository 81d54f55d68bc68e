"""Sparse deconvolution by block coordinate descent, in a time proportional to the length.

It lowers `‖y − Ax‖² + penalty · ‖x‖₀` by a local search in one window after another, with the rest
of `x` held. The penalty falls until the fit reaches the noise, and then settles where the
description of `y` is shortest. Last, the weakest entries go while there are more than `k`.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import supports
from ...core.dictionary import Dictionary
from ...core.problem import Problem
from ...core.scaling import divide, normalise, round_off
from ...operators import Dense
from ...operators.arrays import squared_magnitude
from ..devices import median
from ..fit import LocalOptimum, SparseFit
from ..local_search.exchanges import local_search
from ..progress import report
from ..statistics import Statistics
from ..structure import packed
from ..task import SearchTask
from .tiling import Blockwise, Group, Tiling

# The penalty falls by this factor a sweep, down to so many times the noise's variance.
_FALL, _LOWEST = 6.0, 5.0
_MOST_SWEEPS = 40
_DETOURS = 8
# An entry is of the typical size from this share of the median's energy up.
_TYPICAL = 0.2
# A window is searched again once its residual has moved by this share of the penalty.
_MOVED = 0.02
# A column is faint with less than this share of the mean energy, as at an end or in a gap.
_FAINT = 0.05
# An entry can slide if its exchange cost per unit of energy is under this share of the median.
_SLIDING = 0.5
# Columns that correlate by this much cannot be told apart.
_DUPLICATE = 0.99999
# The entries of `y`, or of matrices, that one search takes on. Ctrl-C is handled between two.
_CHUNK = 2**22


def suits(task: SearchTask) -> bool:
    return task.bands is None and Tiling.of(task.operator, task.structure) is not None


def deconvolved(task: SearchTask, _best: SparseFit, detours: int = _DETOURS) -> SparseFit:
    """The least-squares fit on the support that the windows settle on, with their gains."""
    descent, k = _Descent(task, detours), task.k or task.problem.n
    penalty = _lower_penalty(descent, k)
    penalty = _settle_penalty(descent, k, least=penalty * _exceeds_k(descent, k))
    if task.structure.nonneg and task.k is None:
        _split_neighbours(descent, penalty)
    going = descent.size > k
    for _ in range(2 * int((descent.size - k).max()) + _MOST_SWEEPS):
        if not going.any():
            break
        going = descent.sweep(going, penalty, k) | (descent.size > k)
    return descent.fit(k)


def _lower_penalty(descent: "_Descent", k: int) -> Tensor:
    """Fit the strongest entries first, and continue into the noise to estimate its level."""
    task = descent.task
    strongest = squared_magnitude(task.problem.correlate(task.problem.y)).amax(-1)
    penalty, going = strongest, task.rows > 0
    for _ in range(_MOST_SWEEPS):
        lower = (strongest.minimum(penalty) / _FALL).maximum(_LOWEST * descent.variance)
        descent.sweep(going, penalty := lower.where(going, penalty))
        strongest, crowded = descent.addition, 2 * descent.size > task.rows
        going &= (penalty > 1.5 * _LOWEST * descent.variance) & ~_exceeds_k(descent, k) & ~crowded
        if not going.any():
            break
    return penalty


def _exceeds_k(descent: "_Descent", k: int) -> Tensor:
    return descent.size >= 1.5 * k + 2


def _settle_penalty(descent: "_Descent", k: int, least: Tensor) -> Tensor:
    """Sweep until nothing moves, at the entry threshold or, if `k` or the noise needs, below."""
    penalty, most, going = least, torch.full_like(least, torch.inf), descent.task.rows > 0
    for _ in range(_MOST_SWEEPS):
        penalty = descent.entry_threshold.clamp(least, most).where(going, penalty)
        going = descent.sweep(going, penalty)
        lower = 0.7 * descent.addition.minimum(penalty)
        short = (lower > descent.min_penalty) & (descent.size < k)
        most = lower.where(short, most)
        if not (going := going | short).any():
            break
    return penalty


def _split_neighbours(descent: "_Descent", penalty: Tensor) -> None:
    """Admit insignificant entries of a typical size, as where one entry has replaced two.

    Such an entry explains little that its neighbour would not. Noise makes small ones, unless
    entries of both signs may cancel.
    """
    fit, going = descent.found.fit, penalty > 0.9 * descent.entry_threshold
    typical = median(fit.energy.masked_fill(fit.energy == 0, torch.nan))
    descent.sweep(going, _LOWEST * descent.variance)
    energy, threshold = descent.x.square(), (penalty * going)[:, None]
    typical = energy > (_TYPICAL * typical).maximum(threshold)
    descent.x[~typical & (energy < threshold * descent.inflation)] = 0
    descent.update_residual()
    descent.sweep(going, penalty, descent.task.problem.n)


@dataclass
class _Windows:
    """A group's windows in each of `B` samples, and how the last search left each, `(B, W)`.

    Attributes:
        plain: whether it has the shared matrix of its kind.
        seen, size: its residual `(B, W, R)`, and how many entries it held.
        addition, weakest: the most gained by a further column, and the least lost by one fewer.
    """

    group: Group
    plain: Tensor
    seen: Tensor
    size: Tensor
    addition: Tensor
    weakest: Tensor


class _Descent:
    """`x` and its residual, in the task's scale, and each entry's gains as its window saw them."""

    def __init__(self, task: SearchTask, detours: int) -> None:
        tiling, problem = Tiling.of(task.operator, task.structure), task.problem
        assert tiling is not None
        operator = Blockwise(tiling, problem.y)
        problem = replace(problem, dictionary=replace(problem.dictionary, operator=operator))
        # Without `coherent` the last fit takes conjugate gradients, and forms no columns.
        self.task = task = replace(task, problem=problem, coherent=False)
        self.tiling, self.detours, self.sweeps = tiling, detours, 0
        y, n = problem.y, tiling.convolution.shape[1]
        self.x, self.residual = y.new_zeros(len(y), problem.n), y.clone()
        self.inflation, self.exchange = torch.ones_like(self.x.real), torch.zeros_like(self.x.real)
        # Of duplicate columns the fainter is excluded, and an entry on the other is ambiguous.
        self.duplicated, self.excluded = self.x.new_zeros(2, *self.x.shape, dtype=torch.bool)
        self.found = Statistics(task, task.empty_fit())

        self.response, weights = tiling.convolution._response(y.dtype, y.device), operator.weights
        if (weights == weights[0]).all():
            self.response, weights = self.response * weights[0], torch.ones_like(weights)
        self.weights = weights.expand_as(y) if problem.mask is None else weights * problem.mask
        self.share = torch.ones_like(self.inflation)
        self.share[:, :n] = n * normalise(problem.column_norms[:, :n])[0].square()
        self.kinds: dict[object, tuple[Tensor, Dictionary]] = {}
        self.windows = [self._windows(group) for group in tiling.groups(y.device)]

    def _windows(self, group: Group) -> _Windows:
        odd = (self.weights != 1)[:, group.rows].any(-1)
        plain = ~odd & ~(self.share < _FAINT)[:, group.columns].any(-1)
        seen = self.x.new_zeros(*plain.shape, group.rows.shape[-1])
        zeros = self.share.new_zeros(plain.shape)
        return _Windows(group, plain, seen, zeros.long() - 1, zeros, zeros + torch.inf)

    @property
    def size(self) -> Tensor:
        return self.found.size

    @property
    def addition(self) -> Tensor:
        """The largest gain from a further column."""
        return torch.cat([windows.addition for windows in self.windows], -1).amax(-1)

    @property
    def variance(self) -> Tensor:
        """Of the noise in one measurement, and at least that of the round-off."""
        task, found = self.task, self.found
        floor = found.round_off / task.rows.clamp(min=1)
        each = found.fit.misfit / found.dof if task.noise is None else task.noise
        return (task.numbers * each).maximum(floor)

    @property
    def entry_threshold(self) -> Tensor:
        """The description-length cost of adding a column, as a misfit."""
        size, variance = self.size.clamp(min=1), self.variance
        odds = ((self.task.problem.n - size) / size).clamp(min=2)
        gain = ((1 - self.found.fit.misfit) / (size * variance)).clamp(min=_LOWEST)
        return variance * (2 * odds.log() / self.task.numbers + gain.log())

    @property
    def min_penalty(self) -> Tensor:
        """The least penalty worth trying for the given noise or `k`; infinite if none is."""
        task, found = self.task, self.found
        least = 30 * found.round_off / task.rows.clamp(min=1)
        if task.noise is not None:  # If it is slightly too low, it would need far more columns.
            least = least.maximum(_LOWEST * task.numbers * found.fit.misfit / found.dof)
        met = found.fit.misfit <= found.allowance + task.exact
        return least.masked_fill(met | (task.noise is None and task.k is None), torch.inf)

    def sweep(self, going: Tensor, penalty: Tensor, k: int | None = None) -> Tensor:
        """Search the windows where anything could change, and say which samples had any.

        With `k` no window grows, and the weakest give up an entry while there are more than that.
        """
        self.sweeps += 1
        busy, excess = torch.zeros_like(going), (self.size.long() - (k or 0)).clamp(min=0)
        cutoff = penalty[:, None] if k is None else self._loss_of_rank(excess // 2)
        # Round-off alone moves a window's residual by about so much.
        floor = self.found.round_off / self.task.rows.clamp(min=1)
        for number, windows in enumerate(self.windows):
            report(f"deconvolution, sweep {self.sweeps}", number / len(self.windows))
            group = windows.group
            held = self.x[:, group.columns]
            size, moved = (held != 0).sum(-1), self.residual[:, group.rows] - windows.seen
            noise = floor[:, None] * moved.shape[-1] + round_off(held.dtype) ** 2 * _energy(held)
            due = (size != windows.size) | (_energy(moved) > _MOVED * cutoff + noise)
            if k is None:
                due |= (windows.addition > cutoff) | (windows.weakest < cutoff)
                limit = (size + max(held.shape[-1] // 8, 4)).clamp(max=held.shape[-1])
            else:
                drops = ~due & (windows.weakest <= cutoff) & (size > 0)
                drops &= drops.cumsum(-1) <= excess[:, None]
                due, limit, excess = due | drops, size - drops.long(), excess - drops.sum(-1)
            due &= going[:, None]
            busy |= due.any(-1)
            for plain in (True, False):
                chosen = (due & (windows.plain == plain)).nonzero()
                entries = group.rows.shape[-1] * (1 if plain else held.shape[-1])
                for part in chosen.split(max(_CHUNK // entries, 1)) if len(chosen) else ():
                    place = part.unbind(-1)
                    price = penalty[place[0]] * (k is None)
                    problem = self._problem(windows, place, plain, penalty)
                    self._search(windows, place, problem, limit[place], price)
        if busy.any():
            self.update_residual()
        return busy

    def update_residual(self) -> None:
        """Recompute it from the data, since the windows cut the kernel's tails."""
        self.residual = self.task.problem.y - self.task.problem.measure(self.x)
        self.found = Statistics(self.task, self.task.fit_of(self.x, self.residual))

    def _loss_of_rank(self, rank: Tensor) -> Tensor:
        """The loss `(B, 1)` that so many entries are under, or the least that a window offers."""
        fit = self.found.fit
        losses = fit.energy / supports.gather(self.inflation, fit.support)
        losses = losses.nan_to_num(torch.inf).sort().values.gather(-1, rank[:, None])
        weakest = torch.cat([windows.weakest for windows in self.windows], -1)
        return losses.maximum(weakest.amin(-1, keepdim=True))

    def _problem(
        self, windows: _Windows, place: tuple[Tensor, ...], plain: bool, penalty: Tensor
    ) -> Problem:
        """The unit columns of these windows, with their residuals for a `y`."""
        group, whole, samples = windows.group, self.task.problem, place[0][:, None]
        rows, columns = group.rows[place[1]], group.columns[place[1]]
        if group.kind not in self.kinds:
            atoms = self.tiling.atoms(group, self.response).to(self.x.dtype)
            if self.tiling.outliers:
                eye = torch.eye(rows.shape[-1], dtype=atoms.dtype, device=atoms.device)
                atoms = torch.cat([atoms, eye])
            unit, norms = normalise(atoms)
            self.kinds[group.kind] = atoms, Dictionary(Dense(unit.mT), norms)
        atoms, dictionary = self.kinds[group.kind]
        if not plain:
            atoms = atoms * self.weights[samples, rows][:, None]
            if self.tiling.outliers:  # Their columns have no weights.
                atoms[:, -rows.shape[-1] :] = atoms[:, -rows.shape[-1] :] != 0
            dictionary = self._unit_columns(atoms, samples, rows, columns, penalty)
        y, norms = self.residual[samples, rows], dictionary.norms.expand(len(rows), -1)
        parts = (whole.projection, whole.relaxation)
        return Problem(dictionary, 1, y, None, None, torch.ones_like(y.real[:, 0]), norms, *parts)

    def _unit_columns(
        self, atoms: Tensor, samples: Tensor, rows: Tensor, columns: Tensor, penalty: Tensor
    ) -> Dictionary:
        """Of `atoms (W, C, R)`, with zeros for those whose entry could only be spurious."""
        atoms = divide(atoms, self.task.problem.column_norms[samples, columns, None])
        inside, share = torch.linalg.vector_norm(atoms, dim=-1), self.share[samples, columns]
        # A faint column would fit the noise with an entry far larger than any other.
        least = (0.1 * penalty * self.size.clamp(min=1)).clamp(max=_FAINT)
        kept = (inside > 0.7) & (share > least[samples]) | (self.x[samples, columns] != 0)
        # Under a decaying kernel, each column in a gap is a fainter copy of the next.
        overlaps = torch.linalg.vecdot(atoms[:, :-1], atoms[:, 1:]).abs()
        same = overlaps > _DUPLICATE * inside[:, :-1] * inside[:, 1:]
        falls = same & (share[:, 1:] < 0.99 * share[:, :-1])
        rises = same & (share[:, :-1] < 0.99 * share[:, 1:])
        self.excluded[samples, columns] |= pad(falls, (1, 0)) | pad(rises, (0, 1))
        self.duplicated[samples, columns] |= pad(falls, (0, 1)) | pad(rises, (1, 0))
        kept &= ~self.excluded[samples, columns]
        self.residual[samples, rows] += ((self.x[samples, columns] * ~kept)[:, None] @ atoms)[:, 0]
        atoms *= divide(kept.to(inside.dtype), inside)[..., None]
        return Dictionary(Dense(atoms.mT), inside * kept)

    def _search(
        self,
        windows: _Windows,
        place: tuple[Tensor, ...],
        problem: Problem,
        limit: Tensor,
        penalty: Tensor,
    ) -> None:
        """Put back what the windows' own entries explain, and search for better ones."""
        group, samples = windows.group, place[0][:, None]
        rows, columns = group.rows[place[1]], group.columns[place[1]]
        before = self.x[samples, columns]
        start = packed(before != 0)
        target = problem.y + problem.measure_on(start, supports.gather(before, start))
        problem, nonneg = replace(problem, y=target), self.task.structure.nonneg
        effort: Any = {"detours": self.detours, "restarts": 1 if nonneg else self.detours}
        found = local_search(problem, limit, start, nonneg=nonneg, penalty=penalty, **effort)
        width = max(int(supports.size(found.support).max()), 1)
        support, values = found.support[:, :width], found.values[:, :width]
        self.x[samples, columns] = supports.scatter(values, support, problem.n)
        residual = target - problem.measure_on(support, values)
        windows.seen[place] = self.residual[samples, rows] = residual

        used, inflation = values != 0, found.inflation[:, :width]
        losses = (squared_magnitude(values) / inflation).masked_fill(~used, torch.inf)
        windows.size[place] = size = used.sum(-1)
        # A move that the search has just rejected must not trigger another search.
        full = (size == limit) & (size < problem.n)
        windows.addition[place] = found.best_gain.where(full, found.best_gain.minimum(penalty))
        windows.weakest[place] = losses.amin(-1).maximum(penalty)
        fresh = supports.gather(group.core[place[1]] | (before == 0), support) & used
        window, slot = fresh.nonzero().unbind(-1)
        entries = (place[0][window], columns[window, support[window, slot]])
        self.inflation[entries] = inflation[window, slot]
        self.exchange[entries] = found.exchange_gain[window, slot]

    def fit(self, k: int) -> SparseFit:
        """Least squares on the support, cut to `k` if the sweeps ran out before that."""
        report("deconvolution, last fit")
        fit = self.found.fit
        strongest = fit.energy.topk(min(k, fit.width), sorted=False).indices
        fit = self.task.fit_on(fit.support.gather(-1, strongest), self.x)
        self.exchange.masked_fill_(self.duplicated, 0)
        inflation = supports.gather(self.inflation, fit.support)
        exchange = supports.gather(self.exchange, fit.support)
        # Under a smooth kernel, crowded entries can shift together far more cheaply than singly.
        stiffness = -exchange / fit.energy
        sliding = stiffness < _SLIDING * median(stiffness)
        exchange = (exchange / inflation.square()).where(sliding, exchange)
        exchange.masked_fill_(fit.support == supports.EMPTY, -torch.inf)
        gains = (inflation, exchange, fit.support, self.addition)  # Competitors are neighbours.
        return LocalOptimum(fit.support, fit.values, fit.misfit, fit.iterations, *gains)


def _energy(vectors: Tensor) -> Tensor:
    return squared_magnitude(vectors).sum(-1)
