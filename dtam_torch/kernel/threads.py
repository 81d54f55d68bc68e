"""Sharing work among plain threads, as the kernel holds no lock.

Numba's own pool is not safe across a fork or from several threads, and it spins beside torch's.
"""

import contextlib
import math
import threading
from collections.abc import Callable

import torch

# In multiply-adds: what pays for a thread, and the most between two chances for Ctrl-C.
_LEAST_THREAD_WORK = 2e7
_MOST_TASK_WORK = 1e10


def thread_count(items: int, work: float) -> int:
    """How many threads `share` uses."""
    return max(min(torch.get_num_threads(), items, int(items * work / _LEAST_THREAD_WORK)), 1)


def share(task: Callable[[int, int, int], object], items: int, work: float) -> None:
    """Call `task(thread, start, stop)` over `items`, each of which costs about `work`."""
    threads = thread_count(items, work)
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

    others = []
    with contextlib.suppress(RuntimeError):  # The system may allow no more threads.
        for number in range(1, threads):
            other = threading.Thread(target=serve, args=(number,))
            other.start()
            others.append(other)
    serve(0)
    for other in others:
        other.join()
    if errors:
        raise errors[0]
