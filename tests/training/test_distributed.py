import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import torch

from dtam_torch.formats import read_image
from dtam_torch.training.cli import main
from tests.training import two_processes
from tests.training.support import QUIET, weights_in, write_images, write_problem


def test_two_processes_train_as_one_predict_each_image_once_and_survive_a_kill(tmp_path):
    images = write_images(tmp_path / "images", 5, noise=0.1)
    write_images(tmp_path / "alone", 1, noise=0.1)
    write_problem(tmp_path / "own.npz")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback}
    result = subprocess.run(
        [sys.executable, two_processes.__file__],
        env={**os.environ, **environment, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == -signal.SIGKILL, result.stderr

    first, second = (torch.load(f"rank_{rank}.pt", weights_only=True) for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(weights_in("exported.pt"), first, rtol=0, atol=0)
    # Two processes with one crop each see what one process sees with two.
    assert main([*two_processes.FIT, *QUIET, "--data.batch_size=2", "--export=single.pt"]) == 0
    torch.testing.assert_close(weights_in("single.pt"), first, rtol=0, atol=1e-3)
    assert main([*two_processes.ARRAYS, *QUIET, "--data.batch_size=8", "--export=own.pt"]) == 0
    torch.testing.assert_close(weights_in("own.pt"), weights_in("own_two.pt"), rtol=0, atol=1e-3)

    # The last run was killed halfway through writing its second epoch's checkpoint.
    last = Path("killed/checkpoints/last.ckpt")
    (draft,) = last.parent.glob(".*")
    assert 0 < draft.stat().st_size < last.stat().st_size
    assert torch.load(last, weights_only=True)["global_step"] == 2
    resume = [f"--ckpt_path={last}", "--data.batch_size=2", "--export=resumed.pt"]
    assert main([*two_processes.FIT, *QUIET, *resume]) == 0
    torch.testing.assert_close(weights_in("resumed.pt"), first, rtol=0, atol=1e-3)

    written = [line.split("Wrote ")[1] for line in result.stdout.splitlines() if "Wrote " in line]
    expected = [*(Path("clean", f"{number}.png") for number in range(5)), Path("clean_alone/0.png")]
    assert sorted(map(Path, written)) == expected
    for path, clean in zip(expected[:5], images, strict=True):
        assert (read_image(path).pixels - clean).std() < 0.05
