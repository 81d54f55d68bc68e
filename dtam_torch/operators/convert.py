"""Recognise what a user passes as `A`, and test its two products against each other."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .arrays import as_tensor, working_dtype
from .base import Operator
from .dense import Dense
from .foreign import Foreign, MatVec, Physics
from .sparse import Sparse, is_sparse

# Far above the round-off of an operator that works in float32 whatever its dtype says.
_ADJOINT_TOLERANCE = 1e-3
# Two leading axes, because the solvers and `columns` use that many.
_TRIALS = (3, 1)


def as_operator(A: Any, *, signal_shape: Sequence[int] | None = None) -> Operator:
    """Wrap `A` as an `Operator`, and test the adjoint of one that this package did not write.

    `A` is an array, a SciPy or torch sparse matrix, a SciPy or PyLops `LinearOperator`, a deepinv
    `LinearPhysics` or an `Operator`. `signal_shape`, such as `(channels, height, width)`, is for a
    physics that does not record the shape of its input.

    >>> import scipy.sparse
    >>> A = as_operator(2 * scipy.sparse.eye(2, 3))
    >>> A(torch.tensor([1.0, 2.0, 3.0])).tolist()
    [2.0, 4.0]
    """
    operator = _wrap(A, signal_shape)
    for part in (one for one in operator.modules() if isinstance(one, Operator)):
        if part._views:
            part._refresh_views()
        if not (part._verified or _is_built_in(part)):
            _verify(part, _ADJOINT_TOLERANCE)
            part._verified = True
    return operator


def adjoint_test(
    A: Any, *, tol: float | None = None, dtype: torch.dtype | None = None, seed: int = 0
) -> float:
    """Check that `<Ax, y> = <x, Aᴴy>` on random vectors, and return the relative mismatch.

    Raises `ValueError` above `tol`, by default the square root of the machine epsilon. The vectors
    have the dtype of `A`, promoted with `dtype`.

    >>> from dtam_torch.operators import DCT
    >>> adjoint_test(DCT(64)) < 1e-5
    True
    """
    operator = _wrap(A, None)
    dtype = working_dtype(operator.dtype, dtype or operator.dtype)
    return _verify(operator, math.sqrt(torch.finfo(dtype).eps) if tol is None else tol, dtype, seed)


def as_operand(A: Any) -> Operator | Tensor:
    """The other side of `@`: a vector stays one, and all else becomes an operator."""
    if isinstance(A, Operator) or is_sparse(A) or _is_physics(A) or hasattr(A, "matvec"):
        return as_operator(A)
    array = as_tensor(A, "The other side of `@`")
    return array if array.ndim == 1 else Dense(array)


def require_linear(physics: Any) -> None:
    """Refuse anything but a deepinv `LinearPhysics`."""
    if not _is_physics(physics, "LinearPhysics"):
        raise TypeError(
            f"The solver needs a deepinv LinearPhysics, and {type(physics).__name__} is not one"
        )


def _wrap(A: Any, signal_shape: Sequence[int] | None) -> Operator:
    if _is_physics(A):
        require_linear(A)
        recorded = getattr(A, "img_size", None) or getattr(A, "imsize", None)
        if (shape := recorded if signal_shape is None else signal_shape) is None:
            raise ValueError(
                f"{type(A).__name__} does not record the shape of its input; pass "
                "as_operator(physics, signal_shape=(channels, height, width))"
            )
        return Physics(A, shape)
    if signal_shape is not None:
        raise TypeError(f"signal_shape is for a deepinv physics, but A is a {type(A).__name__}")
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return Sparse(A)
    if hasattr(A, "matvec"):
        return MatVec(A)
    if callable(A):
        raise TypeError(
            f"A is a {type(A).__name__}, which has no shape and no adjoint; subclass "
            "dtam_torch.operators.Operator, or pass a SciPy LinearOperator with `rmatvec`"
        )
    return Dense(A)


def _is_physics(A: Any, kind: str = "Physics") -> bool:
    deepinv = sys.modules.get("deepinv.physics")
    return deepinv is not None and isinstance(A, getattr(deepinv, kind))


def _is_built_in(operator: Operator) -> bool:
    """Whether both products are this package's own, and so covered by its tests."""
    homes = (type(operator).forward.__module__, type(operator).adjoint.__module__)
    return not isinstance(operator, Foreign) and all(
        str(home).startswith(f"{__package__}.") and home != Operator.__module__ for home in homes
    )


