"""Compares trained networks with each other, and with constant β and γ on a grid.

    python -m benchmarks.training.schedule --config beta_gamma --checkpoint FIRST.pt SECOND.pt

All run on the recipe's held-out data, or on the folder `--images`. The grid has an advantage: its
best pair is picked on the scored samples. The constants use the first checkpoint's matrix, and no
score, ridge or nonneg. Repeat any keys that changed the data, such as --model.noise gaussian.
"""

import argparse
from itertools import product
from pathlib import Path

import torch
from jsonargparse import ArgumentParser
from matplotlib.figure import Figure
from torch.utils.data import default_collate

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import load_network
from dtam_torch.formats import list_images
from dtam_torch.training.pictures import PictureData
from dtam_torch.training.recipes import find_recipe
from dtam_torch.training.recovery import RecoveryTask
from dtam_torch.training.samples import Samples, SampleStream

Pair = tuple[float, float]

PAPER = (0.1, 0.4)
GAMMAS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
BETAS = (0.0, 0.2, 0.4, 0.6, 0.8)


def read_recipe(name: str, keys: list[str]) -> tuple[RecoveryTask, SampleStream]:
    parser = ArgumentParser()
    parser.add_subclass_arguments(RecoveryTask, "model")
    parser.add_subclass_arguments(SampleStream, "data")
    parser.add_argument("--trainer", type=dict)
    parser.add_argument("--config", action="config")
    recipe = parser.instantiate(parser.parse_args([f"--config={find_recipe(name)}", *keys]))
    return recipe.model, recipe.data


@torch.no_grad()
def score(task: RecoveryTask, network: DTAMNet, samples: Samples) -> torch.Tensor:
    """Each sample's quality in dB."""
    task.network = network
    return task.quality(task.restore(samples).estimate, samples.clean)


def lead(ours: torch.Tensor, theirs: torch.Tensor) -> str:
    """The mean difference on the same samples, with its standard error."""
    gain = ours - theirs
    return f"{gain.mean():.2f} ± {gain.std() / len(gain) ** 0.5:.2f}"


def plot(path: Path, learned: DTAMNet, grid: dict[Pair, float], best: Pair, metric: str) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    numbers = range(1, len(learned.layers) + 1)
    left.plot(numbers, [float(layer.gamma) for layer in learned.layers], "o-", label="γ, learned")
    # The first layer has no memory for its β to act on.
    betas = [float(layer.beta) for layer in learned.layers]
    left.plot(numbers[1:], betas[1:], "s-", label="β, learned")
    for name, value, colour in zip("γβ", best, ("C0", "C1"), strict=True):
        left.axhline(value, color=colour, linestyle=":", label=f"{name}, best constant")
    left.set(xlabel="layer", xticks=numbers, ylim=(-0.03, 1.03), title="The schedule")
    left.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    for beta in BETAS:
        right.plot(GAMMAS, [grid[gamma, beta] for gamma in GAMMAS], ".-", label=f"β = {beta}")
    right.set(xlabel="γ", ylabel=f"{metric}, dB", title="Constant pairs")
    right.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="beta_gamma", help="the recipe that was trained")
    parser.add_argument("--checkpoint", type=Path, nargs="+", required=True)
    parser.add_argument("--images", type=Path, help="a folder of other unseen images")
    parser.add_argument("--samples", type=int, default=36, help="how many crops or vectors")
    parser.add_argument("--plot", type=Path, help="where to save the figure")
    options, keys = parser.parse_known_args()

    task, data = read_recipe(options.config, keys)
    if options.images:
        if not isinstance(data, PictureData):
            parser.error("--images needs a recipe that trains on images")
        data.validation_images = list_images(options.images)
    samples = default_collate([data.sample(i, held_out=True) for i in range(options.samples)])
    learned = load_network(options.checkpoint[0])

    constant = {}
    for gamma, beta in product(GAMMAS, BETAS):
        depth = len(learned.layers)
        network = DTAMNet(
            learned.A, learned.k, depth=depth, gamma=gamma, beta=beta, early_stop=False
        )
        constant[gamma, beta] = score(task, network, samples)
    grid = {pair: float(scores.mean()) for pair, scores in constant.items()}
    best = max(grid, key=grid.__getitem__)
    for name, pair in (("The paper's", PAPER), ("The grid's best", best)):
        print(f"{name} γ = {pair[0]}, β = {pair[1]}: {task.metric.upper()} {grid[pair]:.2f} dB")
    deep = score(task, DTAMNet(learned.A, learned.k), samples).mean()
    print(f"The default DTAMNet, of up to 50 layers: {deep:.2f} dB")
    if isinstance(data, PictureData):
        m, n = learned.A.shape
        linear = score(task, DTAMNet(torch.eye(m, n), m, gamma=1.0), samples).mean()
        print(f"The {m} coarsest coefficients of each column, measured directly: {linear:.2f} dB")
    first = score(task, learned, samples)
    for path in options.checkpoint:
        trained = score(task, load_network(path), samples)
        print(
            f"{path}: {trained.mean():.2f} dB, which leads the grid's best by "
            f"{lead(trained, constant[best])} and the first checkpoint by {lead(trained, first)}"
        )
    if options.plot:
        plot(options.plot, learned, grid, best, task.metric.upper())


if __name__ == "__main__":
    main()
