"""Learning a 20 × 100 measurement matrix through DTAMNet, with each loss.

    python -m benchmarks.training.matrix [--seeds 0 1 2 3 4]

Position i of x is nonzero with weight 1/i, and the values are standard normal. The columns of A
keep unit norm, so that the noise of σ = 0.01 cannot be outgrown. A signal counts as recovered if
its relative error is under 5%.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss, normalize

from dtam_torch import DTAMNet
from dtam_torch.losses import nmse_db

M, N, K, SIGMA = 20, 100, 6, 0.01
WEIGHTS = 1 / torch.arange(1.0, N + 1)


def with_nonzeros(nonzeros: int, count: int) -> Tensor:
    support = torch.multinomial(WEIGHTS.expand(count, -1), nonzeros)
    return torch.zeros(count, N).scatter(1, support, torch.randn(count, nonzeros))


def independent(count: int) -> Tensor:
    """With odds 1/i. A tenth of these have more than `K` nonzeros."""
    return (torch.rand(count, N) < WEIGHTS / (1 + WEIGHTS)) * torch.randn(count, N)


SIGNALS = {
    "5 nonzeros": partial(with_nonzeros, 5),
    "6 nonzeros": partial(with_nonzeros, 6),
    "Independent positions": independent,
}
# The loss, the temperature, and the steps.
WAYS = {
    "Random A": (mse_loss, None, 0),
    "MSE": (mse_loss, None, 400),
    "MSE, temperature=0.05": (mse_loss, 0.05, 400),
    "nmse_db": (nmse_db, None, 400),
}


def recovered(
    draw: Callable[[int], Tensor],
    loss: Callable[[Tensor, Tensor], Tensor],
    temperature: float | None,
    steps: int,
    seed: int,
    batch: int = 256,
) -> float:
    """The percentage of 4,000 new signals that are recovered after training."""
    torch.manual_seed(seed)
    weight, test = nn.Parameter(torch.randn(M, N) / M**0.5), draw(4000)

    def measure_and_recover(x: Tensor) -> Tensor:
        A = normalize(weight, dim=0)
        net = DTAMNet(A, K, depth=5, gamma=0.5, temperature=temperature, backend="compiled")
        return net(x @ A.T + SIGMA * torch.randn(len(x), M))

    optimiser = torch.optim.Adam([weight], lr=0.01)
    for _ in range(steps):
        x = draw(batch)
        optimiser.zero_grad()
        loss(measure_and_recover(x), x).backward()
        optimiser.step()
    with torch.no_grad():
        error = (measure_and_recover(test) - test).norm(dim=-1)
    return 100 * (error < 0.05 * test.norm(dim=-1)).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    seeds = parser.parse_args().seeds
    print(f"| Signals | {' | '.join(WAYS)} |\n" + "| --- " * (1 + len(WAYS)) + "|")
    for name, draw in SIGNALS.items():
        cells = [[recovered(draw, *way, seed) for seed in seeds] for way in WAYS.values()]
        text = (f"{statistics.mean(c):.0f} ({min(c):.0f} to {max(c):.0f})" for c in cells)
        print(f"| {name} | {' | '.join(text)} |", flush=True)


if __name__ == "__main__":
    main()
