"""A batch of least-squares fits that columns enter and leave by pivoting.

Each row of a tableau stands for a vector `v`. It stores `Aᴴv`, and then the coefficients in `v` of
the support's columns `A_S`. The rows are the residuals, whose coefficients are `−x`, and the dual
basis of `A_S`, whose coefficients are `H = (A_Sᴴ A_S)⁻¹`. Adding or removing a column is a rank-one
update, and the change that it makes to the misfit `‖y − Ax‖²` has a closed form. `kernel.cpu` has a
compiled version.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.batch import select_rows
from ..core.problem import Problem
from ..core.scaling import round_off
from ..operators.arrays import squared_magnitude
from .least_squares import GRAM_ROUND_OFF, cholesky, solve_triangular

MOST_REFINEMENTS = 20


class Tolerances(NamedTuple):
    """The thresholds that allow for round-off in a tableau.

    Attributes:
        least_pivot: a column is dependent if its squared distance from the span is less than this
            times the squared norm of its coefficients in that span.
        exact: the misfit of an exact fit, over `‖y‖² + ‖x‖²`.
        cancellation: a misfit that pivots have reduced to this fraction is computed again.
        most_error_growth: a tableau is rebuilt once a pivot amplifies round-off by more than this.
        margin: the fraction of the misfit that an exchange must gain.
    """

    eps: float
    least_pivot: float
    exact: float
    cancellation: float
    most_error_growth: float
    margin: float = 1e-4

    @classmethod
    @cache
    def of(cls, dtype: torch.dtype) -> "Tolerances":
        eps = torch.finfo(dtype).eps
        return cls(eps, 16 * eps, (2 * round_off(dtype)) ** 2, GRAM_ROUND_OFF * eps, eps**-0.4)


@dataclass
class Tableau:
    """`B` fits with room for `w` columns. The snapshots of each fall into `G` groups of `P`.

    All snapshots are one group unless they may differ in their mask or their matrix.

    Attributes:
        problem: the `B·G·P` rows.
        support: `(B, w)`.
        residuals, duals: `(B, G, P, n + w)` and `(B, G, w, n + w)`; zeros in unused slots.
        outside: `(B, G, n)`, each column's squared distance from the span of the support.
        excluded: `(B, n)`, the columns that are in the support or zero.
        energy, misfit, measured: `(B,)`: `‖y‖²`, `‖y − Ax‖²`, and its value at the last `refine`.
        error_growth: `(B,)`, the most that a pivot has amplified round-off.
    """

    problem: Problem
    support: Tensor
    residuals: Tensor
    duals: Tensor
    outside: Tensor
    excluded: Tensor
    energy: Tensor
    misfit: Tensor
    measured: Tensor
    error_growth: Tensor

    @classmethod
    def of(cls, problem: Problem, support: Tensor, width: int) -> "Tableau":
        """The fits on `support`, without the columns that depend on earlier ones."""
        count, n, support = len(support), problem.n, supports.compact(support)
        snapshots, given = len(problem.y) // count, support.shape[-1]
        differ = problem.mask is not None or bool(problem.dictionary.operator.batch_shape)
        groups = snapshots if differ else 1
        first = _first_rows(problem, snapshots // groups)
        own = support.repeat_interleave(groups, 0)
        images = first.overlaps(own).conj()
        whitener, used = _whitener(images, own)
        basis = whitener @ images
        present = first.column_norms > 0
        outside = present.to(problem.y.real.dtype) - squared_magnitude(basis).sum(1)
        duals = whitener.mH @ torch.cat([basis, whitener], -1)
        duals = pad(duals, (0, width - given, 0, width - given)).unflatten(0, (count, groups))
        held = used.view(count, groups, -1).any(1)
        energy = squared_magnitude(problem.y).view(count, -1).sum(-1)
        tableau = cls(
            problem,
            supports.widen(support.masked_fill(~held, supports.EMPTY), width),
            duals.new_zeros(count, groups, snapshots // groups, n + width),
            duals,
            outside.view(count, groups, n),
            supports.scatter(held, support, n) | ~present.view(count, groups, n).any(1),
            energy,
            energy,
            energy,
            torch.zeros_like(energy),
        )
        tableau.refine()
        return tableau

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances.of(self.duals.dtype)

    @property
    def size(self) -> Tensor:
        return supports.size(self.support)

    @property
    def values(self) -> Tensor:
        """`(B, G, P, w)`."""
        return -self.residuals[..., self.problem.n :]

    @property
    def inflation(self) -> Tensor:
        """`Hᵢᵢ`, `(B, G, w)`."""
        return self.duals[..., self.problem.n :].diagonal(dim1=-2, dim2=-1).real

    @property
    def round_off(self) -> Tensor:
        """The misfit of an exact fit, `(B,)`."""
        return self.tolerances.exact * (self.energy + squared_magnitude(self.values).sum((1, 2, 3)))

    def select(self, samples: Tensor) -> "Tableau":
        """The fits of these `samples`, which are in ascending order."""
        if len(samples) == len(self.support):
            return self
        rows = rows_of(samples, len(self.problem.y) // len(self.support))
        return replace(select_rows(self, samples), problem=self.problem.select(rows))

    def refine(self) -> None:
        """Correct the values, the correlations and the misfit against the data."""
        problem, n, shape = self.problem, self.problem.n, self.residuals.shape[:3]
        support = self.support.repeat_interleave(shape[1] * shape[2], 0)
        values, converged = self.values, False
        for turn in range(MOST_REFINEMENTS + 1):
            residual = problem.y - problem.measure_on(support, values.flatten(0, 2))
            slopes = problem.correlate(residual)
            step = supports.gather(slopes, support).unflatten(0, shape) @ self.duals
            if converged or turn == MOST_REFINEMENTS:
                break
            values = values + step[..., n:]
            sizes = (squared_magnitude(part).sum(-1) for part in (step[..., n:], values))
            converged = bool((next(sizes) <= self.tolerances.eps * next(sizes)).all())
        # The residual's round-off has a part within the span, which must not look like a gain.
        self.residuals = torch.cat([slopes.unflatten(0, shape) - step[..., :n], -values], -1)
        self.misfit = self.measured = squared_magnitude(residual).view(shape[0], -1).sum(-1)

    def enter(self, column: Tensor) -> None:
        """Add each sample's `column (B,)`, unless that is `EMPTY` or depends on the others."""
        n, (count, groups, width) = self.problem.n, self.duals.shape[:3]
        samples, wanted, place = self._all_samples(), column != supports.EMPTY, column.clamp(min=0)
        first = _first_rows(self.problem, self.residuals.shape[2])
        image = first.overlaps(column.repeat_interleave(groups)[:, None])[:, 0].conj()
        weights = supports.gather(image, self.support.repeat_interleave(groups, 0))
        new = pad(image, (0, width)).view(count, groups, -1)
        new = new - (weights.view(count, groups, 1, width) @ self.duals)[:, :, 0]
        slot = (self.support == supports.EMPTY).byte().argmax(-1)
        new[samples, :, n + slot] = 1
        pivot, spread = new[samples, :, place].real, squared_magnitude(new[..., n:]).sum(-1)
        independent = wanted[:, None] & (pivot > self.tolerances.least_pivot * spread)
        inverse = torch.where(independent, 1 / pivot, 0)
        self._pivot(new, place, inverse, -1)
        self.duals[samples, :, slot] += new * inverse[..., None]
        self.support[samples, slot] = column.where(independent.any(-1), self.support[samples, slot])
        self.excluded[samples, place] |= independent.any(-1)
        self.outside[samples, :, place] *= ~wanted[:, None]
        self.error_growth = self.error_growth.maximum((spread * inverse).amax(-1))

    def leave(self, slot: Tensor) -> None:
        """Drop the column in each sample's `slot (B,)`, unless that is `EMPTY`."""
        n, samples, wanted, slot = self.problem.n, self._all_samples(), slot >= 0, slot.clamp(min=0)
        inflation = self.inflation[samples, :, slot] * wanted[:, None]
        inverse = _reciprocal(inflation)
        self._pivot(self.duals[samples, :, slot], n + slot, inverse, 1)
        samples, slot = samples[wanted], slot[wanted]
        self.duals[samples, :, slot] = 0
        self.duals[samples, :, :, n + slot] = self.residuals[samples, :, :, n + slot] = 0
        column = self.support[samples, slot]
        self.outside[samples, :, column] = inverse[wanted]
        self.excluded[samples, column] = False
        self.support[samples, slot] = supports.EMPTY
        self.error_growth = self.error_growth.maximum(inflation.amax(-1))

    def additions(self, nonneg: bool) -> Tensor:
        """The decrease in the misfit from adding each column, `(B, n)`."""
        slopes = self.residuals[..., : self.problem.n]
        falls = squared_magnitude(slopes.clamp(min=0) if nonneg else slopes).sum(2)
        gains = torch.where(self.outside > 2 * self.tolerances.least_pivot, falls / self.outside, 0)
        return gains.sum(1).masked_fill(self.excluded, 0)

    def weakest(self) -> tuple[Tensor, Tensor]:
        """The smallest increase in the misfit from dropping a column, and its slot: `(B,)` each."""
        losses = self._losses().sum(1).masked_fill(self.support == supports.EMPTY, torch.inf)
        loss, slot = losses.min(-1)
        return loss, slot

    def best_exchanges(self, nonneg: bool) -> tuple[Tensor, Tensor]:
        """The decrease in the misfit from each slot's best exchange, and its column: `(B, w)`.

        With `h = 1/Hᵢᵢ` it is `|c + xhw|² / (d + h|w|²)` minus the loss `h|x|²`. The two nearly
        cancel, so the difference is simplified algebraically.
        """
        n, least = self.problem.n, 2 * self.tolerances.least_pivot
        slopes, parts, own = self.residuals[..., :n], self.duals[..., :n], self.outside[:, :, None]
        share, losses = _reciprocal(self.inflation)[..., None], self._losses()[..., None]
        pull = self.values.mT * share
        falls = (parts * (2 * pull @ slopes.conj())).real.addcmul(losses, own, value=-1)
        falls += squared_magnitude(slopes).sum(2, keepdim=True)
        freed = torch.addcmul(own, squared_magnitude(parts), share)
        usable = (freed > least) & ~self.excluded[:, None, None]
        if nonneg:
            usable &= torch.addcmul(slopes, pull, parts) > 0
        # A column within the span changes nothing; any gain would be round-off.
        gains = torch.where(usable, falls.masked_fill_(own <= least, 0) / freed, -losses).sum(1)
        gains.masked_fill_(~usable.any(1) | (self.support == supports.EMPTY)[..., None], -torch.inf)
        gain, competitor = gains.max(-1)
        while nonneg and (refused := (gain > 0) & ~self._stay_positive(competitor)).any():
            gains.scatter_(
                -1, competitor[..., None], gain.masked_fill(refused, -torch.inf)[..., None]
            )
            gain, competitor = gains.max(-1)
        return gain, competitor.masked_fill(gain == -torch.inf, supports.EMPTY)

    def _stay_positive(self, competitor: Tensor) -> Tensor:
        """Whether `x` stays positive if each `competitor (B, w)` takes its slot. One snapshot."""
        n, width = self.problem.n, competitor.shape[-1]
        values, share = self.values[:, 0, 0], _reciprocal(self.inflation[:, 0])
        parts = self.duals[:, 0].gather(-1, competitor[:, None].expand(-1, width, -1)).mT
        part = parts.diagonal(dim1=-2, dim2=-1)
        entering = (self.residuals[:, 0, 0].gather(-1, competitor) + values * share * part) / (
            self.outside[:, 0].gather(-1, competitor) + share * part.square()
        )
        shifts = self.duals[:, 0, :, n:] * (share * (values - part * entering))[..., None]
        after = values[:, None] - shifts - parts * entering[..., None]
        after.diagonal(dim1=-2, dim2=-1).fill_(1)
        return ((after > 0) | (self.support == supports.EMPTY)[:, None]).all(-1)

    def _losses(self) -> Tensor:
        return squared_magnitude(self.values).sum(2) * _reciprocal(self.inflation)

    def _pivot(self, row: Tensor, place: Tensor, inverse: Tensor, sign: int) -> None:
        """Make all rows zero at `place (B,)`, where `row (B, G, n + w)` is `1 / inverse`."""
        samples, scaled = self._all_samples(), (row * inverse[..., None])[:, :, None]
        removed = self.residuals[samples, :, :, place]
        self.misfit = self.misfit + sign * (squared_magnitude(removed).sum(-1) * inverse).sum(-1)
        self.residuals.addcmul_(removed[..., None], scaled, value=-1)
        self.duals.addcmul_(self.duals[samples, :, :, place][..., None], scaled, value=-1)
        lengths = squared_magnitude(row[..., : self.problem.n])
        self.outside.addcmul_(lengths, inverse[..., None], value=sign)

    def _all_samples(self) -> Tensor:
        return torch.arange(len(self.support), device=self.support.device)


