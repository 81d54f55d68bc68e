"""`recover` beside its peers, on coherent matrices, noise, structure and an unknown k.

    python benchmarks/recovery.py [--bird Bird.mat] [--data FOLDER] [--tables exact noisy ...]

Each table is printed in Markdown. The last line says how well `Recovery.error` told the failures
from the successes, over all the results of the first two tables.
"""

import argparse
import warnings
from pathlib import Path

import recovery_ablation
import recovery_awkward
import recovery_cost
import recovery_deconvolution
import recovery_exact
import recovery_noisy
import recovery_transforms
import torch
from measuring import describe_blas
from recovery_trials import Record, load_kernels

TABLES = {
    "exact": recovery_exact,
    "noisy": recovery_noisy,
    "awkward": recovery_awkward,
    "transforms": recovery_transforms,
    "ablation": recovery_ablation,
    "cost": recovery_cost,
    "deconvolution": recovery_deconvolution,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--only", default="", help="run the rows whose name holds this text")
    parser.add_argument("--bird", type=Path, help="the paper's Bird.mat; skipped without it")
    parser.add_argument("--data", type=Path, help="holds minerals/ and regression/; optional")
    parser.add_argument("--trials", type=int, default=24, help="for each k that is probed")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore")
    load_kernels()
    print(*describe_blas(), sep="\n")
    record = Record()
    for name in options.tables:
        print()
        for number, row in enumerate(TABLES[name].table(options, record)):
            print("| " + " | ".join(row) + " |", flush=True)
            if number == 0:
                print("| --- " * len(row) + "|")
    if record.pairs:
        print("\n" + record.summary())


if __name__ == "__main__":
    main()
