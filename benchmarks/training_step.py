"""One training step, forward and backward, through "torch" and through "reference" (qpth).

    python benchmarks/training_step.py

The step is that of configs/beta_gamma.yaml: one crop, so 128 problems of 77 × 128, in six layers.
The cost lies in the QPs, of which the first γ reaches almost none and the trained γ many.
"""

import argparse
from functools import partial

import torch
from measuring import measure
from torch.utils.data import default_collate

from dtam_torch.training.pictures import PictureData
from dtam_torch.training.recovery import PictureRecovery
from dtam_torch.training.samples import Samples

# Layers, γ and β: early in training, midway, about where it ends, and a deeper network's start.
SETTINGS = ((6, 0.1, 0.4), (6, 0.4, 0.3), (6, 0.7, 0.2), (30, 0.1, 0.4))


def step(task: PictureRecovery, samples: Samples) -> torch.Tensor:
    """The gradient of the loss in every parameter."""
    loss = task.loss(task.restore(samples).estimate, samples)
    return torch.stack(torch.autograd.grad(loss, list(task.parameters()), materialize_grads=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=6, help="how long to repeat each step")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    crop = default_collate([PictureData().sample(0, held_out=False)])
    samples = Samples(*(tensor.to(options.device) for tensor in crop))

    print("| Layers | γ | β | torch, s | reference, s | Ratio | Relative gap in the gradients |")
    print("| --- " * 7 + "|")
    for depth, gamma, beta in SETTINGS:
        runs = []
        for backend in ("torch", "reference"):
            task = PictureRecovery(depth=depth, gamma=gamma, beta=beta, backend=backend)
            task.to(options.device)
            runs.append(measure(partial(step, task, samples), options.seconds, options.device))
        ours, qpth = runs
        gap = (ours.result - qpth.result).norm() / qpth.result.norm()
        print(
            f"| {depth} | {gamma} | {beta} | {ours.seconds:.3f} | {qpth.seconds:.3f} "
            f"| {qpth.seconds / ours.seconds:.1f}× | {gap:.0e} |"
        )


if __name__ == "__main__":
    main()
