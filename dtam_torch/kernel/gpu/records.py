"""The kernel's data. A tuple holds tensors in Python, and pointers in the kernel."""

from typing import Any, NamedTuple

import triton.language as tl

from ...engine import stopping
from ...recovery import Status

Pointer = Any

RUNNING = tl.constexpr(stopping.RUNNING)
CONVERGED, SETTLED, MAX_DEPTH, INVALID_INPUT = (tl.constexpr(int(status)) for status in Status)
# The sample is too ill-conditioned for the kernel, and the CPU must solve it.
DEFERRED = tl.constexpr(len(Status))

# The entries of `SampleState.counters`: samples that have stopped, and invalid or deferred inputs.
STOPPED, EXCEPTIONS = map(tl.constexpr, range(2))
# The entries of `SampleState.settings`, then each layer's γ and β. Arguments would be float32.
PENALTY, STRETCH, MIN_CHANGE, NOISE_PEAK, LOAD, SCHEDULE = map(tl.constexpr, range(6))


class Atoms(NamedTuple):
    """The dictionary, padded with zeros to `width` columns of `length` entries.

    Both are multiples of 16, for which Triton compiles aligned loads.

    Attributes:
        rows: `(width, length)`, the unit columns of `A`.
        norms: `(width,)`, the norms that they had.
        gram: `(width, width)`, or a placeholder if the batch is too small to need it.
    """

    rows: Pointer
    norms: Pointer
    gram: Pointer
    width: int
    length: int


class SampleState(NamedTuple):
    """What passes between launches. A sample's candidates keep their slots, of which it has `P`.

    Attributes:
        y, spare: `(B, length)`, the unit measurements, and a buffer for a residual.
        memory: `(B, width)`.
        proposed, support: `(B, P)` columns, with -1 after the last one and in an unused slot.
        x, scratch: `(B, P)`, the values on the support, and a buffer that threads share.
        gram: `(B, height, P)`, of the columns in the slots.
        norm, best_norm: `(B,)`, of the residual of this iterate, and of the one to return.
        best_is_current: `(B,)`, whether those are one iterate.
    """

    y: Pointer
    spare: Pointer
    memory: Pointer
    proposed: Pointer
    support: Pointer
    x: Pointer
    scratch: Pointer
    gram: Pointer
    y_norm: Pointer
    target: Pointer
    steepest: Pointer
    norm: Pointer
    best_norm: Pointer
    best_is_current: Pointer
    failures: Pointer
    counters: Pointer
    settings: Pointer
    height: int


class SampleResults(NamedTuple):
    """In the user's scale. `indices` and `x` are `(B, k)`, and the rest `(B,)`."""

    indices: Pointer
    x: Pointer
    residual_norm: Pointer
    iterations: Pointer
    status: Pointer


class Slots(NamedTuple):
    """Inside a program: `(T, 1)` pointers to its samples' rows of `SampleState`.

    No slot from `extent` on is in use.
    """

    gram: Pointer
    scratch: Pointer
    support: Pointer
    extent: int
