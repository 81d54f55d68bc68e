"""How long the `dtam` command takes to answer, over the time of `import torch`.

python -m benchmarks.solver.startup
"""

import argparse
import os
import statistics
import subprocess
import sys
import time

MUST, AIM = 0.5, 0.1
COMMANDS = ["--help", "--version", "recover --help", "experiment synthetic --help", "recover"]


def seconds(arguments: list[str], cpu: bool) -> float:
    """The time of a fresh Python process, from its start to its end."""

    def clock() -> float:
        return sum(os.times()[2:4]) if cpu else time.perf_counter()

    start = clock()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode not in (0, 2):  # 2 is wrong usage, which is timed too.
        sys.exit(done.stderr)
    return clock() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=5, help="each time is the median of these")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    options = parser.parse_args()
    programs = {"import torch": ["-c", "import torch"]} | {
        f"dtam {command}": ["-m", "dtam_torch", *command.split()] for command in COMMANDS
    }
    runs = [[seconds(each, options.cpu) for each in programs.values()] for _ in range(options.runs)]
    times = [statistics.median(column) for column in zip(*runs, strict=True)]
    print(f"| Command | Seconds | Over `import torch` (must {MUST}×, aim {AIM}×) |")
    print("| --- | --- | --- |")
    for name, taken in zip(programs, times, strict=True):
        print(f"| `{name}` | {taken:.2f} | {taken / times[0]:.2f}× |")


if __name__ == "__main__":
    main()
