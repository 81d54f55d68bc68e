"""Products and solves on the slots of `T` samples. A vector is `(T, P)`, and a number `(T, 1)`.

Matrices stay in memory and are read `ROWS` rows at a time, so registers do not limit `P`.
"""

import triton
import triton.language as tl

from .records import Atoms, Slots


@triton.jit
def total(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def largest(values: tl.tensor) -> tl.tensor:
    return tl.max(values, 1, keep_dims=True)


@triton.jit
def least(values: tl.tensor) -> tl.tensor:
    """Do not write `−largest(−values)`: for sm_90, ptxas loses the negation of integers."""
    return tl.min(values, 1, keep_dims=True)


@triton.jit
def any_of(flags: tl.tensor) -> tl.tensor:
    """Whether any of the program's samples has its flag `(T, 1)` set."""
    return tl.max(tl.max(flags.to(tl.int32), 1), 0) > 0


@triton.jit
def ratio(values: tl.tensor, divisor: tl.tensor) -> tl.tensor:
    """`values / divisor`, reading a divisor that is not positive as 1."""
    return values / tl.where(divisor > 0, divisor, 1.0)


@triton.jit
def publish(target: tl.tensor, vector: tl.tensor) -> None:
    """Store `vector` where all threads of the program may read it."""
    tl.debug_barrier()
    tl.store(target + tl.arange(0, vector.shape[1])[None, :], vector)
    tl.debug_barrier()


@triton.jit
def covering(slots: Slots, used: tl.tensor, V: tl.constexpr) -> Slots:
    """`slots` with the least extent that holds all those `used`."""
    last = tl.max(tl.max(tl.where(used, tl.arange(0, used.shape[1])[None, :], 0), 1), 0)
    extent = (last // V.stride + 1) * V.stride
    return Slots(slots.gram, slots.scratch, slots.support, extent)


@triton.jit
def multiply(slots: Slots, vector: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """`G vector`. Slots that are not in use hold stale numbers."""
    TILES: tl.constexpr = V.stride // V.rows
    publish(slots.scratch, vector)
    across = tl.arange(0, vector.shape[1])[None, :]
    product = tl.zeros_like(vector)
    for start in range(0, slots.extent, V.stride):
        for tile in tl.static_range(TILES):
            rows = start + tile * V.rows + tl.arange(0, V.rows)[:, None, None]
            entries = slots.gram[None, :, :] + rows * V.slots + across[None, :, :]
            block = tl.load(entries, across[None, :, :] < slots.extent)
            product += tl.sum(tl.load(slots.scratch[None, :, :] + rows) * block, 0)
    return tl.where(across < slots.extent, product, 0.0)


@triton.jit
def solve(
    slots: Slots, used: tl.tensor, rhs: tl.tensor, goal: tl.tensor, V: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """`G⁻¹ rhs` on the `used` slots by conjugate gradients, and whether that reached its `goal`.

    The goal is for the squared norm of `rhs − G solution`.
    """
    rest = tl.where(used, rhs, 0.0)
    solution, direction, energy = tl.zeros_like(rest), rest, total(rest * rest)
    active = energy > goal
    steps = 8 * slots.extent + 32
    while any_of(active) & (steps > 0):
        image = tl.where(used, multiply(slots, direction, V), 0.0)
        curvature = total(direction * image)
        active &= curvature > V.eps * energy
        length = tl.where(active, ratio(energy, curvature), 0.0)
        solution += length * direction
        rest -= length * image
        before, energy = energy, total(rest * rest)
        active &= energy > goal
        direction = tl.where(active, rest + ratio(energy, before) * direction, 0.0)
        steps -= 1
    return solution, energy <= goal


@triton.jit
def _atoms_at(atoms: Atoms, columns: tl.tensor, places: tl.tensor) -> tl.tensor:
    """The entries at `places (1, M)` of `columns (R, T, 1)`. An unused slot reads column 0."""
    entries = atoms.rows + tl.maximum(columns, 0).to(tl.int64) * atoms.length + places[None, :, :]
    return tl.load(entries, places[None, :, :] < atoms.length, 0.0)


@triton.jit
def subtract_fit(
    atoms: Atoms, slots: Slots, x: tl.tensor, y: tl.tensor, residual: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    """Store `y − A_S x` in `residual`, and return its squared norm."""
    TILES: tl.constexpr = V.stride // V.rows
    publish(slots.scratch, x)
    energy = tl.full((V.samples, V.length), 0, x.dtype)
    for first in range(0, atoms.length, V.length):
        places = first + tl.arange(0, V.length)[None, :]
        rest = tl.load(y + places, places < atoms.length, 0.0)
        for start in range(0, slots.extent, V.stride):
            for tile in tl.static_range(TILES):
                rows = start + tile * V.rows + tl.arange(0, V.rows)[:, None, None]
                block = _atoms_at(atoms, tl.load(slots.support[None, :, :] + rows), places)
                rest -= tl.sum(tl.load(slots.scratch[None, :, :] + rows) * block, 0)
        tl.store(residual + places, rest, places < atoms.length)
        energy += rest * rest
    return total(energy)


@triton.jit
def correlate(atoms: Atoms, slots: Slots, vector: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """`A_Sᵀ vector`, for pointers to a `vector` in memory."""
    tl.debug_barrier()
    for start in range(0, slots.extent, V.stride):
        rows = start + tl.arange(0, V.stride)[:, None, None]
        columns = tl.load(slots.support[None, :, :] + rows)
        products = tl.full((V.stride, V.samples, V.length), 0, vector.dtype.element_ty)
        for first in range(0, atoms.length, V.length):
            places = first + tl.arange(0, V.length)[None, :]
            part = tl.load(vector + places, places < atoms.length, 0.0)
            products += _atoms_at(atoms, columns, places) * part[None, :, :]
        tl.store(slots.scratch[None, :, :] + rows, tl.sum(products, 2, keep_dims=True))
    tl.debug_barrier()
    across = tl.arange(0, V.slots)[None, :]
    return tl.load(slots.scratch + across, across < slots.extent, 0.0)
