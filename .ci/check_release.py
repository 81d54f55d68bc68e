"""Install the package as a new user would, outside the checkout, and use it.

One fresh environment gets the built wheel and NumPy 2. Another gets the last commit from a git
URL, with the [qpth] extra. Each takes several gigabytes, and is removed afterwards.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]

MAKE_INPUTS = """
import numpy as np
from PIL import Image
rng = np.random.default_rng(0)
A, x = rng.standard_normal((60, 200)), np.zeros(200)
x[::40] = 1, -2, 3, -4, 5
np.savetxt("A.csv", A, delimiter=",")
np.savetxt("y.csv", A @ x, delimiter=",")
np.save("true.npy", x)
clean = 128 + 60 * np.sin(np.add.outer(np.arange(96), np.arange(120)) / 9)
np.save("clean.npy", clean)
noisy = clean + 20 * rng.standard_normal(clean.shape)
Image.fromarray(noisy.clip(0, 255).round().astype("uint8")).save("noisy.png")
"""
CHECK_OUTPUTS = """
import sys
from importlib.resources import files
from importlib.util import find_spec
import numpy as np
from PIL import Image
from dtam_torch import DTAMNet
plain = sys.argv[1] == "plain"
assert np.__version__.startswith("2." if plain else "1."), np.__version__
assert (find_spec("qpth") is None) == plain
assert not any(find_spec(name) for name in ("sklearn", "pylops", "deepinv", "lightning"))
assert files("dtam_torch").joinpath("py.typed").is_file()
x, A = np.load("true.npy"), np.loadtxt("A.csv", delimiter=",")
np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-9)
for backend in ["torch", "compiled"] + ["reference"] * (not plain):
    net = DTAMNet(A, 5, gamma=0.9, backend=backend)
    np.testing.assert_allclose(net(A @ x).numpy(), x, atol=1e-9)
assert np.std(np.asarray(Image.open("denoised.png")) - np.load("clean.npy")) < 7
"""


def run(folder: Path, *command: str | Path) -> None:
    print("$", *(str(word).strip().splitlines()[0] for word in command), flush=True)
    subprocess.run(command, cwd=folder, check=True)


def make_environment(folder: Path) -> Path:
    run(folder, sys.executable, "-m", "venv", "environment")
    return folder / "environment" / "bin"


def check(kind: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tools = make_environment(folder)
        if kind == "plain":
            # From a clone, so that no file that git lacks gets into the wheel.
            run(folder, "git", "clone", "--quiet", CHECKOUT, "source")
            run(folder, tools / "pip", "wheel", "--quiet", "--no-deps", "./source")
            source, extras = next(folder.glob("*.whl")).as_uri(), []
        else:
            # An older pip refuses a URL that names no host.
            source, extras = f"git+file://localhost{CHECKOUT.as_posix()}", ["qpth"]

        def install(*more: str) -> None:
            names = ",".join([*extras, *more])
            requirement = f"dtam-torch[{names}]" if names else "dtam-torch"
            run(folder, tools / "pip", "install", "--quiet", f"{requirement} @ {source}")

        install()
        run(folder, tools / "python", "-c", MAKE_INPUTS)
        run(folder, tools / "dtam", "demo")
        run(folder, tools / "dtam", "recover", "A.csv", "y.csv", "-k", "5", "-o", "x.npy")
        run(folder, tools / "dtam", "denoise", "noisy.png", "-o", "denoised.png")
        run(folder, tools / "python", "-c", CHECK_OUTPUTS, kind)
        install("train")
        run(folder, tools / "dtam-train", "fit", "--config", "configs/smoke.yaml")
        if not list(folder.rglob("runs/**/*.ckpt")):
            raise SystemExit("the smoke training left no checkpoint")


if __name__ == "__main__":
    for environment in sys.argv[1:] or ["plain", "qpth"]:
        check(environment)
    print("Every installation works.")
