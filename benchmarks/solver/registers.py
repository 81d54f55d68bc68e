"""Compile the Triton kernel for NVIDIA and AMD GPUs, and print its registers and spills.

It needs no GPU: each launch of an ordinary call is compiled for the target, and not run.
"""

import argparse
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import Mock, patch

os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it on import.

import torch
import triton
from triton.backends.compiler import GPUTarget

from benchmarks.common import workloads
from dtam_torch import DTAMNet
from dtam_torch.kernel.gpu import driver, route
from dtam_torch.kernel.gpu.variants import Variant
from dtam_torch.numerics.qp import QP

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def compiled(workload: str, target: str) -> Iterator[tuple[Any, float]]:
    """The kernels that a call of the workload's sizes launches, and the seconds that each took."""
    m, n, k, _ = workloads.GAUSSIAN[workload]
    kernels, run, choose = [], triton.JITFunction.run, Variant.of

    def compile_only(function: Any, *arguments: Any, warmup: bool, **options: Any) -> None:
        start = time.process_time()
        kernel = run(function, *arguments, warmup=True, **options)
        kernels.append((kernel, time.process_time() - start))

    device = Mock(get_current_device=lambda: target, get_current_target=lambda: TARGETS[target])
    triton.runtime.driver.set_active(device)
    with (
        patch.object(triton.JITFunction, "run", compile_only),
        patch.object(Variant, "of", lambda y, *sizes: choose(y.to("meta"), *sizes)),
        patch.object(route, "_is_interpreted", lambda: True),
    ):
        # Only the indices of a sparse result are safe to leave unwritten.
        DTAMNet(torch.ones(m, n), k, depth=1, backend="triton").solve(torch.ones(m), sparse=True)
        vector = torch.ones(1, k + 1)
        qp = QP(vector[..., None] * vector, vector, vector, vector[:, 0])
        driver.solve_qps(Variant.of(vector, k + 1, k + 1), qp)
    yield from kernels


def resources(kernel: Any) -> list[str]:
    """A thread's registers, and the bytes that it spills."""
    if "amdgcn" in kernel.asm:
        text, fields = (
            kernel.asm["amdgcn"],
            (r"\.vgpr_count:\s*", r"\.private_segment_fixed_size:\s*"),
        )
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            text, fields = subprocess.check_output(command, text=True), ("REG:", "STACK:")
    return [re.findall(rf"{field}(\d+)", text)[0] for field in fields]


def check_negations(kernel: Any) -> None:
    """For sm_90, ptxas can drop the negation of an integer whose maximum or minimum is taken."""
    ptx = kernel.asm.get("ptx", "")
    operands = " ".join(re.findall(r"(?:max|min)\.s32\s+[^,]+,([^;]+);", ptx))
    negated = re.findall(r"neg\.s32\s+(%\w+)", ptx)
    if set(negated) & set(re.findall(r"%\w+", operands)):
        raise SystemExit(f"{kernel.name} takes the maximum or minimum of a negated integer")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", default=["S2", "S3", "S4", "S5"])
    parser.add_argument("--targets", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    options = parser.parse_args()
    print(f"\nTriton {triton.__version__}; a kernel in its cache compiles at once\n")
    print("| | Target | Kernel | Registers | Bytes spilled | Compiled in |\n" + "| --- " * 6 + "|")
    for workload in options.workloads:
        for target in options.targets:
            for kernel, seconds in compiled(workload, target):
                check_negations(kernel)
                cells = [workload, target, kernel.name, *resources(kernel), f"{seconds:.1f} s"]
                print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
