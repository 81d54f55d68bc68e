"""Peak memory and speed of `dtam recover` on a file of S5's signals: 64 x 256, k = 8, float32.

python -m benchmarks.solver.streaming [--signals 10000000] [--processes 2] [--folder DISK]

Each million signals needs 1.3 GB of disk, which is freed afterwards. It runs on Linux and macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

M, N, K = 64, 256, 8
MOST_GIGABYTES = 2
_BLOCK = 20_000
CASES = {
    "dtam-dense": "--method dtam -o x.npy",
    "dtam-sparse": "--method dtam --sparse -o x.npz",
    "auto-sparse": "--sparse -o x.npz",
}


def signals(count: int) -> Iterator[sparse.csr_array]:
    """Blocks of `K` standard normal entries at random places, the same at every call."""
    rng = np.random.default_rng(1)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        places = np.sort(rng.integers(N - K + 1, size=(size, K))) + np.arange(K)
        values = rng.standard_normal(size * K, np.float32)
        yield sparse.csr_array((values, places.ravel(), np.arange(size + 1) * K), (size, N))


def write_problem(folder: Path, count: int) -> None:
    A = np.random.default_rng(0).standard_normal((M, N), np.float32)
    A /= np.linalg.norm(A, axis=0)
    np.save(folder / "A.npy", A)
    with (folder / "y.npy").open("wb") as file:
        header = {"descr": A.dtype.str, "fortran_order": False, "shape": (count, M)}
        npy.write_array_header_1_0(file, header)
        for x in signals(count):
            (x @ A.T).tofile(file)


def written_blocks(path: Path) -> Iterator[np.ndarray]:
    """Never the whole of `x`: a child's peak memory starts at that of its parent."""

    def take(file, count, dtype):
        return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype)

    def past_header(file):
        npy.read_magic(file)
        npy.read_array_header_1_0(file)
        return file

    if path.suffix == ".npy":
        with past_header(path.open("rb")) as file:
            while len(block := take(file, _BLOCK * N, np.float32)):
                yield block.reshape(-1, N)
        return
    with zipfile.ZipFile(path) as archive:
        names = ("data", "indices", "indptr")
        data, indices, indptr = (past_header(archive.open(f"{name}.npy")) for name in names)
        (start,) = take(indptr, 1, np.int64)
        while len(ends := take(indptr, _BLOCK, np.int64) - start):
            entries = take(data, ends[-1], np.float32), take(indices, ends[-1], np.int32)
            yield sparse.csr_array((*entries, np.r_[0, ends]), (len(ends), N)).toarray()
            start += ends[-1]


def recovered_share(path: Path, count: int) -> float:
    """The share of all signals whose relative error is at most 1e-3."""
    good = 0
    for found, x in zip(written_blocks(path), signals(count), strict=True):
        error = np.linalg.norm(found - x.toarray(), axis=1)
        good += np.sum(error <= 1e-3 * np.linalg.norm(x.data.reshape(-1, K), axis=1))
    return good / count


def run(folder: Path, options: str, processes: int) -> tuple[float, float, float]:
    """Seconds, CPU seconds, and the peak resident gigabytes of the largest process."""
    torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node"
    launcher = f"{torchrun} {processes}" if processes > 1 else ""
    command = f"{launcher} -m dtam_torch recover A.npy y.npy -k {K} {options}".split()
    start = time.perf_counter()
    with (folder / "log").open("w+") as log:
        child = subprocess.Popen([sys.executable, *command], cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit((folder / "log").read_text())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--signals", type=int, default=1_000_000)
    parser.add_argument("--processes", type=int, default=1, help="more than one uses torchrun")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--folder", help="where the files go; by default the temporary folder")
    options = parser.parse_args()
    print(f"{options.signals:,} signals; the peak must be under {MOST_GIGABYTES} GB\n")
    print("| Options | Peak memory | Output | Recovered | Seconds | CPU seconds |")
    print("| --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        write_problem(folder, options.signals)
        for case in map(CASES.get, options.cases):
            seconds, cpu, peak = run(folder, case, options.processes)
            output = folder / case.split()[-1]
            size, share = output.stat().st_size / 1e9, recovered_share(output, options.signals)
            cells = f"{peak:.2f} GB | {size:.2f} GB | {share:.3%} | {seconds:.0f} | {cpu:.0f}"
            print(f"| `{case}` | {cells} |", flush=True)
            output.unlink()


if __name__ == "__main__":
    main()
