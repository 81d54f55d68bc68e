"""Code a language model's activations in wide dictionaries, beside the usual methods.

It needs `transformers`, and downloads the model from Hugging Face on its first run. Quality is the
explained variance (EV) of held-out tokens. Every time includes all preparation of the dictionary,
and excludes compilation. The peers assume atoms of unit norm.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from benchmarks.common import workloads
from benchmarks.recover.dictionaries import omp, print_row, timed
from benchmarks.solver import activation_data
from benchmarks.solver.activation_data import ATOMS, Activations, K, explained_variance
from benchmarks.solver.speed import as_array, use_threads
from dtam_torch import DTAMNet, learn_dictionary, recover

# From atoms `(n, d)` and tokens `(count, d)` to the codes `(count, n)`.
Coder = Callable[[Tensor, Tensor], Any]


def batched_omp(atoms: Tensor, y: Tensor, k: int = K) -> Tensor:
    """Orthogonal matching pursuit, with the residual kept by Gram-Schmidt."""
    residual, basis = y.clone(), y.new_zeros(len(y), k, y.shape[1])
    support = torch.zeros(len(y), k, dtype=torch.long)
    for step in range(k):
        support[:, step] = (residual @ atoms.T).abs_().argmax(1)
        new, old = atoms[support[:, step], None], basis[:, :step]
        basis[:, step] = direction = normalize((new - new @ old.mT @ old)[:, 0])
        residual -= (residual * direction).sum(1, keepdim=True) * direction
    values = torch.linalg.solve_triangular(
        basis @ atoms[support].mT, basis @ y[..., None], upper=True
    )
    return y.new_zeros(len(y), len(atoms)).scatter_add_(1, support, values[..., 0])


def gradient_pursuit(atoms: Tensor, y: Tensor, k: int = K) -> Tensor:
    """Non-negative gradient pursuit: add an atom, take the best gradient step, and clip at zero."""
    support, values = torch.zeros(len(y), k, dtype=torch.long), y.new_zeros(len(y), k)
    combine = partial(embedding_bag, support, atoms, mode="sum")
    for step in range(k):
        gradient = (y - combine(per_sample_weights=values)) @ atoms.T
        support[:, step] = best = gradient.argmax(1)
        active = (values > 0) | (support == best[:, None])
        active[:, step] = ~active[:, :step].logical_and(support[:, :step] == best[:, None]).any(1)
        active[:, step + 1 :] = False
        direction = gradient.gather(1, support) * active
        change = combine(per_sample_weights=direction).square().sum(1, keepdim=True)
        length = direction.square().sum(1, keepdim=True) / change.clamp(min=1e-30)
        values = (values + length * direction).relu()
    return y.new_zeros(len(y), len(atoms)).scatter_add_(1, support, values)


def spams_omp(atoms: Tensor, y: Tensor) -> Any:
    return omp(atoms.numpy().T, y.numpy(), K)


def network(atoms: Tensor, y: Tensor, **options: Any) -> Tensor:
    return DTAMNet(atoms.T, K, backend="compiled", **options)(y)


def quick(atoms: Tensor, y: Tensor, **options: Any) -> Tensor:
    return recover(atoms.T, y, K, quick=True, **options).x


# The first of each is the peer that times are divided by.
SIGNED: dict[str, Coder] = {
    "Batched OMP": batched_omp,
    "SPAMS' OMP": spams_omp,
    "`DTAMNet`": network,
    "`recover(quick=True)`": quick,
}
NON_NEGATIVE: dict[str, Coder] = {
    "Gradient pursuit": gradient_pursuit,
    "`DTAMNet(nonneg=True)`": partial(network, nonneg=True),
    "`recover(quick=True, nonneg=True)`": partial(quick, nonneg=True),
}


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def compare(name: str, coders: dict[str, Coder], atoms: Tensor, y: Tensor, seconds: float) -> None:
    peer = None
    for label, coder in coders.items():
        run = timed(partial(coder, atoms, y), seconds)
        codes, peer = torch.as_tensor(as_array(run.result)), peer or run.seconds
        quality = explained_variance(y, codes @ atoms)
        times = f"{1000 * run.seconds / len(y):.2f} ms", f"{peer / run.seconds:.1f}×"
        print_row(name, label, f"{quality:.4f}", f"{codes.count_nonzero() / len(y):.1f}", *times)


def coding(data: Activations, options: argparse.Namespace) -> None:
    print_header("Dictionary", "Solver", "EV", "Nonzeros", "Time per token", "Speed over the first")
    for coders in (SIGNED, NON_NEGATIVE):
        for name, atoms in (("Sampled tokens", data.sampled), ("Decoder", data.decoder)):
            compare(name, coders, atoms, data.held_out, options.seconds)
    print(
        f"\nThe autoencoder's own encoder has an EV of {data.encoded:.4f} on all held-out tokens."
    )


def widths(data: Activations, options: argparse.Namespace) -> None:
    """Just past 8,192 atoms, the Gram matrix outgrows 256 MB."""
    print_header("Atoms", "Solver", "EV", "Nonzeros", "Time per token", "Speed over the first")
    for n in (ATOMS, ATOMS + 16, 2 * ATOMS):
        coders: dict[str, Coder] = {"`DTAMNet`": network, "`recover(quick=True)`": quick}
        atoms = activation_data.sampled_atoms(data.train, n)
        compare(f"{n:,}", coders, atoms, data.held_out, options.seconds)


def learning(data: Activations, options: argparse.Namespace) -> None:
    """Each EV is that of `DTAMNet(nonneg=True)` in the dictionary."""

    def quality(atoms: Tensor) -> str:
        codes = network(atoms, data.held_out, nonneg=True)
        return f"{explained_variance(data.held_out, codes @ atoms):.4f}"

    print_header("Atoms", "Start", "EV before", "EV after", "Time per step", "Peak memory")
    starts = [(n, None) for n in options.atoms] + [(ATOMS, data.decoder)]
    for n, atoms in starts:
        settings = {"steps": options.steps, "init": None if atoms is None else atoms.T}
        run = timed(partial(learn_dictionary, data.train, n, K, nonneg=True, **settings), 0)
        name = "Sampled tokens" if atoms is None else "Decoder"
        before = quality(activation_data.sampled_atoms(data.train, n) if atoms is None else atoms)
        cost = f"{run.seconds / options.steps:.1f} s", f"{run.megabytes:.0f} MB"
        print_row(f"{n:,}", name, before, quality(run.result.T), *cost)


def exact(data: Activations, options: argparse.Namespace) -> None:
    """Gaussian 100 × 400 with 42 positive nonzeros: ten matrices, and 100 signals for each."""
    solvers: dict[str, Coder] = {
        "Batched OMP": partial(batched_omp, k=42),
        "Gradient pursuit": partial(gradient_pursuit, k=42),
        "`DTAMNet`": lambda atoms, y: DTAMNet(atoms.T, 42)(y),
        "`DTAMNet(nonneg=True)`": lambda atoms, y: DTAMNet(atoms.T, 42, nonneg=True)(y),
    }
    problems = [workloads.gaussian(100, 400, 42, 100, "float32", seed) for seed in range(10)]
    print_header("Solver", "Recovered to 0.1%")
    for label, solver in solvers.items():
        errors = []
        for problem in problems:
            atoms, x = torch.tensor(problem.A.T), torch.tensor(problem.x).abs()
            errors.append((solver(atoms, x @ atoms) - x).norm(dim=1) / x.norm(dim=1))
        print_row(label, f"{np.mean(np.concatenate(errors) < 1e-3):.0%}")


TABLES = {table.__name__: table for table in (coding, widths, learning, exact)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, default=Path("build/activations.pt"))
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--tokens", type=int, default=1024, help="how many held-out tokens to code")
    parser.add_argument("--atoms", nargs="*", type=int, default=[2048, 4096, ATOMS])
    parser.add_argument("--steps", type=int, default=10, help="of learn_dictionary")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each solver")
    options = parser.parse_args()
    use_threads(options.threads)
    options.cache.parent.mkdir(parents=True, exist_ok=True)
    data = activation_data.load(options.cache)
    data = data._replace(held_out=data.held_out[: options.tokens])
    for coder in (SIGNED | NON_NEGATIVE).values():
        coder(data.sampled, data.held_out[:4])
    learn_dictionary(data.train[:100], 8, 2, steps=1, nonneg=True)
    for name in options.tables:
        TABLES[name](data, options)


if __name__ == "__main__":
    main()
