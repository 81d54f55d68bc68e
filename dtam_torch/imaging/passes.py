"""The denoiser's passes in turn, for both of its forms."""

from collections.abc import Iterable

from torch import Tensor, nn

from ..core.internals import held
from ..core.precision import without_autocast
from .colour import from_opponent, to_opponent
from .sparse_pass import SparsePass

# Fainter noise than this is below float32's resolution of a pixel.
_FAINTEST = 1e-7


def run_passes(
    sparse: SparsePass, filters: Iterable[nn.Module], pictures: Tensor, sigma: Tensor
) -> Tensor:
    """Denoise `pictures (B, C, H, W)` of float32 or better, given `sigma (B, 1, 1, 1)`."""
    if sparse.log_window.dtype != pictures.dtype:
        # Pixels in units of faint noise have neither the range nor the digits of half precision.
        sparse, filters = held(sparse, Tensor.float), [held(one, Tensor.float) for one in filters]
    # Nor can autocast's float16 hold their squares, and bfloat16 would add noise of its own.
    with without_autocast(pictures.device):
        scaled = to_opponent(pictures) / sigma.clamp(min=_FAINTEST)
        estimate = sparse(scaled)
        for wiener in filters:
            estimate = wiener(scaled, estimate)
        return pictures - sigma * from_opponent(scaled - estimate)
