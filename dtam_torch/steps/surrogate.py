"""Surrogate gradients for β and γ, and for whatever else only steers the choice of columns.

The true gradients of such parameters are zero. The surrogate
carries each column's membership of the support as a number. Its value is the exact 0 or 1; its
derivative is that of a sigmoid at each place where the iteration cuts a ranking in two.

Both cuts let a set number of columns through. So whatever membership one column gains is taken
from those nearest the cut, and a column that is found a layer early frees its later place for
another. Without that, only the last layers would learn anything.

Here a name that starts with `d_` is zero in value and exists for its derivative.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..core import supports
from ..core.precision import full_precision
from ..core.problem import Problem
from ..core.scaling import divide, normalise
from ..core.state import State
from ..means import GeneralizedMean
from ..numerics.implicit import derivative
from .compression import Cut, compress
from .open_problem import OpenProblem
from .ranking import strength

# The widths of the sigmoids: in γ, and in the logarithm of a magnitude.
_GAMMA_WIDTH = 0.05
_MAGNITUDE_WIDTH = 0.15
# A magnitude this many times above or below a cut has a gate of 1 or 0.
_FAR = 100.0


class Surrogate:
    """The backward pass of one call of one layer: `entered`, `compress`, and then `attach`."""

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
        self.steering = problem.steering if isinstance(problem, OpenProblem) else None
        self.limit = _GrowthLimit()
        self.cut: Cut | None = None
        self.before = self._limited(before)

    def entered(self) -> State:
        """The state for the layer's steps to work on."""
        return replace(self.before, surrogate=self)

    def compress(self, memory: Tensor, proposed: Tensor, candidates: Tensor) -> Tensor:
        """Step 3, with the QP recorded by autograd."""
        support, self.cut = compress(self.problem, candidates, self.before.x, memory, proposed)
        return support

    def attach(self, proposed: Tensor, support: Tensor, after: State) -> State:
        """`after` with the same values, and a backward pass that reaches the layer's choices."""
        self.memory = cast(Tensor, after.memory)
        self.d_membership = self._d_candidates(proposed, after.logits)
        if self.cut is not None:
            crowded, pool, weighted = self.cut
            d_kept = self._d_kept(crowded, pool, _magnitude(weighted), support[crowded])
            self.d_membership = self.d_membership.index_copy(0, crowded, d_kept)
        membership = _indicator(after.support, self.d_membership) + self.d_membership
        self.limit.leaving(membership)
        guarded = membership if self.steering is None else self.steering.guard(membership)
        x = after.x + _Projection.apply(guarded, self.problem, after)
        if self.steering is not None:
            self.limit.leaving(x)
        return replace(after, x=x, membership=membership)

    def _limited(self, before: State) -> State:
        """`before`, with derivatives that pass through the growth limit."""
        membership = None if before.membership is None else self.limit.entering(before.membership)
        if (steering := self.steering) is not None:
            # An edited x does not follow from the memberships, so it needs a limit of its own.
            x = self.limit.entering(before.x, applies=lambda: steering.active)
            return replace(before, x=x, membership=membership)
        if membership is None:
            return before
        d_x = _Projection.apply(membership, self.problem, before)
        gradient = self.problem.gradient(before) - self.problem.correlate(self.problem.measure(d_x))
        return replace(before, x=before.x.detach() + d_x, gradient=gradient, membership=membership)

    def _d_candidates(self, proposed: Tensor, logits: Tensor | None) -> Tensor:
        """The derivative of each column's membership of the candidates, `(B, n)`."""
        before = self.before
        ranking = self.memory if logits is None else strength(logits, self.memory, before.x)
        magnitude = _magnitude(ranking)
        top, ranked = supports.largest(magnitude.detach(), self.problem.k + 1)
        cut = _cut(top, supports.size(proposed))
        held = _indicator(before.support, magnitude)
        d_held = (
            torch.zeros_like(held) if before.membership is None else derivative(before.membership)
        )

        # Whether a column would be proposed from outside the support, and from inside it.
        if logits is None:
            outside, inside = before.x + self.memory, self.memory - self.problem.gradient(before)
        else:
            outside, inside = softplus(logits), torch.zeros_like(logits)
        from_outside, from_inside = (_gate(v.detach().abs(), cut) for v in (outside, inside))
        freed = ((from_outside - from_inside) * d_held).sum(-1, keepdim=True)

        gate = _gate(magnitude, cut)
        d_proposed = _with_total(derivative(gate), freed, gate) + self._d_count(magnitude, ranked)
        return (1 - from_outside) * d_held + (1 - held) * d_proposed

    def _d_count(self, magnitude: Tensor, ranked: Tensor) -> Tensor:
        """The derivative through `q`, `(B, n)`: rank `i + 1` is proposed where `fᵢ / fₖ < γ`."""
        k = self.problem.k
        z = normalise(supports.gather(magnitude, ranked[:, :k]))[0]
        # A mean may be infinitely steep at zero; the fill stops that gradient.
        f = self.mean.partial_means(z.masked_fill(z == 0, 0))
        # The shares lie about 1/k apart, and a narrower sigmoid would fall between them.
        gate = torch.sigmoid((self.gamma - divide(f[:, :-1], f[:, -1:])) / max(_GAMMA_WIDTH, 1 / k))
        return supports.scatter(derivative(gate), ranked[:, 1:k], self.problem.n)

    def _d_kept(self, crowded: Tensor, pool: Tensor, sizes: Tensor, kept: Tensor) -> Tensor:
        """The derivative of membership after compression, for the `crowded` samples: `(C, n)`."""
        k, n = self.problem.k, self.problem.n
        cut = _cut(sizes.detach().topk(k + 1).values, supports.size(kept))
        gate = supports.scatter(_gate(sizes, cut), pool, n)
        # A column outside the pool would have come in with its memory as its strength.
        would_stay = (self.memory[crowded].abs() > cut).to(gate.dtype)
        stays = torch.where(_indicator(pool, gate) > 0, _indicator(kept, gate), would_stay)
        return _with_total(stays * self.d_membership[crowded] + derivative(gate), 0, gate)


