"""Learning a 20 × 100 measurement matrix through DTAMNet, with each loss.

    python -m benchmarks.training.matrix [--seeds 0 1 2] [--steps 400]

The nonzeros of x are standard normal, and the noise has σ = 0.01. A signal counts as recovered if
its relative error is under 5%. One that is all zeros has no relative error, and is not counted.
"""

import argparse
import statistics

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss, normalize

from dtam_torch import DTAMNet
from dtam_torch.losses import nmse_db

M, N, K, SIGMA = 20, 100, 6, 0.01
WEIGHTS = 1 / torch.arange(1.0, N + 1)


def independent(count: int) -> Tensor:
    """Position `i` is nonzero with odds 1/i. A tenth of these have more than `K` nonzeros."""
    return (torch.rand(count, N) < WEIGHTS / (1 + WEIGHTS)) * torch.randn(count, N)


def five_nonzeros(count: int) -> Tensor:
    """Five positions, drawn with weights 1/i."""
    support = torch.multinomial(WEIGHTS.expand(count, -1), 5)
    return torch.zeros(count, N).scatter(1, support, torch.randn(count, 5))


# The signals, and whether A keeps unit columns. A free A can also grow, which reduces the noise.
PROBLEMS = {
    "Independent positions, free A": (independent, False),
    "Five nonzeros, unit columns": (five_nonzeros, True),
}
# The loss and the temperature. Without a loss, A stays random.
METHODS = {
    "Random A": (None, None),
    "MSE": (mse_loss, None),
    "MSE, temperature=0.05": (mse_loss, 0.05),
    "nmse_db": (nmse_db, None),
}


def recovered(problem: str, method: str, seed: int, steps: int, batch: int) -> float:
    """The percentage of 4,000 new signals that are recovered after training."""
    (draw, unit_columns), (loss, temperature) = PROBLEMS[problem], METHODS[method]
    torch.manual_seed(seed)
    weight, test = nn.Parameter(torch.randn(M, N) / M**0.5), draw(4000)

    def measure_and_recover(x: Tensor) -> Tensor:
        A = normalize(weight, dim=0) if unit_columns else weight
        net = DTAMNet(A, K, depth=5, gamma=0.5, temperature=temperature, backend="compiled")
        return net(x @ A.T + SIGMA * torch.randn(len(x), M))

    optimiser = torch.optim.Adam([weight], lr=0.01)
    for _ in range(steps if loss else 0):
        x = draw(batch)
        optimiser.zero_grad()
        loss(measure_and_recover(x), x).backward()
        optimiser.step()
    with torch.no_grad():
        error = (measure_and_recover(test) - test).norm(dim=-1)
    return 100 * (error < 0.05 * test.norm(dim=-1))[test.any(-1)].float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--batch", type=int, default=512)
    options = parser.parse_args()
    print(f"| Problem | {' | '.join(METHODS)} |\n" + "| --- " * (1 + len(METHODS)) + "|")
    for problem in PROBLEMS:
        cells = [
            [recovered(problem, name, seed, options.steps, options.batch) for seed in options.seeds]
            for name in METHODS
        ]
        text = (f"{statistics.mean(c):.0f} ({min(c):.0f} to {max(c):.0f})" for c in cells)
        print(f"| {problem} | {' | '.join(text)} |", flush=True)


if __name__ == "__main__":
    main()
