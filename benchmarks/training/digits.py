"""DTAMNet as a trained layer on scikit-learn's 8 × 8 digits, beside LISTA and a top-k layer.

    python -m benchmarks.training.digits [--seeds 0 1 2 3 4] [--task classify|compress]

Each seed draws 1,000 images to train on, and tests on the other 797. The images are centred.
"""

import argparse
import statistics
from collections.abc import Callable, Iterable
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize

from benchmarks.training.peers import LISTA, TopK
from dtam_torch import DTAMNet, learn_dictionary

TRAIN, BATCH, STEPS, MEASUREMENTS = 1000, 128, 800, 16
# It builds a layer from a first dictionary `(m, n)`.
Coder = Callable[[Tensor], nn.Module]


def split(seed: int) -> tuple[Tensor, Tensor]:
    """The images `(1797, 64)` and their labels. The first `TRAIN` are for training."""
    torch.manual_seed(seed)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(images))
    images = images[order].float() / 16
    return images - images[:TRAIN].mean(0), labels[order]


def train(groups: Iterable, loss: Callable[[Tensor], Tensor], rate: float, steps: int) -> None:
    """AdamW with a cosine decay. `loss` takes the indices of a batch."""
    optimiser = torch.optim.AdamW(groups, rate, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(torch.randint(TRAIN, (BATCH,))).backward()
        optimiser.step()
        schedule.step()


def dtam(A: Tensor, k: int = 5, **options: float) -> nn.Module:
    return DTAMNet(nn.Parameter(A.clone()), k, depth=3, gamma=0.5, backend="compiled", **options)


def lista(A: Tensor, threshold: float) -> nn.Module:
    return LISTA(A, A / torch.linalg.matrix_norm(A, 2) ** 2, torch.full((3,), threshold))


def classify(coder: Coder | None, seed: int, steps: int = STEPS) -> tuple[float, float]:
    """The test accuracy of 64 atoms and a linear classifier, and the mean count of nonzeros.

    Without a `coder`, the atoms come from `learn_dictionary` and stay as they are.
    """
    images, labels = split(seed)
    if coder is None:
        layer = dtam(learn_dictionary(images[:TRAIN], 64, 5)).requires_grad_(False)
    else:
        layer = coder(normalize(images[:64]).T.contiguous())
    head = nn.Linear(64, 10)

    def loss(rows: Tensor) -> Tensor:
        noisy = images[rows] + 0.15 * torch.randn(len(rows), 64)
        return cross_entropy(head(layer(noisy)), labels[rows])

    groups = [{"params": layer.parameters()}, {"params": head.parameters(), "lr": 0.06}]
    train(groups, loss, 0.01, steps)
    with torch.no_grad():
        codes = layer(images[TRAIN:])
        accuracy = (head(codes).argmax(-1) == labels[TRAIN:]).float().mean()
    return 100 * accuracy.item(), codes.count_nonzero().item() / len(codes)


def compress(coder: Coder | None, seed: int, steps: int = STEPS) -> tuple[float, float]:
    """The test NMSE in dB from 16 learned measurements, and the mean count of nonzeros.

    The layer codes the measurements in 256 atoms, and a learned dictionary rebuilds the image from
    the code. Without a `coder`, this is PCA.
    """
    images = split(seed)[0]
    principal = torch.linalg.svd(images[:TRAIN], full_matrices=False).Vh[:MEASUREMENTS].T
    test = images[TRAIN:]

    def score(rebuilt: Tensor) -> float:
        return 10 * ((rebuilt - test).square().sum() / test.square().sum()).log10().item()

    if coder is None:
        return score(test @ principal @ principal.T), MEASUREMENTS
    atoms = normalize(images[:256])
    layer = coder((atoms @ principal).T.contiguous())
    sensing, decoder = nn.Parameter(principal.clone()), nn.Parameter(atoms)

    def loss(rows: Tensor) -> Tensor:
        noisy = images[rows] + 0.1 * torch.randn(len(rows), 64)
        return (layer(noisy @ sensing) @ decoder - noisy).square().mean()

    train([sensing, decoder, *layer.parameters()], loss, 0.003, steps)
    with torch.no_grad():
        codes = layer(test @ sensing)
        return score(codes @ decoder), codes.count_nonzero().item() / len(codes)


CLASSIFIERS: dict[str, Coder | None] = {
    "DTAMNet, frozen": None,
    "DTAMNet": dtam,
    "DTAMNet, ridge=2": partial(dtam, ridge=2),
    "DTAMNet, ridge=2, nonneg": partial(dtam, ridge=2, nonneg=True),
    "Top-k layer": partial(TopK, k=5),
    "LISTA": partial(lista, threshold=0.1),
}
COMPRESSORS: dict[str, Coder | None] = {
    "PCA": None,
    "DTAMNet": partial(dtam, k=6),
    "DTAMNet, ridge=0.5, nonneg": partial(dtam, k=16, ridge=0.5, nonneg=True),
    "Top-k layer": partial(TopK, k=16),
    "LISTA": partial(lista, threshold=0.02),
}
TASKS = {
    "classify": (classify, CLASSIFIERS, "Test accuracy, %"),
    "compress": (compress, COMPRESSORS, "Test NMSE, dB"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--task", choices=TASKS, nargs="+", default=TASKS)
    options = parser.parse_args()
    for run, coders, measure in map(TASKS.get, options.task):
        print(f"| Layer | {measure} | Range | Nonzeros |\n" + "| --- " * 4 + "|")
        for name, coder in coders.items():
            scores, counts = zip(*(run(coder, seed) for seed in options.seeds), strict=True)
            print(
                f"| {name} | {statistics.mean(scores):.1f} | {min(scores):.1f} to "
                f"{max(scores):.1f} | {statistics.mean(counts):.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