class _GrowthLimit:
    """Keeps each sample's gradient in the memberships from growing on its way back through a layer.

    `x` moves the cuts, which move `x`. Unchecked, that loop more than doubles it at every layer.
    """

    def __init__(self) -> None:
        self.norms: dict[int, Tensor] = {}

    def entering(self, value: Tensor, applies: Callable[[], bool] = lambda: True) -> Tensor:
        """A copy of an input of the layer, whose gradient is held to the norm of the outputs'."""
        value = value.clone()
        if value.requires_grad:
            value.register_hook(lambda g: self._shortened(g) if g is not None and applies() else g)
        return value

    def leaving(self, value: Tensor) -> None:
        """Watch an output of the layer."""
        if value.requires_grad:
            output = len(self.norms)
            self.norms[output] = value.real.new_zeros(len(value))
            value.register_hook(partial(self._record, output))

    def _record(self, output: int, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.norms[output] = normalise(gradient)[1]

    def _shortened(self, gradient: Tensor) -> Tensor:
        direction, norm = normalise(gradient)
        return direction * norm.minimum(torch.stack([*self.norms.values()]).amax(0))[:, None]


class _Projection(torch.autograd.Function):
    """Zeros, whose derivative in each membership is the change in `state.x` if that one flips.

    For a column that leaves, the change is exact. For one that enters, the share of it that lies
    outside the support's span is taken to be that of a random column.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(membership: Tensor, problem: Problem, state: State) -> Tensor:
        return torch.zeros_like(membership, dtype=state.x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.problem, ctx.state = inputs

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        # Forward mode gives true derivatives only.
        return torch.zeros_like(tangents[0], dtype=ctx.state.x.dtype)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        problem, state, support = ctx.problem, ctx.state, ctx.state.support
        with full_precision(upstream.device):
            gram = problem.gram(support)
            # Nearly dependent columns would otherwise drown every other sample's gradient.
            gram.diagonal(dim1=-2, dim2=-1).add_(torch.finfo(gram.dtype).eps ** 0.5)
            inverse = torch.linalg.inv_ex(gram).inverse
            pulled = (inverse @ supports.gather(upstream, support)[..., None])[..., 0]
            leaving = supports.gather(state.x, support) / inverse.diagonal(dim1=-2, dim2=-1).real

            rows = problem.y.shape[-1] if problem.mask is None else problem.mask.sum(-1)
            spare_rows = (rows - supports.size(support)).clamp(min=1).to(gram.real.dtype)
            entering = problem.correlate(state.residual) * (rows / spare_rows)[:, None]
            unexplained = upstream - problem.correlate(problem.measure_on(support, pulled))

        inside = supports.scatter((leaving.conj() * pulled).real, support, problem.n)
        outside = (entering.conj() * unexplained).real
        return torch.where(_indicator(support, inside) > 0, inside, outside), None, None


def _magnitude(values: Tensor) -> Tensor:
    """`|values|`, with zero for round-off, whose logarithm has a slope that can overflow."""
    return values.masked_fill(values.abs() < torch.finfo(values.dtype).eps, 0).abs()


def _indicator(support: Tensor, like: Tensor) -> Tensor:
    """One on the support and zero elsewhere, with the shape and dtype of `like (B, n)`."""
    return supports.scatter(like.new_ones(support.shape), support, like.shape[-1])


def _cut(descending: Tensor, count: Tensor) -> Tensor:
    """The level `(B, 1)` between the first `count (B,)` of `descending (B, p)` and the rest."""
    either_side = (count[:, None] - 1).clamp(min=0) + torch.arange(2, device=count.device)
    return torch.nn.functional.pad(descending, (0, 1)).gather(-1, either_side).mean(-1, True)


def _gate(magnitude: Tensor, cut: Tensor) -> Tensor:
    """A soft `magnitude > cut`, which no rescaling of both changes."""
    return torch.sigmoid(divide(magnitude, cut).clamp(1 / _FAR, _FAR).log() / _MAGNITUDE_WIDTH)


def _with_total(d_gates: Tensor, total: Tensor | float, gate: Tensor) -> Tensor:
    """`d_gates (B, n)` once the cut has moved so that they sum to `total (B, 1)`."""
    slope = (gate * (1 - gate)).detach()
    share = divide(slope, slope.sum(-1, keepdim=True))
    return d_gates + share * (total - d_gates.sum(-1, keepdim=True))
