"""One long solve shows how far it has come, and does not hold up Ctrl-C."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from dtam_torch import search
from dtam_torch.cli import main, worker
from dtam_torch.search import progress
from tests.cli.test_recover import A, X

ARGUMENTS = ["recover", "A.npy", "y.npy", "-o", "x.npy"]
# Hashing releases the interpreter's lock and hears no signal, like one large factorisation.
STUCK = """
import hashlib, sys
from concurrent.futures import ThreadPoolExecutor
from dtam_torch import search
from dtam_torch.cli import main

def stuck(*_, **__):
    print(flush=True)
    ThreadPoolExecutor().submit(hashlib.pbkdf2_hmac, "sha256", b"", b"", 2**31 - 1).result()

search.recover = stuck
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", A @ X)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_stage_of_a_single_signal_is_shown(monkeypatch, capsys, terminal):
    said = []

    def slow(*arguments, recover=search.recover, **options):
        progress.report("message passing", 0.37)
        deadline = time.monotonic() + 60
        while "37%" not in "".join(said) and time.monotonic() < deadline:
            time.sleep(0.05)
            said.append(log.getvalue())
        return recover(*arguments, **options)

    log = sys.stderr
    monkeypatch.setattr(search, "recover", slow)
    monkeypatch.setattr(worker, "_LONG_SOLVE", 0)
    if terminal:
        monkeypatch.setenv("FORCE_COLOR", "1")
        monkeypatch.setenv("TERM", "xterm")
    else:
        monkeypatch.setattr("dtam_torch.cli.progress._LOG_SECONDS", 0)
    assert main(ARGUMENTS) == 0
    assert "Recovering: message passing" in said[-1] and "37%" in said[-1]
    assert "converged" in capsys.readouterr().out


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_call_into_compiled_code():
    Path("x.npy").write_text("old")
    command = [sys.executable, "-c", STUCK, *ARGUMENTS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGTERM)
            assert process.communicate(timeout=60)[1] == b"error: interrupted\n"
        finally:
            process.kill()
    assert process.returncode == 130 and Path("x.npy").read_text() == "old"
    assert sorted(os.listdir()) == ["A.npy", "x.npy", "y.npy"]
