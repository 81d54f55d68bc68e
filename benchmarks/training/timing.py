"""Timing calls beside each other."""

import statistics
import time
from collections.abc import Callable

import torch


def clock_for(device: str) -> Callable[[], float]:
    """On one thread, CPU time leaves out the waits for a core."""
    alone = device == "cpu" and torch.get_num_threads() == 1
    return time.process_time if alone else time.perf_counter


def in_turns(calls: list[Callable[[], object]], rounds: int, device: str) -> list[float]:
    """The median seconds of each call. They take turns, so that a busy spell slows them alike."""
    clock = clock_for(device)

    def seconds(call: Callable[[], object]) -> float:
        call()  # The last one has emptied the caches.
        if device != "cpu":
            torch.accelerator.synchronize()
        start = clock()
        call()
        if device != "cpu":
            torch.accelerator.synchronize()
        return clock() - start

    times = [[seconds(call) for call in calls] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]
