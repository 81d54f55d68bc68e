"""The denoiser's later passes: Wiener filters on patches, with gains from an earlier estimate."""

import torch
from torch import Tensor, nn

from .patches import PatchGrid, cosine_atoms, log_window

# With u = |p| / (1 + |p|), sigmoid(9u − 4.5) is close to Wiener's gain p² / (1 + p²).
_SLOPE, _OFFSET = 9.0, -4.5
_SHRINKAGE = 1.5
# A correlation of colour with luminance gets half weight at this energy. Noise alone gives 1.
_HALF_WEIGHT_ENERGY = 8.0


class WienerPass(nn.Module):
    """`(noisy, pilot) -> estimate`, all `(B, C, H, W)` in opponent colours and units of the noise.

    Untrained, it is a Wiener filter on each patch's DCT. Training changes the transform, and adds
    a small network that corrects each gain in view of the pilot's other coefficients.

    Args:
        size: a patch's side.
        stride: the distance between patches.
        width: the size of the network's two hidden layers.
    """

    is_static = False

    def __init__(self, size: int, stride: int, width: int) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        basis = cosine_atoms(size, size)[:, 1:]
        count = basis.shape[1]
        self.analysis = nn.Parameter(basis.contiguous())
        self.synthesis = nn.Parameter(basis.mT.contiguous())
        self.log_window = nn.Parameter(log_window(size, 0.35))
        self.slope = nn.Parameter(torch.full((count,), _SLOPE))
        self.shrinkage = nn.Parameter(torch.full((count,), _SHRINKAGE))

        self.read = nn.Linear(count, width)
        self.brightness_to_colour = nn.Linear(width, width)
        self.mix = nn.Linear(width, width)
        self.gain = _constant(nn.Linear(width, count), bias=_OFFSET)
        self.trust_and_mean = _constant(nn.Linear(width, 2), bias=0.0)

    def forward(self, noisy: Tensor, pilot: Tensor) -> Tensor:
        grid = PatchGrid(noisy, self.size, self.stride)
        # Subtracting the mean does not change the result, but keeps precision at low noise levels.
        level = pilot.detach().mean((2, 3), keepdim=True)
        images = (pilot - level, noisy - pilot)
        return noisy - grid.average(self._noise_in, *images, at_once=self.is_static)

    def _noise_in(self, pilot: Tensor, left_over: Tensor) -> tuple[Tensor, Tensor]:
        """The noise in patches `pilot + left_over (B, C, count, size²)`, and its weights."""
        analysis = self.analysis - self.analysis.mean(0)
        guide, surplus = pilot @ analysis, left_over @ analysis
        if pilot.shape[1] > 1:
            guide, surplus = _without_luminance(guide, surplus)

        bounded = guide / guide.abs().add_(1)
        strength = bounded.abs()
        hidden = self._hidden(strength)
        gain = torch.addcmul(self.gain(hidden), self.slope, strength).sigmoid_()
        weight, mean_share = self.trust_and_mean(hidden).split(1, dim=-1)

        # The subtracted term has the magnitude of the noise, however strong the signal is.
        uncertain = torch.addcmul(surplus, self.shrinkage, bounded)
        noise = torch.addcmul(uncertain, gain, uncertain, value=-1) @ self.synthesis
        noise += mean_share * left_over.mean(-1, keepdim=True)
        weight = (weight.sigmoid() + 1e-3) / (1 + gain.sum(-1, keepdim=True))
        return noise, weight * self.log_window.exp()

    def _hidden(self, strength: Tensor) -> Tensor:
        hidden = self.read(strength)
        if hidden.shape[1] > 1:
            brightness, colour = hidden.split([1, 2], dim=1)
            colour = colour + self.brightness_to_colour(brightness.relu())
            hidden = torch.cat([brightness, colour], dim=1)
        return self.mix(hidden.relu_()).relu_()


def _without_luminance(guide: Tensor, surplus: Tensor) -> tuple[Tensor, Tensor]:
    """Remove the part of the colours that follows luminance, so that edges are not shrunk.

    Both are `(B, 3, patches, coefficients)`: the pilot, and the noisy image minus the pilot.
    """
    brightness = guide[:, :1]
    direction = brightness / (brightness.square().sum(-1, keepdim=True) + 1).sqrt()
    along = ((guide + surplus) * direction).sum(-1, keepdim=True)
    is_colour = torch.arange(3, device=guide.device)[:, None, None] > 0
    weight = is_colour * along.square() / (along.square() + _HALF_WEIGHT_ENERGY)
    known = weight * (guide * direction).sum(-1, keepdim=True)
    return guide - known * direction, surplus - (weight * along - known) * direction


def _constant(layer: nn.Linear, bias: float) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.constant_(layer.bias, bias)
    return layer