def rows_of(samples: Tensor, snapshots: int) -> Tensor:
    """The rows of a problem that hold these `samples`."""
    return (samples[:, None] * snapshots + torch.arange(snapshots, device=samples.device)).flatten()


def _first_rows(problem: Problem, step: int) -> Problem:
    """The first of every `step` rows."""
    if step == 1:
        return problem
    return problem.select(torch.arange(0, len(problem.y), step, device=problem.y.device))


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0)


def _whitener(images: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis in terms of the columns `(B, w, w)`, and which are independent."""
    width, least = support.shape[-1], Tolerances.of(images.dtype).least_pivot
    gram = images.gather(-1, support.clamp(min=0)[:, None].expand(-1, width, -1))
    identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
    used, slots = support != supports.EMPTY, torch.arange(1, width + 1, device=gram.device)
    while True:
        pairs = used[:, None] & used[:, :, None]
        factor, failed = cholesky(gram.where(pairs, identity))
        whitener = solve_triangular(factor, identity, upper=False)
        independent = (least * squared_magnitude(whitener).sum(-1) < 1) & (slots != failed[:, None])
        if independent.all():
            return whitener * pairs, used
        # The pivots after the first dependent column are unreliable, so test them again.
        used = used & (independent | ((~independent).cumsum(-1) > 1))
