"""One training step, forward and backward, beside the compiled kernel's forward pass.

    python -m benchmarks.training.step [--qpth]

A step of a 16-layer LISTA on the same batch gives the scale. Operations and waits are those of
`backend="torch"`, a layer; a wait is a value read on the host, which stalls a GPU. `--qpth` adds
the step of configs/beta_gamma.yaml through "torch" and through "reference".
"""

import argparse
from collections import Counter
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import default_collate

from benchmarks.common.measuring import measure
from benchmarks.training.peers import LISTA
from benchmarks.training.timing import in_turns
from dtam_torch import DTAMNet
from dtam_torch.kernel import dispatch

# m, n, k, the batch size, the depth and γ.
PROBLEMS = (
    (128, 256, 40, 64, 6, 0.7),
    (128, 256, 40, 512, 6, 0.7),
    (64, 256, 8, 4096, 4, 0.5),
    (250, 1000, 50, 128, 8, 0.5),
)
NOISE = 0.01
# Layers, γ and β: early in training, midway, about where it ends, and a deeper network's start.
QPTH_SETTINGS = ((6, 0.1, 0.4), (6, 0.4, 0.3), (6, 0.7, 0.2), (30, 0.1, 0.4))


class Operations(TorchDispatchMode):
    """Counts what is dispatched, other than views."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function.overloadpacket.__name__] += not function.is_view
        return function(*args, **(kwargs or {}))


def draw(m: int, n: int, k: int, count: int, device: str) -> list[Tensor]:
    """A Gaussian `A`, `k`-sparse `x` and their noisy `y`."""
    torch.manual_seed(0)
    A, support = torch.randn(m, n) / m**0.5, torch.rand(count, n).topk(k).indices
    x = torch.zeros(count, n).scatter(1, support, torch.randn(count, k))
    y = x @ A.T
    y += NOISE * y.norm(dim=-1, keepdim=True) / m**0.5 * torch.randn_like(y)
    return [tensor.to(device) for tensor in (A, x, y)]


def step(net: nn.Module, y: Tensor, x: Tensor) -> None:
    net.zero_grad()
    (net(y) - x).square().mean().backward()


def beside_the_kernel(rounds: int, device: str) -> None:
    dispatch.load_now(torch.float32)
    print(
        '| m × n, k, batch, depth, γ | Kernel, ms | "auto" | "torch" | LISTA | Operations | Waits |'
    )
    print("| --- " * 7 + "|")
    for m, n, k, count, depth, gamma in PROBLEMS:
        A, x, y = draw(m, n, k, count, device)
        network = partial(DTAMNet, k=k, depth=depth, gamma=gamma, early_stop=False)
        nets = [network(A, learnable=True, backend=name).to(device) for name in ("auto", "torch")]
        lista = LISTA(A, A / torch.linalg.matrix_norm(A, 2) ** 2, A.new_full((16,), 0.01))
        steps = [partial(step, net, y, x) for net in (*nets, lista)]
        forward = partial(network(A.cpu(), backend="compiled"), y.cpu())
        kernel, *others = in_turns([forward, *steps], rounds, device)
        with Operations() as operations:
            steps[1]()
        counts = operations.counts
        waits = counts["_local_scalar_dense"] + counts["nonzero"]
        print(
            f"| {m} × {n}, {k}, {count}, {depth}, {gamma} | {1000 * kernel:.1f} "
            + "".join(f"| {seconds / kernel:.1f}× " for seconds in others)
            + f"| {counts.total() / depth:.0f} | {waits / depth:.0f} |"
        )


def beside_qpth(seconds: float, device: str) -> None:
    from dtam_torch.training.pictures import PictureData
    from dtam_torch.training.recovery import PictureRecovery
    from dtam_torch.training.samples import Samples

    crop = default_collate([PictureData().sample(0, held_out=False)])
    samples = Samples(*(tensor.to(device) for tensor in crop))

    def gradient(task: PictureRecovery) -> Tensor:
        loss = task.loss(task.restore(samples).estimate, samples)
        parameters = list(task.parameters())
        return torch.stack(torch.autograd.grad(loss, parameters, materialize_grads=True))

    print("| Layers | γ | β | torch, s | reference, s | Ratio | Relative gap in the gradients |")
    print("| --- " * 7 + "|")
    for depth, gamma, beta in QPTH_SETTINGS:
        runs = []
        for backend in ("torch", "reference"):
            task = PictureRecovery(depth=depth, gamma=gamma, beta=beta, backend=backend)
            runs.append(measure(partial(gradient, task.to(device)), seconds, device))
        ours, qpth = runs
        gap = (ours.result - qpth.result).norm() / qpth.result.norm()
        print(
            f"| {depth} | {gamma} | {beta} | {ours.seconds:.3f} | {qpth.seconds:.3f} "
            f"| {qpth.seconds / ours.seconds:.1f}× | {gap:.0e} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5, help="how often to time each step")
    parser.add_argument("--qpth", action="store_true", help="it needs the [qpth,train] extras")
    parser.add_argument("--seconds", type=float, default=6, help="how long to repeat those steps")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    beside_the_kernel(options.rounds, options.device)
    if options.qpth:
        print()
        beside_qpth(options.seconds, options.device)


if __name__ == "__main__":
    main()
