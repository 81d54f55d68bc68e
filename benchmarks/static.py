"""Time `net.static()`, eager and compiled, beside the layers, and check it against the CPU.

Every form has the same depth. The check fails, and so does this command, if a form's recovery rate
is more than two points from that of the layers on the CPU, or if it misreports a residual.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence

import torch
import workloads
from measuring import measure
from torch import Tensor

from dtam_torch import DTAMNet

# m, n, k and the batch size; γ; and the depth. That of S4 and S5 recovers 99% of the samples.
CASES = {
    "S4": (workloads.GAUSSIAN["S4"], 0.1, 24),
    "S5": (workloads.GAUSSIAN["S5"], 0.1, 12),
    "transition": ((64, 256, 20, 2000), 0.4, 16),
}
FORMS = ("layers", "eager", "compiled")
_SAME = 1e-3
_MOST_POINTS = 2

Solve = Callable[[Tensor], tuple[Tensor, Tensor]]


def solver(form: str, net: DTAMNet) -> Solve:
    """`y -> (x, residual_norm)` by one of the `FORMS`."""
    module = net if form == "layers" else net.static()

    def solve(y: Tensor) -> tuple[Tensor, Tensor]:
        out = module.solve(y)
        return out.x, out.residual_norm

    if form != "compiled":
        return solve
    torch.compiler.reset()
    mode = "reduce-overhead" if net.A.is_cuda else None  # That mode replays a CUDA graph.
    return torch.compile(solve, fullgraph=True, mode=mode)


@torch.no_grad()
def compare(
    name: str, device: str, seconds: float, forms: Sequence[str], depth: int | None
) -> bool:
    """Print one table row for each form, and return whether all passed the check."""
    sizes, gamma, usual_depth = CASES[name]
    work = workloads.gaussian(*sizes, "float32")
    A, y, truth = (torch.from_numpy(array) for array in (work.A, work.y, work.x))
    net = DTAMNet(A, work.k, depth=depth or usual_depth, gamma=gamma, backend="torch")
    on_cpu = net(y)
    net, on_device = net.to(device), y.to(device)
    passed, baseline = True, None
    for form in forms:
        solve, start = solver(form, net), time.perf_counter()
        solve(on_device)
        first = time.perf_counter() - start
        run = measure(lambda solve=solve: solve(on_device), seconds, device)
        x, reported = (tensor.cpu() for tensor in run.result)
        misreport = ((y - x @ A.T).norm(dim=-1) - reported).abs() / y.norm(dim=-1)
        gap = abs(_percent_near(x, truth) - _percent_near(on_cpu, truth))
        right = gap <= _MOST_POINTS and bool((misreport <= _SAME).all())
        passed, baseline = passed and right, baseline or run.seconds
        cells = [name, len(net.layers), form, f"{first:.1f} s", f"{1000 * run.seconds:,.1f} ms"]
        cells += [f"{baseline / run.seconds:.2f}×", work.quality(x.numpy())]
        cells += [f"{_percent_near(x, on_cpu):.2f}%", "passed" if right else "FAILED"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    return passed


def _percent_near(x: Tensor, other: Tensor) -> float:
    return 100 * float(((x - other).norm(dim=-1) <= _SAME * other.norm(dim=-1)).float().mean())


def report(
    names: Sequence[str],
    device: str,
    seconds: float,
    forms: Sequence[str] = FORMS,
    depth: int | None = None,
) -> None:
    """Print the table, and exit with an error if a check failed."""
    print(f"\nThe static form: float32, {device}, {torch.get_num_threads()} threads\n")
    print(f"| | Depth | Form | First call | Median time | Speed over {forms[0]}", end=" ")
    print("| Recovered | Same x as the CPU's layers | Check |\n" + "| --- " * 9 + "|")
    passed = [compare(name, device, seconds, forms, depth) for name in names]
    if not all(passed):
        sys.exit(f"The answers on {device} are not those of the layers on the CPU.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workloads", nargs="+", choices=list(CASES), default=["S5"])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--depth", type=int, help="in place of each workload's own")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each form")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    report(options.workloads, options.device, options.seconds, options.forms, options.depth)


if __name__ == "__main__":
    main()
