"""`recover` beside its peers, on coherent matrices, noise, structure and an unknown k.

    python -m benchmarks.recover.recovery [--bird Bird.mat] [--data FOLDER]
        [--tables exact noisy ...]

Each table is printed in Markdown. The last line says how well `Recovery.error` told the failures
from the successes, over all the results of the first two tables.
"""

import argparse
import warnings
from pathlib import Path

import torch

from benchmarks.common.measuring import describe_blas
from benchmarks.recover import ablation, awkward, cost, deconvolution, exact, noisy, transforms
from benchmarks.recover.trials import Record, load_kernels

TABLES = {
    "exact": exact,
    "noisy": noisy,
    "awkward": awkward,
    "transforms": transforms,
    "ablation": ablation,
    "cost": cost,
    "deconvolution": deconvolution,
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
