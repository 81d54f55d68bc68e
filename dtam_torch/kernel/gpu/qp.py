"""The compression QP in `s = 1 − w`, by the gradient steps and optimality test of `numerics.qp`."""

import triton
import triton.language as tl

from .linear import any_of, covering, largest, least, multiply, ratio, total
from .records import Slots

_INFINITY = tl.constexpr(float("inf"))
_LONGEST_STEP = tl.constexpr(1e3)
# The objective must fall over each run of so many steps, or they could cycle.
_RUN = tl.constexpr(32)
# From this step on, a singular problem need only resolve its objective, and not its point.
_STRICT_STEPS = tl.constexpr(512)
_MOST_STEPS = tl.constexpr(1024)


@triton.jit
def smallest(scores: tl.tensor, pool: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Which are the `count` lowest `scores` of the `pool`. Ties go to the later slot."""
    places = tl.arange(0, scores.shape[1])[None, :]
    left = pool
    while any_of(count > 0):
        remaining = tl.where(left, scores, _INFINITY)
        place = largest(tl.where(remaining == least(remaining), places, -1))
        left &= (places != place) | (count <= 0)
        count -= 1
    return pool & ~left


@triton.jit
def _project(
    pull: tl.tensor,
    metric: tl.tensor,
    pool: tl.tensor,
    anchor: tl.tensor,
    guess: tl.tensor,
    active: tl.tensor,
    V: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """`clip((pull − λ) / metric, 0, 1)` with the sum of `anchor`, and `λ`.

    The sum is linear between breakpoints. Each round tries the piece that holds the `guess`, and
    rules it out or interpolates between its ends, which stays accurate however short a ramp is.
    """
    full = pull - tl.maximum(metric, 2 * V.eps * tl.abs(pull))
    rate = tl.where(pool, ratio(1.0, pull - full), 0.0)
    low = least(tl.where(pool, full, _INFINITY))
    high = largest(tl.where(pool, pull, -_INFINITY))
    low, high = tl.where(active, low, 0.0), tl.where(active, high, 0.0)
    # Slots outside the pool add no breakpoint.
    full, pull = tl.where(pool, full, low), tl.where(pool, pull, low)
    point, multiplier = anchor, guess
    rounds = 2 * pull.shape[1]
    while any_of(active) & (rounds > 0):
        guess = tl.where((low <= guess) & (guess < high), guess, (low + high) / 2)
        guess = tl.where(guess < high, guess, low)
        left = largest(tl.where(pull <= guess, pull, tl.where(full <= guess, full, low)))
        right = least(tl.where(full > guess, full, tl.where(pull > guess, pull, high)))
        more = tl.where(pool & (full >= left), 1.0, tl.maximum((pull - left) * rate, 0.0))
        less = tl.where(pool & (full >= right), 1.0, tl.maximum((pull - right) * rate, 0.0))
        surplus, lacking = total(more - anchor), total(anchor - less)
        share = ratio(lacking, surplus + lacking)
        guess = tl.where(surplus + lacking > 0, right + share * (left - right), _INFINITY)
        inside = tl.minimum(tl.maximum(share, 0.0), 1.0)
        point = tl.where(active, less + inside * (more - less), point)
        multiplier = tl.where(active, right + inside * (left - right), multiplier)
        high, low = tl.where(surplus < 0, left, high), tl.where(lacking < 0, right, low)
        active &= ((surplus < 0) | (lacking < 0)) & (low < high)
        rounds -= 1
    return point, multiplier


@triton.jit
def minimise(
    slots: Slots,
    u: tl.tensor,
    lengths: tl.tensor,
    linear: tl.tensor,
    pool: tl.tensor,
    count: tl.tensor,
    V: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Minimise `½ sᵀQs + linearᵀs` over `0 ≤ s ≤ 1` on the `pool`, with `Σs = count`.

    `Q = diag(u) G diag(u)`, and `lengths`, at most 1, is the root of its diagonal. Also returns
    whether the optimality test passed.
    """
    s = smallest(lengths, pool, count).to(u.dtype)
    scale = tl.maximum(largest(tl.maximum(ratio(tl.abs(linear), lengths), lengths * s)), V.eps)
    unit = tl.maximum(lengths, V.tolerance * scale)
    gradient = linear + u * multiply(slots, u * s, V)
    step, fall, multiplier = tl.zeros_like(scale) + 1, tl.zeros_like(scale), tl.zeros_like(scale)
    active = count > 0
    taken = 0
    while any_of(active) & (taken < _MOST_STEPS):
        metric = unit * unit / step
        point, multiplier = _project(metric * s - gradient, metric, pool, s, multiplier, active, V)
        move = point - s
        allowed = tl.where(taken < _STRICT_STEPS, V.tolerance, V.eps**0.5) * tl.minimum(step, 1.0)
        active &= largest(tl.abs(unit * move)) > allowed * tl.maximum(largest(unit * s), scale)
        if any_of(active):
            image = u * multiply(slots, u * move, V)
            slope, curvature = total((gradient + multiplier) * move), total(move * image)
            # A Barzilai–Borwein step may rise, but not to the objective at the start of its run.
            whole = slope + curvature / 2 <= fall / 2 + 1e-4 * slope
            share = tl.minimum(tl.maximum(ratio(-slope, curvature), 0.0), 1.0)
            share = tl.where(active, tl.where(whole, 1.0, share), 0.0)
            fall -= share * (slope + share * curvature / 2)
            fall = tl.where(taken % _RUN == _RUN - 1, 0.0, fall)
            s = tl.where(share == 1, point, s + share * move)
            gradient += share * image
            step = ratio(total(unit * move * unit * move), curvature)
            step = tl.minimum(tl.maximum(step, 1 / u.shape[1]), _LONGEST_STEP)
        taken += 1
    return s, ~active


@triton.jit
def solve_in_slack(
    hessians: tl.tensor,
    linears: tl.tensor,
    uppers: tl.tensor,
    totals: tl.tensor,
    solutions: tl.tensor,
    unsolved: tl.tensor,
    height: int,
    V: tl.constexpr,
) -> None:
    """For the layers: `hessians (B, height, P)`, and vectors `(B, P)` with bounds of 0 or 1."""
    sample = (tl.program_id(0) * V.samples + tl.arange(0, V.samples)[:, None]).to(tl.int64)
    places = tl.arange(0, V.slots)[None, :]
    hessian, solution = hessians + sample * height * V.slots, solutions + sample * V.slots
    pool = tl.load(uppers + sample * V.slots + places) > 0
    slots = covering(Slots(hessian, solution, solution, 0), pool, V)
    lengths = tl.sqrt(tl.load(hessian + places * (V.slots + 1), pool, 0.0))
    linear, count = (
        tl.load(linears + sample * V.slots + places),
        tl.load(totals + sample).to(tl.int32),
    )
    s, solved = minimise(slots, pool.to(lengths.dtype), lengths, linear, pool, count, V)
    tl.debug_barrier()
    tl.store(solution + places, s)
    tl.store(unsolved + sample, ~solved)
