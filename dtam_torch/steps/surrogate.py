"""Surrogate gradients for β, γ and other parameters that affect only the choice of columns.

The true gradients of such parameters are zero. The surrogate treats each column's membership of the
support, which is 0 or 1, as a real number. Its derivative is that of a sigmoid at each of the two
cutoffs of an iteration: top-q and compression.

Each cutoff passes a fixed number of columns. So the membership that one column gains is taken from
those nearest the cutoff, and a column that is found one layer early frees a place in the next
layer. Without this, only the last layers would learn.

The forward pass only records the choices. The derivatives over all `n` columns are written out, as
autograd would take several times as many passes. `d_name` is the gradient of the loss in `name`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import hardtanh_, pad, softplus

from ..core import supports
from ..core.precision import full_precision
from ..core.problem import Problem
from ..core.scaling import divide, norm
from ..core.state import State
from ..means import GeneralizedMean
from ..numerics.implicit import is_plain
from .compression import Cut, compress
from .open_problem import OpenProblem
from .projection import factor_in_torch
from .ranking import strength

# The widths of the sigmoids: in γ, and in the logarithm of a magnitude.
_GAMMA_WIDTH = 0.05
_MAGNITUDE_WIDTH = 0.15
# A magnitude this many times above or below a cutoff has a gate of 1 or 0.
_SATURATION = 100.0


class Surrogate:
    """The backward pass of one call of one layer.

    The layer's steps work on the state `before`. They call `compress`, and then `attach`.
    """

    def __init__(
        self, problem: Problem, before: State, gamma: Tensor | float, mean: GeneralizedMean
    ) -> None:
        if not problem.projection.factorises:
            raise ValueError(
                f"β and γ cannot be trained at k = {problem.k} on this A, whose supports are too "
                "large to factorise. Train them on a smaller problem, and run this one under "
                "torch.no_grad() or after net.layers.requires_grad_(False)."
            )
        self.problem, self.gamma, self.mean = problem.detached(), gamma, mean
        self.surrogate_pass = problem.surrogate_pass if isinstance(problem, OpenProblem) else None
        self.limit = _GrowthLimit()
        self.edited = isinstance(problem, OpenProblem)
        self.candidates = before.support
        self.cut: Cut | None = None
        self.before = self._limited(before)

    def compress(self, memory: Tensor, proposed: Tensor, candidates: Tensor) -> Tensor:
        """Step 3, with the QP recorded by autograd."""
        self.candidates = candidates
        support, self.cut = compress(self.problem, candidates, self.before.x, memory, proposed)
        return support

    def attach(self, proposed: Tensor, support: Tensor, after: State) -> State:
        """`after` with the same values, and a backward pass that reaches the layer's choices."""
        before, memory, logits = self.before, cast(Tensor, after.memory), after.logits
        ranking = strength(self.problem, before.x, memory, logits)
        top, ranked = self.problem.largest(ranking.detach(), self.problem.k + 1)
        choices = _Choices(
            k=self.problem.k,
            edited=self.edited,
            feasible=self.problem.feasible,
            x=before.x.detach(),
            old_support=before.support,
            gradient=self.problem.gradient(before).detach(),
            memory=memory.detach(),
            logits=None if logits is None else logits.detach(),
            ranking=ranking.detach(),
            top=top,
            ranked=ranked,
            proposed=proposed,
            candidates=self.candidates,
            cut=self.cut and self.cut._replace(weighted=self.cut.weighted.detach()),
            kept=support,
        )
        q_gates, weighted = self._q_gates(ranking, ranked), self.cut and self.cut.weighted
        if not (before.iteration or self.edited or logits is not None):
            ranking = ranking.detach()  # There is no memory yet for β to act on.
        membership = _Membership.apply(before.membership, ranking, q_gates, weighted, choices)
        self.limit.leaving(membership)
        guarded = self.surrogate_pass.guard(membership) if self.surrogate_pass else membership
        x = after.x.clone() if self.edited else after.x  # A user's code may write to it.
        x = _Projection.apply(guarded, x, None, self.problem, after)[0]
        if self.surrogate_pass is not None:
            self.limit.leaving(x)
        return replace(after, x=x, membership=membership)

    def _limited(self, before: State) -> State:
        """`before`, with derivatives that pass through the growth limit."""
        membership = None if before.membership is None else self.limit.entering(before.membership)
        if (surrogate_pass := self.surrogate_pass) is not None:
            # An edited x does not follow from the memberships, so it needs a limit of its own.
            x = self.limit.entering(before.x, applies=lambda: surrogate_pass.active)
            return replace(before, x=x, membership=membership)
        if membership is None:
            return before
        known = before.x.detach(), before.gradient
        x, gradient = _Projection.apply(membership, *known, self.problem, before)
        return replace(before, x=x, gradient=gradient, membership=membership)

    def _q_gates(self, ranking: Tensor, ranked: Tensor) -> Tensor:
        """Soft gates `(B, k − 1)` on `q`: rank `i + 1` is proposed where `fᵢ / fₖ < γ`."""
        k = self.problem.k
        top = supports.gather(ranking, ranked[:, :k]).abs()
        negligible = top < (eps := torch.finfo(top.dtype).eps)
        z = top / torch.linalg.vector_norm(top, dim=-1, keepdim=True).clamp(min=eps)
        # A mean may have an infinite derivative at zero, which the fill avoids.
        f = self.mean.partial_means(z.masked_fill(negligible, 0))
        # The ratios lie about 1/k apart, and a narrower sigmoid would fall between them.
        gate = torch.sigmoid((self.gamma - divide(f[:, :-1], f[:, -1:])) / max(_GAMMA_WIDTH, 1 / k))
        return gate.masked_fill(negligible[:, 1:], 0)


