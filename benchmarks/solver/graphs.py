"""The time of a model that contains a plain DTAMNet, compiled and exported, over its eager time."""

import argparse
from functools import partial

import torch
from torch import nn

from benchmarks.common import workloads
from benchmarks.training.timing import in_turns
from dtam_torch import DTAMNet

# m, n, k and the batch size.
SIZES = [(800, 4000, 160, 1), (256, 1024, 32, 500), (64, 256, 8, 5000), (64, 256, 8, 64)]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    torch.set_num_threads(parser.parse_args().threads)
    print("| m × n | k | Batch | Eager | `torch.compile` | `torch.export` |\n" + "| --- " * 6 + "|")
    for m, n, k, batch in SIZES:
        work = workloads.gaussian(m, n, k, batch, "float32")
        model = nn.Sequential(DTAMNet(work.A, k, backend="compiled"), nn.Linear(n, 10))
        y = torch.from_numpy(work.y)
        compiled = torch.compile(model, fullgraph=True, dynamic=False)
        forms = model, compiled, torch.export.export(model, (y,)).module()
        eager, *others = in_turns([partial(form, y) for form in forms], 15, "cpu")
        cells = [f"{m} × {n}", k, batch, f"{1000 * eager:.1f} ms"]
        print("|", *(f"{cell} |" for cell in cells + [f"{one / eager:.2f}×" for one in others]))


if __name__ == "__main__":
    main()
