"""An untrained DTAMNet beside trained LISTA, ALISTA, LAMP and a top-k layer.

    python -m benchmarks.training.unrolled [--device cuda] [--seconds 60] [--batch 128]

A is Gaussian, 250 × 500. Each entry of x is standard normal with probability 0.1, and the noise is
40 dB below Ax. Every training batch is new. NMSE is Σ‖x̂ − x‖² / Σ‖x‖² over the test signals.
The times do not depend on the training, so `--seconds 0` gives them alone.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.training.peers import ALISTA, LAMP, LISTA, TopK, analytic_weights
from benchmarks.training.timing import clock_for, in_turns
from dtam_torch import DTAMNet, recover

M, N, DENSITY, DEPTH = 250, 500, 0.1, 16
SIGMA = 0.01 * math.sqrt(DENSITY * N / M)


def draw(A: Tensor, count: int) -> tuple[Tensor, Tensor]:
    x = A.new_empty(count, N).normal_() * (A.new_empty(count, N).uniform_() < DENSITY)
    return x @ A.T + A.new_empty(count, M).normal_(std=SIGMA), x


def nmse(model: Callable[[Tensor], Tensor], y: Tensor, x: Tensor) -> Tensor:
    return 10 * ((model(y) - x).square().sum() / x.square().sum()).log10()


def peers(A: Tensor) -> dict[str, nn.Module]:
    thresholds = torch.logspace(-0.3, -2, DEPTH, device=A.device)
    return {
        "Top-k layer": TopK(0.6 * analytic_weights(A), round(DENSITY * N)),
        "LISTA": LISTA(A, analytic_weights(A), thresholds),
        "LAMP": LAMP(A, DEPTH),
        "ALISTA": ALISTA(A, thresholds),
        "LISTA-CPSS": ALISTA(A, thresholds, learned=True),
        "LAMP, Bernoulli–Gaussian": LAMP(A, DEPTH, bernoulli=True),
    }


def train(model: nn.Module, A: Tensor, seconds: float, batch: int) -> int:
    """Adam with a cosine decay, for that long. Returns the number of steps."""
    matrices = [p for p in model.parameters() if p.numel() >= M * N]
    others = [p for p in model.parameters() if p.numel() < M * N]
    optimiser = torch.optim.Adam([{"params": matrices}, {"params": others}], fused=True)
    clock, steps = clock_for(A.device.type), 0
    start = clock()
    while (elapsed := clock() - start) < seconds:
        for group, rate in zip(optimiser.param_groups, (1e-4, 2e-2), strict=True):
            group["lr"] = rate * (1 + math.cos(math.pi * elapsed / seconds)) / 2
        optimiser.zero_grad()
        nmse(model, *draw(A, batch)).backward()
        nn.utils.clip_grad_norm_(others, 1.0)
        optimiser.step()
        steps += 1
    return steps


def least_squares_on_the_true_support(A: Tensor, x: Tensor, y: Tensor) -> Tensor:
    fits = torch.zeros_like(x)
    for fit, support, sample in zip(fits, x != 0, y, strict=True):
        columns = A[:, support]
        fit[support] = torch.linalg.solve(columns.T @ columns, sample @ columns)
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=float, default=60, help="how long to train each peer")
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the rows to run, by name")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    A = nn.functional.normalize(torch.randn(M, N), dim=0)
    A, y, x = (part.to(options.device) for part in (A, *draw(A, 1000)))
    # The fit absorbs one of the noise's M dimensions for each nonzero.
    tol = SIGMA * math.sqrt(M - DENSITY * N)
    rows: dict[str, Callable[[Tensor], Tensor]] = {
        **peers(A),
        "DTAMNet": DTAMNet(A, 80, tol=tol),
        "recover": lambda y: recover(A, y).x,
    }
    print("| Method | Training steps | NMSE, dB | Time for 1,000 signals, ms |")
    print("| --- " * 4 + "|")
    for name, model in rows.items():
        if options.only and name not in options.only:
            continue
        trains = isinstance(model, nn.Module) and any(True for _ in model.parameters())
        steps = train(model, A, options.seconds, options.batch) if trains else 0
        with torch.no_grad():
            (seconds,) = in_turns([partial(model, y)], 3, options.device)
            error = nmse(model, y, x)
        print(f"| {name} | {steps} | {error:.1f} | {1000 * seconds:.1f} |", flush=True)
    oracle = nmse(partial(least_squares_on_the_true_support, A, x), y, x)
    print(f"| Least squares on the true support | | {oracle:.1f} | |")


if __name__ == "__main__":
    main()