def _verify(A: Operator, tol: float, dtype: torch.dtype | None = None, seed: int = 0) -> float:
    """Estimate `‖adjoint − Aᴴ‖ / ‖A‖` in the Frobenius norm, and raise if it is above `tol`."""
    m, n = A.shape
    name = A.origin if isinstance(A, Foreign) else type(A).__name__
    dtype, device = working_dtype(A.dtype, dtype or A.dtype), A._home_device()
    generator = torch.Generator().manual_seed(seed)
    x, y = (
        torch.randn(*_TRIALS, *A.batch_shape, size, generator=generator, dtype=dtype, device="cpu")
        for size in (n, m)
    )
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        image = _product(A, name, "forward", x.to(device, copy=True), m)
        back = _product(A, name, "adjoint", y.to(device, copy=True), n)
    mismatch = _mismatch(x, y, image.cpu(), back.cpu())
    if mismatch > tol:
        raise ValueError(
            f"{name} fails the adjoint test: <Ax, y> and <x, Aᴴy> differ by {mismatch:.2g} of "
            f"their size, and at most {tol:.2g} is allowed. The map must be linear"
            f"{' over the complex numbers' if dtype.is_complex else ''}, and its adjoint must be "
            "the conjugate transpose, not an inverse or an approximation"
        )
    return mismatch


def _mismatch(x: Tensor, y: Tensor, image: Tensor, back: Tensor) -> float:
    """How far `<image, y>` is from `<x, back>`, relative to the products' size."""
    largest = torch.maximum(image.abs().max(), back.abs().max())
    if not largest:
        return 0.0
    # Of unit scale, so that the sums below cannot overflow.
    image, back = image / largest, back / largest
    gap = (y.conj() * image).sum(-1) - (back.conj() * x).sum(-1)
    return float(gap.norm() / torch.maximum(image.norm(), back.norm()))


def _product(A: Operator, name: str, method: str, vectors: Tensor, length: int) -> Tensor:
    """One of the two products, after checking that it exists and returns what `A` declares."""
    what = f"The {method} product of {name}, whose shape is {A.shape},"
    try:
        result = getattr(A, method)(vectors)
    except Exception as error:
        if _is_undefined(error):
            spelling = "`rmatvec`" if isinstance(A, Foreign) else "`adjoint`"
            needed = spelling if method == "adjoint" else "`forward`"
            raise TypeError(
                f"{name} has no {method} product, which the solver needs: define {needed}"
            ) from error
        raise ValueError(
            f"{what} failed on {vectors.dtype} input of shape {tuple(vectors.shape)}: {error}"
        ) from error
    expected = (*vectors.shape[:-1], length)
    if not isinstance(result, Tensor):
        raise TypeError(f"{what} must return a tensor, but returned {type(result).__name__}")
    if result.shape != expected:
        raise ValueError(
            f"{what} must map shape {tuple(vectors.shape)} to {expected}, but returned "
            f"{tuple(result.shape)}"
        )
    if result.is_complex() and not vectors.is_complex():
        raise ValueError(f"{what} returns complex values, so its `dtype` must be complex")
    if not bool(result.isfinite().all()):
        raise ValueError(f"{what} returns NaN or infinity from finite input")
    return result


def _is_undefined(error: Exception) -> bool:
    """Whether `error` is how SciPy, PyLops or `Operator` say that a product was never written."""
    if isinstance(error, AttributeError):
        return error.name in ("rmatvec", "_rmatvec", "Op")
    return isinstance(error, NotImplementedError)
