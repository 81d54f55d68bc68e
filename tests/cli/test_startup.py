"""What a fresh process loads, and when."""

import subprocess
import sys
from importlib.metadata import version

import pytest

import dtam_torch
from dtam_torch.cli import experiment, options
from dtam_torch.experiments.methods import SOLVERS
from dtam_torch.formats import ARRAY_SUFFIXES


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_help_and_wrong_usage_load_nothing_heavy():
    done = run("""
import sys
import dtam_torch
from dtam_torch.cli import main
assert {*dtam_torch.__all__, "imaging", "network"} <= set(dir(dtam_torch))
for command in "demo recover denoise inpaint reconstruct experiment".split():
    assert main([command, "--help"]) == 0 and main([command, "--wrong"]) == 2
assert main(["experiment", "audio", "--help"]) == main(["--version"]) == main([]) == 0
assert main("reconstruct y.npy -o x.png --matrix A.npy --shape 4".split()) == 2
assert not {"torch", "numpy", "scipy", "PIL"} & set(sys.modules)
""")
    assert done.returncode == 0, done.stderr


def test_the_solver_loads_nothing_of_imaging_or_search():
    done = run("""
import sys
from dtam_torch import DTAMNet, Status
assert DTAMNet([[2.0, 0.0], [0.0, 1.0]], 1).solve([4.0, 0.0]).status == Status.CONVERGED
parts = {name.split(".")[1] for name in sys.modules if name.startswith("dtam_torch.")}
assert "network" in parts and not parts & {"imaging", "search", "dictionaries", "formats"}, parts
""")
    assert done.returncode == 0, done.stderr


def test_an_interrupt_is_clean_even_if_the_import_would_swallow_it():
    done = run("""
import signal, sys
from dtam_torch.cli import main
class Finder:
    def find_spec(name, *_):
        try:
            name == "torch" and signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError("half imported")
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder)
sys.exit(main("recover A.npy y.npy -o x.npy".split()))
""")
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")


def test_the_names_of_the_package():
    names = {}
    exec("from dtam_torch import *", names)
    assert names.keys() - {"__builtins__"} == set(dtam_torch.__all__)
    assert names["reconstruct"] is dtam_torch.imaging.reconstruction.reconstruct
    assert dtam_torch.__version__ == version("dtam-torch")
    with pytest.raises(AttributeError, match="no attribute 'recovr'"):
        _ = dtam_torch.recovr


def test_the_help_names_the_methods_and_formats_that_there_are():
    assert sorted(options.ARRAY_FORMATS.split()) == sorted(ARRAY_SUFFIXES)
    assert [name.lower() for name in SOLVERS] == experiment._METHODS
    assert experiment._PAPER_METHODS == "dtam,pgrotp,ntp,stomp,sp,omp"