@dataclass(frozen=True)
class _Choices:
    """A layer's inputs, its ranking of the columns, and the columns that it `proposed` and `kept`.

    `edited` says that a user's code may have put entries of `x` outside `old_support`.
    """

    k: int
    edited: bool
    feasible: Callable[[Tensor], Tensor]
    x: Tensor
    old_support: Tensor
    gradient: Tensor
    memory: Tensor
    logits: Tensor | None
    ranking: Tensor
    top: Tensor
    ranked: Tensor
    proposed: Tensor
    candidates: Tensor
    cut: Cut | None
    kept: Tensor

    def through_compression(self, d_kept: Tensor) -> tuple[Tensor, Tensor | None]:
        """From membership of the support `(B, n)` to that of the candidates, and to `u∘w`."""
        if self.cut is None:
            return d_kept.clone(), None
        rows, pool, weighted = self.cut
        kept = self.kept.index_select(0, rows)
        sizes = _magnitude(weighted)
        level = _cutoff(sizes.topk(self.k + 1).values, supports.size(kept))
        gates = _Gates(sizes, level)
        slope = gates.slope().masked_fill_(pool == supports.EMPTY, 0)
        d_pool = d_kept.gather(-1, self.candidates.clamp(min=0)).index_select(0, rows)
        shift = _weighted_mean(d_pool, slope)
        d_weighted = (d_pool - shift) * gates.derivative(slope, weighted)
        if len(rows) < len(d_kept):  # The other samples keep all their candidates.
            level = level.new_full((len(d_kept), 1), -1).index_copy(0, rows, level)
            shift = shift.new_zeros(len(d_kept), 1).index_copy(0, rows, shift)
        # A column outside the pool is judged by the magnitude of its memory.
        strong = self.feasible(self.memory).abs().gt_(level)
        stays = _fill(_fill(strong, self.candidates, 0), self.kept, 1)
        return (d_kept - shift).mul_(stays), d_weighted

    def through_top_q(
        self, d_candidates: Tensor, to_old: bool, to_ranking: bool
    ) -> tuple[Tensor | None, Tensor | None, Tensor]:
        """From membership of the candidates to that of the old support, the ranking and `q`.

        It overwrites `d_candidates (B, n)`.
        """
        d_on_old = supports.gather(d_candidates, self.old_support)
        d_proposed = supports.add_(d_candidates, self.old_support, -d_on_old)
        if not (to_old or to_ranking):
            return None, None, supports.gather(d_proposed, self.ranked[:, 1 : self.k])
        level = _cutoff(_magnitude(self.top), supports.size(self.proposed))
        gates = _Gates(_magnitude(self.ranking), level)
        slope = gates.slope()
        shift = _weighted_mean(d_proposed, slope)
        slope = gates.derivative(slope, self.ranking)
        d_old = self._to_old(d_proposed, d_on_old, shift, gates) if to_old else None
        d_gates = d_proposed.sub_(shift)
        d_q_gates = supports.gather(d_gates, self.ranked[:, 1 : self.k]) + shift
        return d_old, d_gates * slope, d_q_gates

    def _to_old(self, d_others: Tensor, d_on_old: Tensor, shift: Tensor, gates: "_Gates") -> Tensor:
        """A column of the old support that would have been proposed frees a place instead."""

        def gate(values: Tensor) -> Tensor:
            return _Gates(self.feasible(values).abs(), gates.cutoff).value

        # Whether a column would be proposed from outside the support, and from inside it.
        outside: Tensor | None
        places = self.old_support.clamp(min=0)
        if self.logits is not None:
            outside, inside = gate(softplus(self.logits)), None
        else:
            inside = gate(self.memory - self.gradient)
            outside = gate(self.x + self.memory) if self.edited else None
        if outside is None:  # Only on the support does x add anything to the memory.
            moved = self.x.gather(-1, places) + self.memory.gather(-1, places)
            outside, on_old = gates.value, gate(moved)
        else:
            on_old = outside.gather(-1, places)
        d_old = torch.lerp(d_others, shift, outside)
        d_old = _fill(d_old, self.old_support, torch.lerp(d_on_old, shift, on_old))
        return d_old if inside is None else d_old.sub_(shift * inside)


