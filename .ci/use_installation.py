"""Use the installed package in the current folder. check_release.py runs this in its environment.

python use_installation.py {commands,recipes,onnx,clone} [qpth]
"""

import contextlib
import re
import subprocess
import sys
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.sparse
from PIL import Image

CLONE = Path(__file__).resolve().parents[1]
README, TUTORIAL = CLONE / "README.md", CLONE / "docs" / "guides" / "tutorial.md"
FOR_THE_CLONE = ("make ", "pip ")
# qpth cannot be installed from Python 3.13 on, where the extra is empty.
HAS_QPTH = "qpth" in sys.argv[2:] and sys.version_info < (3, 13)
failures: list[str] = []


def shell(command: str) -> bool:
    """Run a command. A failure is kept for the end, so that one run shows them all."""
    print("$", command, flush=True)
    if subprocess.run(command, shell=True).returncode:
        failures.append(command)
        return False
    return True


def expect_near(name: str, found: np.ndarray, truth: np.ndarray, tolerance: float) -> None:
    error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    if not error <= tolerance:
        failures.append(f"{name} has a relative error of {error:.2g}")


def steps(page: Path) -> Iterator[tuple[str, str]]:
    """The page's Python blocks and lines of shell, in order, each with its language."""
    text = page.read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        for step in code.splitlines() if language == "sh" else [code]:
            yield language, step


def follow(page: Path) -> None:
    namespace = {"__name__": "__main__"}
    for language, step in steps(page):
        if language == "python":
            exec(compile(step, page.name, "exec"), namespace)
        elif not step.startswith(FOR_THE_CLONE):
            shell(step)


