"""Every path that a GPU can take, as a function that gives the same rows on any device.

Each takes a device and a backend for the calls that the kernel serves. `gpu_check` compares its
result with that of the layers on the CPU.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.common import workloads
from dtam_torch import (
    DTAMNet,
    baselines,
    denoise,
    inpaint,
    learn_dictionary,
    means,
    reconstruct,
    recover,
)
from dtam_torch.operators import DCT, Convolution, Subsample
from dtam_torch.scores import ConvScore

Path = Callable[[str, str], Tensor]


def problem(
    device: str, m: int = 64, n: int = 200, k: int = 8, batch: int = 50, dtype: str = "float32"
) -> tuple[Tensor, Tensor]:
    """`A` and `y`, with noise at 30 dB."""
    work = workloads.gaussian(m, n, k, batch, dtype)
    noise = torch.randn(work.y.shape, generator=torch.Generator().manual_seed(1))
    y = torch.from_numpy(work.y) + 0.03 * (k / m) ** 0.5 * noise
    return torch.from_numpy(work.A).to(device), y.to(device)


def scene(device: str, size: int = 96) -> tuple[Tensor, Tensor]:
    """Rings, and noise of unit variance."""
    ramp = torch.linspace(-1, 1, size)
    rings = 0.5 + 0.3 * torch.cos(12 * torch.hypot(ramp[:, None], ramp))
    noise = torch.randn(size, size, generator=torch.Generator().manual_seed(0))
    return rings.to(device), noise.to(device)


def sized(m: int, n: int, k: int, batch: int, device: str, backend: str) -> Tensor:
    A, y = problem(device, m, n, k, batch)
    return DTAMNet(A, k, backend=backend)(y)


def with_options(options: dict[str, Any], dtype: str, device: str, backend: str) -> Tensor:
    A, y = problem(device, dtype=dtype)
    with torch.no_grad():
        return DTAMNet(A, 8, backend=backend, **options).to(device)(y)


def half_and_sparse(device: str, backend: str) -> Tensor:
    A, y = problem(device, batch=8)
    net = DTAMNet(A.half(), 8, depth=3, gamma=0.5, backend=backend)
    return net.solve(y.bfloat16(), tol=y.norm(dim=-1) / 8, sparse=True).to_dense()


def history(device: str, backend: str) -> Tensor:
    A, y = problem(device)
    out = DTAMNet(A, 8, depth=5, gamma=0.6, early_stop=False, backend=backend).solve(
        y, history=True
    )
    return out.history.x.transpose(0, 1).flatten(1)


def coherent(device: str, backend: str) -> Tensor:
    """The fits, as repeated columns leave `x` open. Some samples are deferred."""
    A, y = problem(device)
    A = torch.cat([A + 2 * A.roll(1, 1) + A.roll(2, 1), A[:, :9], A[:, :9]], dim=1)
    return DTAMNet(A, 8, depth=4, gamma=0.5, backend=backend)(y) @ A.T


def groups(device: str, backend: str) -> Tensor:
    A, y = problem(device, batch=400)
    stack = torch.stack([A, A.flip(1)])[:, None]
    return DTAMNet(stack, 8, backend=backend)(y.view(2, 200, -1)).flatten(0, 1)


def under_tf32(device: str, backend: str) -> Tensor:
    A, y = problem(device)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(torch.device(device).type):
            return DTAMNet(A, 8, backend=backend)(y)
    finally:
        torch.set_float32_matmul_precision("highest")


def gradients(options: dict[str, Any], wrap: Any, device: str, backend: str) -> Tensor:
    A, y = problem(device, dtype="float64")
    backend = "auto" if options.get("learnable") and backend != "torch" else backend
    net = DTAMNet(nn.Parameter(A), 8, depth=5, gamma=0.5, backend=backend, **options).to(device)
    x = (net if wrap is None or device == "cpu" else wrap(net))(y.requires_grad_())
    found = torch.autograd.grad(x.square().sum(), [y, *net.parameters()], materialize_grads=True)
    return torch.cat([one.flatten().double() for one in found])[None]


def in_a_graph(way: str, device: str, backend: str) -> Tensor:
    A, y = problem(device)
    net = DTAMNet(A, 8, backend=backend)
    if device == "cpu":
        return net(y)
    if way == "export":
        shapes = [{0: torch.export.Dim("batch")}]
        return torch.export.export(net, (y[:3],), dynamic_shapes=shapes).module()(y)
    run = torch.compile(lambda y: net(y * 2) / 2, fullgraph=True, mode=way)
    with torch.no_grad():  # A CUDA graph is replayed from the third call on.
        return [run(one).clone() for one in (y.flip(0), y.flip(1), y.roll(1), y)][-1]


def on_layers(kind: str, device: str, backend: str) -> Tensor:
    A, y = problem(device, dtype="complex64" if kind == "complex" else "float32")
    torch.manual_seed(0)
    options = {"mean": {"mean": means.Norm(3)}, "score": {"score": ConvScore(4)}}.get(kind, {})
    call = {"mask": {"mask": y.real > -0.6}, "x0": {"x0": y @ A}}.get(kind, {})
    if kind == "matrices":
        A = A + 0.01 * A.roll(1, 1) * torch.linspace(0, 1, len(y), device=device)[:, None, None]
    backend = "auto" if backend != "torch" else backend
    net = DTAMNet(A, 8, depth=6, gamma=0.5, backend=backend, **options).to(device)
    with torch.no_grad():
        return net.static()(y) if kind == "static" else net(y, **call)


def spikes(device: str, n: int, count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    places = torch.randperm(n, generator=generator)[:count]
    return torch.zeros(1, n).index_fill(1, places, 1.0).to(device)


def matrix_free(device: str, backend: str) -> Tensor:
    rows = torch.randperm(2**15, generator=torch.Generator().manual_seed(1))[: 2**12]
    A = (Subsample(2**15, rows) @ DCT(2**15)).to(device)
    return DTAMNet(A, 100)(A(spikes(device, 2**15, 100)))


def baseline(name: str, device: str, backend: str) -> Tensor:
    A, y = problem(device)
    return getattr(baselines, name)(A, 8)(y)


@contextmanager
def deterministic() -> Iterator[None]:
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@deterministic()
def recovered(options: dict[str, Any], device: str, backend: str) -> Tensor:
    return recover(*problem(device, batch=10), **options).x


def recovered_in_bulk(device: str, backend: str) -> Tensor:
    return recover(*problem(device, 256, 1024, 32, 1100), 32, quick=True).x


@deterministic()
def deconvolved(device: str, backend: str) -> Tensor:
    A = Convolution(4000, torch.tensor([0.3, 1.0, -0.6, 0.2])).to(device)
    return recover(A, A(spikes(device, 4000, 80))).x


def dictionary(device: str, backend: str) -> Tensor:
    return learn_dictionary(problem(device, 16, 24, 2, 500)[1], 24, 2, steps=5).T


def image(task: str, device: str, backend: str) -> Tensor:
    rings, noise = scene(device)
    if task == "denoise":
        return denoise(rings + 0.1 * noise).flatten()[None]
    if task == "inpaint":
        return inpaint(rings, noise > 1).flatten()[None]
    rows = torch.randperm(96 * 96, generator=torch.Generator().manual_seed(0))[:4000]
    A = Subsample(96 * 96, rows).to(device)
    return reconstruct(A, A((rings + 0.02 * noise).flatten()), (96, 96)).flatten()[None]


_OPTIONS: dict[str, dict[str, Any]] = {
    "learned β and γ, min_change": {"learnable": True, "gamma": 0.7, "min_change": 0.05},
    "ridge": {"ridge": 0.5},
    "nonneg": {"nonneg": True, "depth": 4},
}
_COMPILED = partial(torch.compile, fullgraph=True)
# The few that are quick enough for Triton's interpreter.
REDUCED: dict[str, Path] = {
    "Kernel: half precision, tol, sparse": half_and_sparse,
    "Layers: mask": partial(on_layers, "mask"),
    "recover: robust": partial(recovered, {"robust": True}),
}
PATHS: dict[str, Path] = {
    **REDUCED,
    **{
        f"Kernel: {m} × {n}, k = {k}": partial(sized, m, n, k, batch)
        for m, n, k, batch in [
            (33, 100, 5, 1001),
            (100, 9001, 20, 50),
            (256, 1024, 32, 200),
            (400, 1500, 80, 20),
            (800, 4000, 160, 10),
            (1000, 2000, 240, 10),
        ]
    },
    **{f"Kernel: {name}": partial(with_options, one, "float32") for name, one in _OPTIONS.items()},
    "Kernel: float64": partial(with_options, {}, "float64"),
    "Kernel: history": history,
    "Kernel: coherent and repeated columns": coherent,
    "Kernel: a matrix for each group": groups,
    "Kernel: under TF32 and autocast": under_tf32,
    "Gradients in A and y": partial(gradients, {}, None),
    "Gradients with ridge and temperature": partial(
        gradients, {"ridge": 0.2, "temperature": 0.05}, None
    ),
    "Gradients in β and γ": partial(gradients, {"learnable": True}, None),
    "Gradients under torch.compile": partial(gradients, {}, _COMPILED),
    "torch.compile with CUDA graphs": partial(in_a_graph, "reduce-overhead"),
    "torch.export": partial(in_a_graph, "export"),
    **{
        f"Layers: {kind}": partial(on_layers, kind)
        for kind in ("complex", "x0", "mean", "score", "matrices", "static")
    },
    "Layers: matrix-free": matrix_free,
    **{f"Baseline: {name}": partial(baseline, name) for name in ("OMP", "SP", "PGROTP")},
    "recover: k unknown": partial(recovered, {}),
    "recover: compressible": partial(recovered, {"compressible": True}),
    "recover: a large batch": recovered_in_bulk,
    "recover: deconvolution": deconvolved,
    "learn_dictionary": dictionary,
    **{task: partial(image, task) for task in ("denoise", "inpaint", "reconstruct")},
}
