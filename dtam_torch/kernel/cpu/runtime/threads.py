"""Sharing work among plain threads, as the kernel holds no lock.

Numba's own pool is not safe across a fork or from several threads, and it spins beside torch's.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable

import torch

from ....core.forking import wait_before_forking

# In multiply-adds: what pays for a thread, and the most between two chances for Ctrl-C.
_LEAST_THREAD_WORK = 2e7
_MOST_TASK_WORK = 1e10

Job = Callable[[], object]

# Held while Numba is imported and a kernel is built, either of which takes further locks.
BUILDING = threading.RLock()
wait_before_forking(BUILDING)


def thread_count(items: int, work: float) -> int:
    """How many threads `share` uses."""
    return max(min(torch.get_num_threads(), items, int(items * work / _LEAST_THREAD_WORK)), 1)


def share(task: Callable[[int, int, int], object], items: int, work: float) -> None:
    """Call `task(thread, start, stop)` over `items`, each of which costs about `work`."""
    threads = thread_count(items, work)
    if threads == 1 and items * work <= _MOST_TASK_WORK:
        task(0, 0, items)
        return
    rounds = math.ceil(items * work / _MOST_TASK_WORK / threads)
    size = max(math.ceil(items / (threads * rounds)), min(16, math.ceil(items / threads)))
    starts = list(range(0, items, size))[::-1]
    errors: list[BaseException] = []

    def serve(thread: int) -> None:
        try:
            while not errors:
                try:
                    start = starts.pop()
                except IndexError:
                    return
                task(thread, start, min(start + size, items))
        except BaseException as error:
            errors.append(error)

    numbers = itertools.count(1)
    assisted(lambda: serve(0), threads - 1, lambda: serve(next(numbers)), starts.clear)
    if errors:
        raise errors[0]


def assisted(lead: Job, count: int, assist: Job, dismiss: Job) -> None:
    """Run `lead`, and meanwhile `assist` in `count` other threads, until `dismiss` ends them."""
    others = []
    try:
        with contextlib.suppress(RuntimeError):  # The system may allow no more threads.
            for _ in range(count):
                other = threading.Thread(target=assist)
                other.start()
                others.append(other)
        lead()
    finally:
        dismiss()
        for other in others:
            other.join()
