"""Install the last commit as a new user would, outside the checkout, and use it.

It is installed from a wheel with NumPy 2, and then from a git URL with the [qpth] extra. Both go
into one temporary environment, which is emptied in between of all but PyTorch.
"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TORCH_AND_PIP = re.compile(r"torch$|triton|nvidia-|cuda-|pip$|setuptools$")
failures: list[str] = []


def run(folder: Path, *command: str | Path) -> None:
    print("$", *command, flush=True)
    subprocess.run(command, cwd=folder, check=True)


def use(folder: Path, clone: Path, *arguments: str) -> None:
    """Run one part of use_installation.py. A failure is kept, as installing again is slow."""
    try:
        run(folder, "python", clone / ".ci" / "use_installation.py", *arguments)
    except subprocess.CalledProcessError:
        failures.append(f"{arguments[0]} ({folder.name})")


def empty_environment(folder: Path) -> None:
    """Remove what pip can quickly install again, so that it chooses every version afresh."""
    listed = json.loads(subprocess.check_output(["pip", "list", "--format", "json"]))
    names = [entry["name"] for entry in listed if not TORCH_AND_PIP.match(entry["name"])]
    if names:
        run(folder, "pip", "uninstall", "--quiet", "--yes", *names)


def check(kind: str, folder: Path, clone: Path) -> None:
    if kind == "plain":
        run(folder, "pip", "wheel", "--quiet", "--no-deps", clone)
        source, extras = next(folder.glob("*.whl")).as_uri(), []
    else:
        # An older pip refuses a URL that names no host.
        source, extras = f"git+file://localhost{clone.as_posix()}", ["qpth"]

    def install(*names: str) -> None:
        requirement = f"dtam-torch[{','.join(names)}]" if names else "dtam-torch"
        run(folder, "pip", "install", "--quiet", f"{requirement} @ {source}")

    empty_environment(folder)
    install(*extras)
    use(folder, clone, "commands", *extras)
    install(*extras, "train")
    use(folder, clone, "recipes", *extras)
    install(*extras, "train", "onnx")
    use(folder, clone, "onnx", *extras)


def main(kinds: list[str]) -> None:
    if not set(kinds) <= {"plain", "qpth"}:
        raise SystemExit("usage: check_release.py [plain] [qpth]")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that `kill` cleans up too.
    with tempfile.TemporaryDirectory(prefix="dtam-release-") as name:
        root = Path(name)
        clone, environment = root / "clone", root / "environment"
        # From a clone, so that no file that git lacks gets into the wheel.
        run(root, "git", "clone", "--quiet", CHECKOUT, clone)
        run(root, sys.executable, "-m", "venv", environment)
        os.environ.update(
            PATH=f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}",
            VENV=str(environment),
            TMPDIR=name,
            NUMBA_CACHE_DIR=str(root / "kernels"),
        )
        for inherited in ("PYTHONPATH", "MAKEFLAGS"):  # The second may name another VENV.
            os.environ.pop(inherited, None)
        for kind in kinds:
            (root / kind).mkdir()
            check(kind, root / kind, clone)
        use(clone, clone, "clone")
    if failures:
        raise SystemExit(f"These parts failed, for the causes above: {', '.join(failures)}")
    print("Every installation works.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["plain", "qpth"])
