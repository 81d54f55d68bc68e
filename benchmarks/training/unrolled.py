"""An untrained DTAMNet beside trained LISTA, ALISTA, LAMP and a top-k layer.

    python -m benchmarks.training.unrolled [--device cuda] [--steps 600 2400] [--batch 64]

A is Gaussian, 250 × 500. Each entry of x is standard normal with probability 0.1, and the noise is
40 dB below Ax. Every training batch is new. NMSE is Σ‖x̂ − x‖² / Σ‖x‖² over the test signals.
Each peer is trained from its start for each number of `--steps`, which shows whether it has
converged. The times do not depend on the training, so `--steps 0` gives them alone.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.training.peers import ALISTA, LAMP, LISTA, TopK, analytic_weights
from benchmarks.training.timing import in_turns
from dtam_torch import DTAMNet, recover

M, N, DENSITY, DEPTH = 250, 500, 0.1, 16
SIGMA = 0.01 * math.sqrt(DENSITY * N / M)


def draw(A: Tensor, count: int) -> tuple[Tensor, Tensor]:
    x = A.new_empty(count, N).normal_() * (A.new_empty(count, N).uniform_() < DENSITY)
    return x @ A.T + A.new_empty(count, M).normal_(std=SIGMA), x


def nmse(model: Callable[[Tensor], Tensor], y: Tensor, x: Tensor) -> Tensor:
    return 10 * ((model(y) - x).square().sum() / x.square().sum()).log10()


def peers(A: Tensor) -> dict[str, Callable[[], nn.Module]]:
    thresholds, W = torch.logspace(-0.3, -2, DEPTH, device=A.device), analytic_weights(A)
    return {
        "Top-k layer": partial(TopK, 0.6 * W, round(DENSITY * N)),
        "LISTA": partial(LISTA, A, W, thresholds),
        "LAMP": partial(LAMP, A, DEPTH),
        "ALISTA": partial(ALISTA, A, thresholds),
        "LISTA-CPSS": partial(ALISTA, A, thresholds, learned=True),
        "LAMP, Bernoulli–Gaussian": partial(LAMP, A, DEPTH, bernoulli=True),
    }


def trained(model: nn.Module, A: Tensor, steps: int, batch: int) -> nn.Module:
    """Adam with a cosine decay. Higher rates end with a larger error."""
    matrices = [p for p in model.parameters() if p.numel() >= M * N]
    others = [p for p in model.parameters() if p.numel() < M * N]
    groups = [{"params": matrices, "lr": 2e-5}, {"params": others, "lr": 5e-3}]
    optimiser = torch.optim.Adam(groups, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        nmse(model, *draw(A, batch)).backward()
        nn.utils.clip_grad_norm_(others, 1.0)
        optimiser.step()
        schedule.step()
    return model


def least_squares_on_the_true_support(A: Tensor, x: Tensor, y: Tensor) -> Tensor:
    fits = torch.zeros_like(x)
    for fit, support, sample in zip(fits, x != 0, y, strict=True):
        columns = A[:, support]
        fit[support] = torch.linalg.solve(columns.T @ columns, sample @ columns)
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, nargs="+", default=[600, 2400])
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the rows to run, by name")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    A = nn.functional.normalize(torch.randn(M, N), dim=0)
    A, y, x = (part.to(options.device) for part in (A, *draw(A, 1000)))
    # The fit absorbs one of the noise's M dimensions for each nonzero.
    tol = SIGMA * math.sqrt(M - DENSITY * N)
    solvers = {"DTAMNet": DTAMNet(A, 80, tol=tol), "recover": lambda y: recover(A, y).x}
    builders = peers(A)
    print(f"| Method | NMSE after {options.steps} steps, dB | Time for 1,000 signals, ms |")
    print("| --- " * 3 + "|")
    for name in options.only or [*builders, *solvers]:
        torch.manual_seed(options.seed + 1)
        if name in solvers:
            models = [solvers[name]]
        else:
            models = [trained(builders[name](), A, n, options.batch) for n in options.steps]
        with torch.no_grad():
            (seconds,) = in_turns([partial(models[-1], y)], 3, options.device)
            errors = ", ".join(f"{nmse(model, y, x):.1f}" for model in models)
        print(f"| {name} | {errors} | {1000 * seconds:.1f} |", flush=True)
    oracle = nmse(partial(least_squares_on_the_true_support, A, x), y, x)
    print(f"| Least squares on the true support | {oracle:.1f} | |")


if __name__ == "__main__":
    main()
