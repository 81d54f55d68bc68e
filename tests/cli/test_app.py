import errno
import subprocess
import sys
import warnings

import pytest

from dtam_torch.cli import main
from dtam_torch.cli.app import app
from dtam_torch.cli.progress import ProgressBar


@pytest.fixture
def run_command(monkeypatch, capsys):
    """Run a function as a command of `dtam`, and return the exit code and standard error."""

    def run(function):
        monkeypatch.setattr(app, "registered_commands", [])
        app.command("trial")(function)
        return main(["trial"]), capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (ValueError("k is\n  [too] large"), 1, "k is [too] large"),
        (OSError(errno.ENOSPC, "No space left", "x.npy"), 1, "x.npy: No space left"),
        (
            ValueError("\x1b]0;süd\x07:smile:\u202e\udcff"),
            1,
            "\\x1b]0;süd\\x07:smile:\\u202e\\udcff",
        ),
        (MemoryError(), 1, "not enough memory for this input"),
        (ImportError("install qpth"), 1, "install qpth"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_user_error_is_one_line(run_command, error, code, line):
    def fail():
        raise error

    assert run_command(fail) == (code, f"error: {line}\n")


def test_a_bug_keeps_its_traceback(run_command):
    with pytest.raises(ZeroDivisionError):
        run_command(lambda: 1 / 0)


def test_a_warning_is_one_line(run_command):
    result = run_command(lambda: warnings.warn("poor\nfit", stacklevel=1))
    assert result == (0, "warning: poor fit\n")


def test_wrong_usage_points_to_the_help(capsys):
    assert main(["recover", "A.csv", "y.csv", "-k", "2.5", "-o", "x.npy"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "-k" in line and "dtam recover --help" in line


@pytest.mark.parametrize(
    ("arguments", "text"),
    [([], "recover"), (["--version"], "dtam-torch "), (["recover", "--help"], "pgrotp")],
)
def test_help_and_version(capsys, monkeypatch, arguments, text):
    monkeypatch.setenv("COLUMNS", "160")
    assert main(arguments) == 0
    assert text in capsys.readouterr().out


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_only(capsys, monkeypatch, terminal):
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with ProgressBar("Reading [/a]:smile:\x1b[5m.png") as update:
        update(0.25)
        print("result")
    out, err = capsys.readouterr()
    assert out == "result\n"
    assert ("[/a]:smile:\\x1b[5m.png" in err and "25%" in err) if terminal else err == ""


def test_the_module_runs_and_passes_on_the_exit_code(tmp_path):
    arguments = ["-m", "dtam_torch", "recover", "A.csv", "y.csv", "--method", "omp", "-o", "x.npy"]
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (1, "error: -k is needed with --method omp\n")
