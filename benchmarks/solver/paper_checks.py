"""Checks on the places where `dtam experiment` disagrees with the paper.

    python -m benchmarks.solver.paper_checks synthetic
        Runs the same trials with other solvers.
    python -m benchmarks.solver.paper_checks image ShiGanLi.png
        Prints the PSNR of perfect recovery.

The trials and the noise are those of the experiments at seed 0.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import torch
from sklearn.linear_model import orthogonal_mp
from torch import Tensor

from dtam_torch import DTAMNet
from dtam_torch.baselines import OMP
from dtam_torch.experiments.image import add_salt_and_pepper, luma_psnr
from dtam_torch.experiments.synthetic import SUCCESS_ERROR, Setup
from dtam_torch.formats import read_image
from dtam_torch.operators import Wavelet2D

Solve = Callable[[Tensor, Tensor, int], Tensor]


def scikit_learn(A: Tensor, y: Tensor, k: int) -> Tensor:
    found = orthogonal_mp(A.double().numpy(), y.double().numpy().T, n_nonzero_coefs=k)
    return torch.from_numpy(found.T)


DTAM_VARIANTS: dict[str, Solve] = {
    "DTAM": lambda A, y, k: DTAMNet(A, k)(y),
    "with early_stop=False": lambda A, y, k: DTAMNet(A, k, early_stop=False)(y),
    "the layers, in float64": lambda A, y, k: DTAMNet(A.double(), k, backend="torch")(y),
}
OMP_VARIANTS: dict[str, Solve] = {
    "OMP": lambda A, y, k: OMP(A, k)(y),
    "scikit-learn's, in float64": scikit_learn,
}


def compare(variants: dict[str, Solve], k: int, trials: int) -> None:
    """Run the experiment's first trials, and count where a variant departs from the first."""
    problems, first = Setup(800, 4000, trials_per_matrix=50, seed=0).draw(k, range(trials)), None
    print(f"k = {k}, {trials} trials")
    for name, solve in variants.items():
        errors = [(solve(A, x @ A.T, k) - x).norm(dim=-1) / x.norm(dim=-1) for A, x in problems]
        recovered = torch.cat(errors) <= SUCCESS_ERROR
        first = recovered if first is None else first
        others = int((recovered != first).sum())
        print(f"{int(recovered.sum()):5} recovered, {others} differ: {name}", flush=True)


def image(path: Path) -> None:
    clean = read_image(path).pixels
    synthesis = Wavelet2D(clean.shape[1:], "sym16", 5)
    noisy = torch.from_numpy(add_salt_and_pepper(clean, seed=0))
    planes = synthesis.analyze(noisy.flatten(1)).unflatten(1, synthesis.coefficient_shape)
    k = math.ceil(math.ceil(3 * planes.shape[1] / 5) / 4)
    largest = planes.abs().topk(k, dim=1).indices
    kept = torch.zeros_like(planes).scatter(1, largest, planes.gather(1, largest))
    rebuilt = synthesis(kept.flatten(1)).view(clean.shape).clamp(0, 1).numpy()
    print(f"The {k} largest coefficients of each column: {luma_psnr(rebuilt, clean):.2f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True, dest="part")
    parts.add_parser("synthetic")
    parts.add_parser("image").add_argument("image", type=Path)
    options = parser.parse_args()
    if options.part == "image":
        image(options.image)
    else:
        compare(DTAM_VARIANTS, k=280, trials=50)
        compare(OMP_VARIANTS, k=240, trials=100)


if __name__ == "__main__":
    main()
