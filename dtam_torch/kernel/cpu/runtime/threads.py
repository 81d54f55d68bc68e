"""Sharing work among threads. The kernels release the GIL.

Unless it asks for `torch_threads`, each call has a pool of its own, so no thread outlives a call or
is missing after a fork. Numba's pool is not safe across a fork or from several threads, and it
spins beside torch's.
"""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import torch

from ....core.forking import wait_before_forking
from . import torch_threads

# In multiply-adds: the least work that pays for a thread, and the most between checks for Ctrl-C.
_LEAST_THREAD_WORK = 2e7
_LEAST_TORCH_THREAD_WORK = 2e6
_MOST_TASK_WORK = 1e10

Job = Callable[[], object]

# Held while Numba is imported and a kernel is built, either of which takes further locks.
BUILDING = threading.RLock()
wait_before_forking(BUILDING)


def thread_count(items: int, work: float) -> int:
    """How many threads `share` uses."""
    least = _LEAST_TORCH_THREAD_WORK if torch_threads.are_requested() else _LEAST_THREAD_WORK
    return max(min(torch.get_num_threads(), items, int(items * work / least)), 1)


def share(task: Callable[[int, int, int], object], items: int, work: float) -> None:
    """Call `task(thread, start, stop)` over `items`, each of which costs about `work`."""
    threads = thread_count(items, work)
    if threads == 1 and items * work <= _MOST_TASK_WORK:
        task(0, 0, items)
        return
    rounds = math.ceil(items * work / _MOST_TASK_WORK / threads)
    size = max(math.ceil(items / (threads * rounds)), min(16, math.ceil(items / threads)))
    starts = list(range(0, items, size))[::-1]

    def run_chunk(thread: int) -> bool:
        try:
            start = starts.pop()
        except IndexError:
            return False
        task(thread, start, min(start + size, items))
        return True

    def lead() -> None:
        while run_chunk(0):
            pass

    assisted(lead, threads - 1, run_chunk, starts.clear)


def assisted(lead: Job, count: int, assist: Callable[[int], object], dismiss: Job) -> None:
    """Run `lead` and then `dismiss`. Meanwhile threads 1 to `count` call `assist(thread)`.

    Each calls it again while it returns true. Each call is a new job of the pool, so that Python
    waits for only one of them at exit.
    """
    if torch_threads.are_requested():
        return torch_threads.assisted(lead, count, assist, dismiss)
    # A job whose thread fails to start may still run on another, and then it has no future.
    errors: list[BaseException] = []

    def serve(thread: int) -> None:
        try:
            if assist(thread):
                submit(thread)
        except BaseException as error:
            errors.append(error)
            dismiss()

    def submit(thread: int) -> None:
        with suppress(RuntimeError):  # The call or Python is ending, or no thread can start.
            pool.submit(serve, thread)

    with ThreadPoolExecutor(max(count, 1)) as pool:
        try:
            for thread in range(1, count + 1):
                submit(thread)
            lead()
        finally:
            dismiss()
    if errors:
        raise errors[0]


def interruptibly(job: Job, interrupt: Job) -> None:
    """Run a long `job` in another thread, and on Ctrl-C call `interrupt`, which must end it."""
    with ThreadPoolExecutor(1) as pool:
        try:
            future = None
            if threading.current_thread() is threading.main_thread():  # No other gets signals.
                with suppress(RuntimeError):
                    future = pool.submit(job)
            while future and not wait([future], 0.1).done:  # Windows needs the timeout for Ctrl-C.
                pass
        except BaseException:
            interrupt()
            raise
    (future.result if future else job)()
