"""Time `net.static()`, eager and compiled, beside the kernel and the layers.

Every form has the same depth. The check fails, and so does this command, if a form's recovery rate
is more than two points from that of the layers on the CPU, or if it misreports a residual.

`--export` times exporting and compiling instead, and then runs each result. `--groups` times one
matrix for each of several heads, beside a loop over the heads. Both report CPU time.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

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
FORMS = ("kernel", "layers", "eager", "compiled")
# The most time that each may take, in units of the peer's: 16 linear layers exported to ONNX.
EXPORTS = {"torch.export": 5, "ONNX": 10, "Inductor": 15}
_BASELINES = ("peer", "kernel")
_EXPORT_BATCH = 1000
_SAME = 1e-3
_MOST_POINTS = 2

Solve = Callable[[Tensor], tuple[Tensor, Tensor]]
Clock = Callable[[], float]


def solver(form: str, net: DTAMNet) -> Solve:
    """`y -> (x, residual_norm)` by one of the `FORMS`."""
    net.backend = "torch" if form != "kernel" else "compiled" if net.A.is_cpu else "auto"
    module = net if form in ("kernel", "layers") else net.static()

    def solve(y: Tensor) -> tuple[Tensor, Tensor]:
        out = module.solve(y)
        return out.x, out.residual_norm

    if form != "compiled":
        return solve
    torch.compiler.reset()
    return torch.compile(solve, fullgraph=True)


@torch.no_grad()
def compare(
    name: str, device: str, seconds: float, forms: Sequence[str], depth: int | None, clock: Clock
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
        solve, start = solver(form, net), clock()
        solve(on_device)
        first = clock() - start
        run = measure(lambda solve=solve: solve(on_device), seconds, device, clock)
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
    clock: Clock = time.perf_counter,
) -> None:
    """Print the table, and exit with an error if a check failed."""
    print(f"\nThe static form: float32, {device}, {torch.get_num_threads()} threads\n")
    print(f"| | Depth | Form | First call | Median time | Speed over {forms[0]}", end=" ")
    print("| Recovered | Same x as the CPU's layers | Check |\n" + "| --- " * 9 + "|")
    passed = [compare(name, device, seconds, forms, depth, clock) for name in names]
    if not all(passed):
        sys.exit(f"The answers on {device} are not those of the layers on the CPU.")


def _cpu_time() -> float:
    """The CPU time of this process, and of the compilers that it has started."""
    return sum(os.times()[:4])


def _build(way: str, module: nn.Module, y: Tensor) -> Callable[[], Callable[[Tensor], Tensor]]:
    """Export or compile `module`, and return a function that loads the result."""
    shapes = [{0: torch.export.Dim("batch")}]
    if way == "torch.export":
        return torch.export.export(module, (y,), dynamic_shapes=shapes).module
    if way in ("peer", "ONNX"):
        program = torch.onnx.export(module, (y,), dynamic_shapes=shapes, verbose=False)
        return lambda: _in_onnx_runtime(program.model_proto.SerializeToString())
    run = torch.compile(module, fullgraph=True) if way == "Inductor" else module
    run(y)
    return lambda: run


def _in_onnx_runtime(model: bytes) -> Callable[[Tensor], Tensor]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    name = session.get_inputs()[0].name
    return lambda y: torch.from_numpy(session.run(None, {name: y.numpy()})[0])


def time_export(way: str, k: int, depth: int) -> tuple[float, float, float, str]:
    """CPU seconds of Inductor's own set-up, of the export and of one call; the share recovered."""
    torch.set_num_threads(1)
    work = workloads.gaussian(256, 1024, k, _EXPORT_BATCH, "float32")
    y = torch.from_numpy(work.y)
    module = DTAMNet(work.A, k, depth=depth, gamma=0.3, backend="compiled")
    if way == "peer":
        module = nn.Sequential(*(nn.Linear(256, 256) for _ in range(16))).eval()
    elif way != "kernel":
        module = module.static()
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=cache, TORCHINDUCTOR_COMPILE_THREADS="1")
        start = _cpu_time()
        if way == "Inductor":
            torch.compile(torch.sin)(y)
        ready = _cpu_time()
        load = _build(way, module, y)
        built, run = _cpu_time(), load()
        call = measure(lambda: run(y), 1, clock=time.process_time)
    quality = "" if way == "peer" else work.quality(call.result.numpy())
    return ready - start, built - ready, call.seconds, quality