class _Gates:
    """`sigmoid(log(magnitude / cutoff) / width)`, a soft threshold. It overwrites `magnitude`."""

    def __init__(self, magnitude: Tensor, cutoff: Tensor) -> None:
        self.cutoff = cutoff
        self.ratio = hardtanh_(magnitude.div_(cutoff), 1 / _SATURATION, _SATURATION)
        self.value = self.ratio.log().mul_(1 / _MAGNITUDE_WIDTH).sigmoid_()

    def slope(self) -> Tensor:
        """The derivative of each sigmoid."""
        return torch.addcmul(self.value, self.value, self.value, value=-1)

    def derivative(self, slope: Tensor, values: Tensor) -> Tensor:
        """The gradient of the gates in their `values`. It overwrites `ratio`: call it once."""
        return values.sgn().mul_(slope).div_(self.ratio.mul_(_MAGNITUDE_WIDTH * self.cutoff))


class _Membership(torch.autograd.Function):
    """Each column's membership of the support, as a function of all that led to that choice.

    Only its gradient is ever used, so its value is a placeholder that takes no memory.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        old: Tensor | None,
        ranking: Tensor,
        q_gates: Tensor,
        weighted: Tensor | None,
        choices: _Choices,
    ) -> Tensor:
        return q_gates.new_zeros(()).expand(ranking.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.choices = inputs[-1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[2].new_zeros(()).expand(tangents[1].shape)  # The true derivative.

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        d_candidates, d_weighted = ctx.choices.through_compression(upstream)
        earlier = ctx.choices.through_top_q(d_candidates, *ctx.needs_input_grad[:2])
        return *earlier, d_weighted, None


class _GrowthLimit:
    """Keeps each sample's gradient in the memberships from growing in the backward pass of a layer.

    `x` moves the cutoffs, which move `x`. Without a limit the gradient doubles at every layer.
    """

    def __init__(self) -> None:
        self.norms: dict[int, Tensor] = {}

    def entering(self, value: Tensor, applies: Callable[[], bool] = lambda: True) -> Tensor:
        """A view of a layer's input, whose gradient is clipped to the norm of the outputs'."""
        value = value.view_as(value)
        if value.requires_grad:
            value.register_hook(lambda g: self._clipped(g) if g is not None and applies() else g)
        return value

    def leaving(self, value: Tensor) -> None:
        """Record the norm of the gradient in an output of the layer."""
        if value.requires_grad:
            output = len(self.norms)
            self.norms[output] = value.real.new_zeros(len(value))
            value.register_hook(partial(self._record, output))

    def _record(self, output: int, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.norms[output] = norm(gradient)

    def _clipped(self, gradient: Tensor) -> Tensor:
        length = norm(gradient)
        allowed = length.minimum(reduce(torch.maximum, self.norms.values()))
        return gradient * divide(allowed, length)[:, None]


class _Projection(torch.autograd.Function):
    """`x` and `Aᴴ(y − Ax)`, whose derivative in each membership is their change if that one flips.

    For a column that leaves, the change is exact. For one that enters, the part of it that lies
    outside the support's span is taken to be that of a random column.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        membership: Tensor, x: Tensor, gradient: Tensor | None, problem: Problem, state: State
    ) -> tuple[Tensor, ...]:
        return (x.detach(),) if gradient is None else (x.detach(), gradient.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, _, ctx.gradient, ctx.problem, ctx.state = inputs

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return tangents[1 : 2 if ctx.gradient is None else 3]

    @staticmethod
    def backward(ctx: Any, d_x: Tensor, *d_gradient: Tensor) -> tuple[Tensor | None, ...]:
        problem, state, support = ctx.problem, ctx.state, ctx.state.support
        with full_precision(d_x.device):
            d_fit = d_x
            if d_gradient:
                d_fit = problem.correlate(-problem.measure(*d_gradient))
                d_fit = problem.penalised(d_fit, *d_gradient).add_(d_x)
            factorise = problem.projection.factor if is_plain(d_fit) else factor_in_torch
            # Nearly dependent columns would otherwise dominate every other sample's gradient.
            factor = factorise(problem, support, torch.finfo(d_x.dtype).eps ** 0.5)
            pulled = factor.solve(supports.gather(d_fit, support))
            leaving = divide(supports.gather(state.x.detach(), support), factor.inverse_diagonal())
            entering = ctx.gradient if d_gradient else problem.correlate(state.residual.detach())
            unexplained = problem.overlap(support, -pulled).add_(d_fit)

        rows = problem.y.shape[-1] if problem.mask is None else problem.mask.sum(-1)
        spare_rows = (rows - supports.size(support)).clamp(min=1).to(factor.least_pivot.dtype)
        # The row that a ridge adds to a column lies outside the span of all the others.
        spare_rows = spare_rows + problem.penalty * (rows - spare_rows)
        entering = problem.feasible(entering).conj()
        outside = unexplained.mul_(entering).real.mul_((rows / spare_rows)[:, None])
        return _fill(outside, support, (leaving.conj() * pulled).real), d_x, None, None, None


def _fill(dense: Tensor, support: Tensor, values: Tensor | float) -> Tensor:
    """`dense (B, n)` with `values` on the support. It overwrites `dense`."""
    return supports.add_(dense, support, values - dense.gather(-1, support.clamp(min=0)))


def _magnitude(values: Tensor) -> Tensor:
    """`|values|`, with zero for round-off, where the derivative of a logarithm can overflow."""
    return torch.threshold_(values.abs(), torch.finfo(values.dtype).eps, 0)


def _cutoff(descending: Tensor, count: Tensor) -> Tensor:
    """The cutoff `(B, 1)` between the first `count (B,)` of `descending (B, p)` and the rest."""
    either_side = count[:, None].clamp(min=1) + torch.arange(-1, 1, device=count.device)
    level = pad(descending, (0, 1)).gather(-1, either_side).mean(-1, keepdim=True)
    return level.masked_fill_(level == 0, 1)


def _weighted_mean(d_gates: Tensor, slope: Tensor) -> Tensor:
    """`Σ d·slope / Σ slope`, `(B, 1)`: the gradient in the cutoff that keeps the gates' sum."""
    return divide((d_gates * slope).sum(-1, keepdim=True), slope.sum(-1, keepdim=True))
