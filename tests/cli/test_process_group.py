import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import typer
from torch import distributed

from dtam_torch.cli import main, process_group
from dtam_torch.cli.process_group import ProcessGroup
from tests.cli.test_recover import A, K, M, sparse_signals


def test_two_processes_write_and_print_what_one_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y = sparse_signals(320) @ A.T + 0.01 * np.random.default_rng(0).normal(size=(320, M))
    y[300] = np.nan
    np.save("A.npy", A)
    np.save("y.npy", y)
    np.save("w.npy", np.random.default_rng(1).uniform(0.5, 2, y.shape))
    arguments = f"recover A.npy y.npy -k {K} --weights w.npy -o x.npy".split()
    assert main(arguments) == 0
    alone, (out, err) = np.load("x.npy"), capsys.readouterr()
    os.remove("x.npy")

    # This process stands in for torchrun, whose own start takes seconds.
    with socket.create_server(("127.0.0.1", 0)) as server:
        port, descriptor = server.getsockname()[1], server.detach()
    store = distributed.TCPStore("127.0.0.1", port, is_master=True, master_listen_fd=descriptor)
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(store.port),
        "WORLD_SIZE": "2",
        "TORCHELASTIC_RUN_ID": "test",
        "TORCHELASTIC_USE_AGENT_STORE": "True",
    }
    command = [sys.executable, "-m", "dtam_torch", *arguments]
    environment = os.environ | shared | {"RANK": "1", "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as second:
        for name, value in (shared | {"RANK": "0"}).items():
            monkeypatch.setenv(name, value)
        assert main(arguments) == 0
        assert (second.communicate()[0], second.returncode) == ("", 0)
    assert capsys.readouterr() == (out, err)
    np.testing.assert_allclose(np.load("x.npy"), alone, atol=1e-12)


def run_group(work, jobs=("job",) * 3):
    """What each member returns or raises, with threads for processes."""
    store = distributed.HashStore()

    def member(rank):
        own = ProcessGroup(store, rank, len(jobs))
        with own.participating():
            return list(own.share(range(10), work, jobs[rank]))

    with ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(member, rank) for rank in range(len(jobs))]
    return [future.exception() or future.result() for future in futures]


def test_results_arrive_whole_and_in_order(monkeypatch):
    monkeypatch.setattr(process_group, "_PIECE", 100)
    first, *others = run_group(lambda item: {"x": np.arange(50) * item})
    assert [result["x"][-1] for result in first] == list(range(0, 490, 49)) and others == [[], []]


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("error", [OSError("full"), KeyboardInterrupt()])
def test_one_failure_stops_all_and_is_reported_once(rank, error):
    def work(item):
        if item == rank:
            raise error
        return {}

    ends = run_group(work)
    assert ends.pop(rank) is error and all(isinstance(end, typer.Exit) for end in ends)


def test_a_process_with_other_data_is_refused():
    assert "process 1 has different" in str(run_group(lambda item: {}, ("this", "that"))[0])


def test_a_process_that_has_died_is_not_awaited(monkeypatch):
    monkeypatch.setattr(process_group, "_LONGEST_SILENCE", 0.05)
    store = distributed.HashStore()
    store.add("1/beats", 1)
    with pytest.raises(ValueError, match="process 1 has not responded"):
        list(ProcessGroup(store, 0, 2).share(range(2), lambda item: {}, "job"))
