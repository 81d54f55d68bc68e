"""Check an operator's two products against its shape and against each other."""

import torch
from torch import Tensor

from .arrays import working_dtype
from .base import Operator
from .foreign import Foreign

# Two leading axes, because the solvers and `columns` use that many.
_TRIALS = (3, 1)


def verify(A: Operator, tol: float, dtype: torch.dtype | None = None, seed: int = 0) -> float:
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
    """One of the two products, once it is seen to exist and to return what `A` declares."""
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
