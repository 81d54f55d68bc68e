"""Time `net.static()`, eager and compiled, beside the layers, and check it against the CPU.

Every form has the same depth. The check fails, and so does this command, if a form's recovery rate
is more than two points from that of the layers on the CPU, or if it misreports a residual.

`--export` times exporting and compiling instead, and `--groups` a matrix for each of several heads.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import Tensor, nn

from benchmarks.common import workloads
from benchmarks.common.measuring import measure
from dtam_torch import DTAMNet

# m, n, k and the batch size; γ; and the depth. That of S4 and S5 recovers 99% of the samples.
CASES = {
    "S4": (workloads.GAUSSIAN["S4"], 0.1, 24),
    "S5": (workloads.GAUSSIAN["S5"], 0.1, 12),
    "transition": ((64, 256, 20, 2000), 0.4, 16),
}
FORMS = ("layers", "eager", "compiled")
# The most time that each may take, in units of the peer's: 16 linear layers exported to ONNX.
EXPORTS = {"torch.export": 5, "ONNX": 10, "Inductor": 15}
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
    return torch.compile(solve, fullgraph=True)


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


def _cpu_seconds(call: Callable[[], object]) -> float:
    """The CPU time of a call, with that of the compilers which it starts."""
    start = sum(os.times()[:4])
    call()
    return sum(os.times()[:4]) - start


def export_seconds(way: str, k: int, depth: int) -> tuple[float, float]:
    """The CPU time of one of the `EXPORTS` or of the "peer", and that of Inductor's own set-up."""
    torch.set_num_threads(1)
    y, shapes = torch.randn(100, 256), [{0: torch.export.Dim("batch")}]
    if way == "peer":
        module = nn.Sequential(*(nn.Linear(256, 256) for _ in range(16))).eval()
    else:
        module = DTAMNet(torch.randn(256, 1024), k, depth=depth, gamma=0.3).static()
    if way == "torch.export":
        return _cpu_seconds(lambda: torch.export.export(module, (y,), dynamic_shapes=shapes)), 0
    if way != "Inductor":
        options = {"dynamic_shapes": shapes, "verbose": False}
        return _cpu_seconds(lambda: torch.onnx.export(module, (y,), **options)), 0
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=cache, TORCHINDUCTOR_COMPILE_THREADS="1")
        set_up = _cpu_seconds(lambda: torch.compile(torch.sin)(y))
        return _cpu_seconds(lambda: torch.compile(module, fullgraph=True)(y)), set_up


def report_exports(k: int, depth: int) -> None:
    """Print the time of each export, each in a new process."""
    print(f"\nExporting the static form: 256 × 1024, k = {k}, depth {depth}, CPU time\n")
    print("| | Time | Over the peer | Limit |\n" + "| --- " * 4 + "|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        peer, _ = pool.submit(export_seconds, "peer", k, depth).result()
        print(f"| 16 linear layers to ONNX | {peer:.1f} s | | |", flush=True)
        for way, limit in EXPORTS.items():
            seconds, set_up = pool.submit(export_seconds, way, k, depth).result()
            print(f"| {way} | {seconds:.1f} s | {seconds / peer:.1f}× | {limit}× |", flush=True)
    print(f"| Inductor's set-up, once for a machine | {set_up:.1f} s | {set_up / peer:.1f}× | |")


def report_groups(seconds: float, heads: int = 4, tokens: int = 256) -> None:
    """Print the time and memory of a stack of matrices, over those of a loop over it."""
    A, y = torch.randn(heads, 1, 64, 4096), torch.randn(heads, tokens, 64)
    stack, *each = (DTAMNet(one, 8, depth=6, gamma=0.5).static() for one in (A, *A[:, 0]))

    def loop() -> Tensor:
        return torch.stack([fixed(own) for fixed, own in zip(each, y, strict=True)])

    torch.testing.assert_close(stack(y), loop())
    peer, ours = (
        measure(run, seconds, clock=time.process_time) for run in (loop, lambda: stack(y))
    )
    print(f"\nA {tuple(A.shape)} with {tokens} samples a head, over a loop over the heads:")
    print(f"{ours.seconds / peer.seconds:.2f}× its {peer.seconds:.2f} s of CPU time, and", end=" ")
    print(f"{ours.megabytes / peer.megabytes:.2f}× its {peer.megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workloads", nargs="+", choices=list(CASES), default=["S5"])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--depth", type=int, help="in place of each workload's own")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each form")
    parser.add_argument("--export", action="store_true", help="time exporting and compiling")
    parser.add_argument("--k", type=int, default=32, help="for --export")
    parser.add_argument("--groups", action="store_true", help="time a matrix for each head")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    if options.export:
        report_exports(options.k, options.depth or 12)
    elif options.groups:
        report_groups(options.seconds)
    else:
        report(options.workloads, options.device, options.seconds, options.forms, options.depth)


if __name__ == "__main__":
    main()
