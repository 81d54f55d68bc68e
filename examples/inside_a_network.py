"""Train a network that has DTAMNet as one of its layers.

Sensors with unknown gains measure a sparse signal. The layer before the solver learns to undo the
gains from the gradient that passes through the solver.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from dtam_torch import DTAMNet
from dtam_torch.operators import Gaussian

m, n, k = 48, 96, 4
torch.manual_seed(0)
A = Gaussian(m, n)
true_gains = torch.exp(0.3 * torch.randn(m))


class Calibrated(nn.Module):
    """A gain for each sensor, then sparse recovery."""

    def __init__(self) -> None:
        super().__init__()
        self.log_gains = nn.Parameter(torch.zeros(m))
        self.solver = DTAMNet(A, k, depth=8)

    def forward(self, y: Tensor) -> Tensor:
        return self.solver(y / self.log_gains.exp())


def draw(count: int) -> tuple[Tensor, Tensor]:
    """Measurements `(count, m)` and their signals, `(count, n)`."""
    x = torch.randn(count, n) * (torch.rand(count, n).argsort() < k)
    return true_gains * A(x), x


def relative_loss(y: Tensor, x: Tensor) -> Tensor:
    return (model(y) - x).square().sum() / x.square().sum()


model, held_out = Calibrated(), draw(256)
optimiser = torch.optim.Adam(model.parameters(), lr=0.04)
before = relative_loss(*held_out).item()
losses = []
for _ in range(50):
    loss = relative_loss(*draw(64))
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
after = relative_loss(*held_out).item()
print(f"held-out relative squared error: {before:.1e} before training, {after:.1e} after")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
left.semilogy(losses)
left.set(xlabel="Step", ylabel="Relative squared error")
right.axline((1, 1), slope=1, color="0.7", linewidth=0.7)
right.plot(true_gains, model.log_gains.detach().exp(), ".")
right.set(xlabel="True gain", ylabel="Learned gain")
figure.savefig("inside-a-network.png", dpi=100)