def report_exports(ways: Sequence[str], k: int, depth: int) -> None:
    """Print the time of each export and of a call to its result. Each runs in a new process."""
    print(f"\nThe static form: 256 × 1024, k = {k}, depth {depth}, CPU time on one thread\n")
    print(f"| | Export | Over the peer | Limit | {_EXPORT_BATCH:,} samples", end=" ")
    print("| Over the kernel | Recovered |\n" + "| --- " * 7 + "|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        peer, kernel = (pool.submit(time_export, way, k, depth).result() for way in _BASELINES)
        print(f"| 16 linear layers to ONNX | {peer[1]:.1f} s | | | | | |")
        print(f"| The kernel | | | | {1000 * kernel[2]:,.0f} ms | | {kernel[3]} |", flush=True)
        for way in ways:
            set_up, export, call, quality = pool.submit(time_export, way, k, depth).result()
            cells = [""] * 3
            if way in EXPORTS:
                cells = [f"{export:.1f} s", f"{export / peer[1]:.1f}×", f"{EXPORTS[way]}×"]
            cells += [f"{1000 * call:,.0f} ms", f"{call / kernel[2]:.1f}×", quality]
            print(f"| {way} |", " | ".join(cells), "|", flush=True)
            if way == "Inductor":
                print(f"| Inductor's set-up, once for a machine | {set_up:.1f} s | | | | | |")


def report_groups(seconds: float, heads: int = 4, tokens: int = 256) -> None:
    """Print the time and memory of a stack of matrices, and those of a loop over it."""
    A, y = torch.randn(heads, 1, 64, 4096), torch.randn(heads, tokens, 64)
    print(f"\nA of shape {tuple(A.shape)}, k = 8, {tokens} samples a head, CPU time\n")
    print("| | Loop over the heads | Stack | Time over the loop |\n" + "| --- " * 4 + "|")
    for form in FORMS[:3]:
        nets = (DTAMNet(one, 8, depth=6, gamma=0.5) for one in (A, *A[:, 0]))
        stack, *each = (solver(form, net) for net in nets)

        def loop(each: list[Solve] = each) -> Tensor:
            return torch.stack([solve(own)[0] for solve, own in zip(each, y, strict=True)])

        torch.testing.assert_close(stack(y)[0], loop())
        calls = loop, partial(stack, y)
        peer, ours = (measure(call, seconds, clock=time.process_time) for call in calls)
        cells = (f"{1000 * run.seconds:.0f} ms, {run.megabytes:.0f} MB" for run in (peer, ours))
        print(f"| {form} |", " | ".join(cells), f"| {ours.seconds / peer.seconds:.2f}× |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workloads", nargs="+", choices=list(CASES), default=["S5"])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--depth", type=int, help="in place of each workload's own")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each form")
    parser.add_argument("--cpu-time", action="store_true", help="in place of wall time")
    ways = ["eager", *EXPORTS]
    parser.add_argument("--export", nargs="*", choices=ways, help="time exports; all by default")
    parser.add_argument("--k", type=int, default=32, help="for --export")
    parser.add_argument("--groups", action="store_true", help="time a matrix for each head")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    if options.export is not None:
        report_exports(options.export or ways, options.k, options.depth or 12)
    elif options.groups:
        report_groups(options.seconds)
    else:
        clock = time.process_time if options.cpu_time else time.perf_counter
        arguments = options.device, options.seconds, options.forms, options.depth, clock
        report(options.workloads, *arguments)


if __name__ == "__main__":
    main()