def write_problem() -> tuple[np.ndarray, np.ndarray]:
    """Save a matrix and eight signals that share five positive entries, and return both."""
    random = np.random.default_rng(0)
    A, x = random.standard_normal((60, 200)), np.zeros((8, 200))
    x[:, ::40] = random.uniform(1, 2, (8, 5))
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("y.csv", x[0] @ A.T, delimiter=",")
    np.save("batch.npy", x @ A.T)
    np.save("outliers.npy", x @ A.T + 100 * (np.arange(60) == 7))
    np.save("weights.npy", 1.0 * (np.arange(60) != 7))
    np.save("signals.npy", x)
    np.save("labels.npy", np.arange(200) // 2)
    return A, x


def write_images() -> np.ndarray:
    """Save the images that the README's commands name, and return the clean one."""
    random = np.random.default_rng(0)
    clean = 128 + 60 * np.sin(np.add.outer(np.arange(64), np.arange(80)) / 9)
    holes = random.random(clean.shape) < 0.2
    rows, columns = (abs(np.fft.fftfreq(size)) < 0.15 for size in clean.shape)
    mask = np.outer(rows, columns) | (random.random(clean.shape) < 0.2)
    np.save("samples.npy", mask * np.fft.fft2(clean, norm="ortho"))
    noisy = clean + 20 * random.standard_normal(clean.shape)
    images = {"noisy": noisy, "photo": clean * ~holes, "holes": 255 * holes, "mask": 255 * mask}
    for name, values in images.items():
        Image.fromarray(values.clip(0, 255).round().astype("uint8")).save(f"{name}.png")
    return clean


def check_installation(A: np.ndarray, x: np.ndarray) -> None:
    import dtam_torch

    assert Path(dtam_torch.__file__).is_relative_to(sys.prefix)
    assert files("dtam_torch").joinpath("py.typed").is_file()
    assert np.__version__.startswith("1.") == HAS_QPTH, np.__version__
    assert bool(find_spec("qpth")) == HAS_QPTH
    assert not any(find_spec(name) for name in ("sklearn", "pylops", "deepinv", "lightning"))
    assert dtam_torch.__version__ == version("dtam-torch")
    assert dtam_torch.__version__ in subprocess.check_output(["dtam", "--version"], text=True)
    for backend in ["torch", "compiled"] + ["reference"] * HAS_QPTH:
        net = dtam_torch.DTAMNet(A, 5, gamma=0.9, backend=backend)
        expect_near(f"backend {backend}", net(x @ A.T).numpy(), x, 1e-9)
    atoms = dtam_torch.learn_dictionary(np.outer(np.arange(1.0, 51), A[:, 0]), 1, 1).numpy()
    expect_near("a learned atom", abs(atoms[:, 0]), abs(A[:, 0]) / np.linalg.norm(A[:, 0]), 1e-6)


def check_options(A: np.ndarray, x: np.ndarray) -> None:
    """`nonneg`, `ridge` and `temperature`, through training, saving and every way to run."""
    import torch

    from dtam_torch import DTAMNet, learn_dictionary
    from dtam_torch.checkpoints import load_network, save_network
    from dtam_torch.losses import nmse_db

    matrix, y = torch.nn.Parameter(torch.tensor(A)), torch.tensor(x @ A.T)
    net = DTAMNet(matrix, 5, depth=4, gamma=0.9, nonneg=True, ridge=1e-4, temperature=0.05)
    nmse_db(net(y), torch.tensor(x)).backward()
    assert matrix.grad.isfinite().all() and matrix.grad.any()
    save_network(net, "options.pt")
    loaded = load_network("options.pt")
    with torch.no_grad():
        results = {
            "a saved network": loaded(y),
            "its static form": loaded.static().solve(y, sparse=True).to_dense(),
            "its exported operator": torch.export.export(loaded, (y,)).module()(y),
        }
    for name, found in results.items():
        expect_near(name, found.numpy(), x, 1e-3)
    start = A[:, ::40] / np.linalg.norm(A[:, ::40], axis=0)
    atoms = learn_dictionary(y.view(2, 4, -1), 5, 5, init=start, nonneg=True, steps=2)
    expect_near("a dictionary from its start", atoms.numpy(), start, 1e-3)
    if find_spec("triton"):
        code = (
            "import torch; from dtam_torch import DTAMNet; y = torch.tensor([0.0, 2, 0]);"
            "assert DTAMNet(torch.eye(3), 1, backend='triton')(y).allclose(y)"
        )
        shell(f'TRITON_INTERPRET=1 python -c "{code}"')


def check_recover(x: np.ndarray) -> None:
    torchrun = "torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m dtam_torch"
    for program, options, output, tolerance in [
        ("dtam", "-k 5 --method omp", "omp.npy", 1e-9),
        ("dtam", "-k 5 --quick", "quick.npy", 1e-9),
        ("dtam", "-k 5 --robust", "robust.npy", 1e-9),
        ("dtam", "-k 5 --weights weights.npy", "weighted.npy", 1e-9),
        ("dtam", "--nonneg --joint --noise 1e-9", "joint.npy", 1e-6),
        ("dtam", "--groups labels.npy -k 5", "groups.npy", 1e-9),
        ("dtam", "--compressible", "compressible.npy", 0.1),
        ("dtam", "-k 5 --sparse", "streamed.npz", 1e-9),
        (torchrun, "-k 5", "shared.npy", 1e-9),
    ]:
        y = "outliers.npy" if "--robust" in options or "--weights" in options else "batch.npy"
        if shell(f"{program} recover A.csv {y} {options} -o {output}"):
            is_sparse = "--sparse" in options
            found = scipy.sparse.load_npz(output).toarray() if is_sparse else np.load(output)
            expect_near(output, found, x, tolerance)


def commands() -> None:
    (A, x), clean = write_problem(), write_images()
    check_installation(A, x)
    check_options(A, x)
    check_recover(x)
    shell("dtam demo")
    follow(README)
    expect_near("x.npy", np.load("x.npy"), x[0], 1e-9)
    for name in ("clean.png", "filled.png", "image.png"):
        expect_near(name, np.asarray(Image.open(name)), clean, 0.05)
    Path("tutorial").mkdir()
    with contextlib.chdir("tutorial"):
        follow(TUTORIAL)


def recipes() -> None:
    from dtam_torch import Denoiser
    from dtam_torch.checkpoints import load_network

    short = "--trainer.max_epochs 1 --data.steps_per_epoch 2 --data.validation_samples 2"
    needs = {"arrays": "--model.matrix A.csv --model.k 5 --data.x signals.npy"}
    for name in sorted(path.stem for path in (CLONE / "configs").glob("*.yaml")):
        if name == "beta_gamma" and not HAS_QPTH:
            continue
        options = f"{short} {needs.get(name, '')} --export {name}.pt"
        if shell(f"dtam-train fit --config {name} {options}"):
            assert list(Path("runs", name).rglob("last.ckpt")), f"{name} left no checkpoint"
            (Denoiser.load if name == "denoise" else load_network)(f"{name}.pt")


def onnx() -> None:
    import onnxruntime
    import torch

    from dtam_torch import DTAMNet

    A, x = (values.astype("float32") for values in write_problem())
    fixed = DTAMNet(A, 5, gamma=0.5, depth=4, nonneg=True, ridge=0.1).static().eval()
    y = torch.from_numpy(x @ A.T)
    torch.onnx.export(fixed, (y[:3],), "net.onnx", dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    (found,) = onnxruntime.InferenceSession("net.onnx").run(None, {"y": y.numpy()})
    expect_near("net.onnx", found, fixed(y).numpy(), 1e-4)


def clone() -> None:
    """The pages' commands for a clone, but for the tests, which are the job of .ci/run."""
    for page in (TUTORIAL, README):
        for language, step in steps(page):
            if language == "sh" and step.startswith(FOR_THE_CLONE) and "make test" not in step:
                shell(step)


if __name__ == "__main__":
    {"commands": commands, "recipes": recipes, "onnx": onnx, "clone": clone}[sys.argv[1]]()
    if failures:
        raise SystemExit("These failed:\n" + "\n".join(failures))
