"""Sharing work among threads: errors, Ctrl-C, exit, and a system that allows no threads."""

import os
import subprocess
import sys
import threading
from contextlib import nullcontext

import pytest
import torch

from dtam_torch.kernel.cpu.runtime import threads
from dtam_torch.kernel.cpu.runtime.torch_threads import between_tensor_operations

# Each chunk of 16 items is a task of its own.
ITEMS, WORK = 1000, 1e10


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.fixture(params=[nullcontext, between_tensor_operations], ids=["own", "torch's"])
def either_pool(request):
    with request.param():
        yield


@pytest.mark.usefixtures("either_pool")
def test_every_item_is_done_once_and_no_thread_remains():
    before, done, seen = threading.active_count(), [], set()
    together = threading.Barrier(3, timeout=60)

    def task(thread, start, stop):
        if thread not in seen:
            seen.add(thread)
            together.wait()
        done.extend(range(start, stop))

    threads.share(task, ITEMS, WORK)
    assert sorted(done) == list(range(ITEMS)) and seen == {0, 1, 2}
    assert threading.active_count() <= before


@pytest.mark.usefixtures("either_pool")
def test_an_error_in_another_thread_reaches_the_caller():
    failed = threading.Event()

    def task(thread, start, stop):
        if thread:
            failed.set()
            raise MemoryError
        failed.wait(60)

    with pytest.raises(MemoryError):
        threads.share(task, ITEMS, WORK)


def test_an_error_is_not_lost_when_only_some_threads_can_start(monkeypatch):
    start, started, failed = threading.Thread.start, [], threading.Event()
    submitted = threading.Event()

    def start_only_one(thread):
        if started:
            raise RuntimeError("can't start new thread")
        started.append(start(thread))

    def assist(thread):
        submitted.wait(60)
        if thread == 2:
            failed.set()
            raise MemoryError

    monkeypatch.setattr(threading.Thread, "start", start_only_one)
    with pytest.raises(MemoryError):
        threads.assisted(lambda: (submitted.set(), failed.wait(60)), 2, assist, lambda: None)


@pytest.mark.usefixtures("either_pool")
def test_ctrl_c_dismisses_the_other_threads():
    dismissed = threading.Event()

    def lead():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.assisted(lead, 2, lambda _: not dismissed.wait(60), dismissed.set)
    assert dismissed.is_set()


def test_the_caller_does_all_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    done = []
    threads.share(lambda _, start, stop: done.extend(range(start, stop)), ITEMS, WORK)
    threads.interruptibly(lambda: done.append(ITEMS), pytest.fail)
    assert done == list(range(ITEMS + 1))


FORK_AND_EXIT = """
import atexit, os, threading, time, torch
from dtam_torch.kernel.cpu.runtime.threads import share
from dtam_torch.kernel.cpu.runtime.torch_threads import between_tensor_operations
torch.get_num_threads = lambda: 3

def count(label):
    done = []
    share(lambda _, start, stop: done.extend(range(start, stop)), 1000, 1e10)
    print(label, len(done), flush=True)

count_on_torch_threads = between_tensor_operations()(count)
count_on_torch_threads("before")
if not os.fork():
    count_on_torch_threads("child")
    os._exit(0)
os.wait()
atexit.register(count, "exit")
started = threading.Event()
endless = lambda thread, *_: (thread and started.set(), time.sleep(0.05))
threading.Thread(target=share, args=(endless, 10**6, 1e10), daemon=True).start()
started.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_works_after_a_fork_and_at_exit_and_a_daemon_thread_does_not_delay_the_exit():
    command = [sys.executable, "-c", FORK_AND_EXIT]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert result.stdout.splitlines() == ["before 1000", "child 1000", "exit 1000"]
