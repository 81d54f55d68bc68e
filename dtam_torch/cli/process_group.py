"""The processes that `torchrun` starts: all of them work, and the first collects the results.

They communicate through torchrun's key-value store. Unlike a collective, a wait on the store can be
interrupted, and can tell a slow process from a dead one.
"""

import io
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import typer
from torch import distributed

# In seconds. A process may be slow to start, but then it sends a heartbeat every `_BEAT`.
_POLL, _BEAT, _LONGEST_SILENCE, _LONGEST_START = 0.01, 1.0, 60.0, 300.0
# The store refuses a value of over 8 MiB.
_PIECE = 2**22

Arrays = dict[str, np.ndarray]


class ProcessGroup:
    """This process is number `rank` of `size`. Alone, it needs no `store`."""

    def __init__(self, store: Any = None, rank: int = 0, size: int = 1) -> None:
        self._store, self._rank, self._size = store, rank, size
        self.is_leader = rank == 0

    def own_device(self, name: str) -> str:
        """Plain `cuda` gives each process of a machine its own GPU."""
        if self._size > 1 and name == "cuda" and (count := torch.cuda.device_count()):
            return f"cuda:{int(os.environ['LOCAL_RANK']) % count}"
        return name

    def share(
        self, items: Sequence[Any], work: Callable[[Any], Arrays], job: str
    ) -> Iterator[Arrays]:
        """Process the items round-robin. Only the leader gets the results, in order.

        `job` describes the work, and must be the same in every process.
        """
        for number, item in enumerate(items):
            owner = number % self._size
            if self.is_leader:
                self._check_others()
                yield self._receive(owner, job) if owner else work(item)
            elif owner == self._rank:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", RuntimeWarning)
                    arrays = work(item)
                self._send(arrays, [job, *(str(each.message) for each in caught)])

    @contextmanager
    def participating(self) -> Iterator[None]:
        """Send heartbeats, and propagate a failure. Only the first process to fail reports it."""
        done = threading.Event()
        heartbeat = threading.Thread(target=self._beat, args=(done,), daemon=True)
        heartbeat.start()
        try:
            with warnings.catch_warnings():
                if not self.is_leader:  # The leader reads the same files, and warns of them.
                    warnings.simplefilter("ignore")
                yield
        except BaseException as error:
            first = str(self._rank).encode()
            with suppress(RuntimeError):
                first = self._store.compare_set("failed", "", first)
            if int(first) == self._rank:
                raise
            # One process on each other machine reports it too, or their logs would be empty.
            here = range(self._rank, self._rank + int(os.environ.get("LOCAL_WORLD_SIZE", 0)))
            if os.environ.get("LOCAL_RANK") == "0" and int(first) not in here:
                raise ValueError(f"process {int(first)} has stopped; its log says why") from error
            raise typer.Exit(1) from error
        finally:
            done.set()
            heartbeat.join()

    def _beat(self, done: threading.Event) -> None:
        with suppress(RuntimeError):  # The main thread will find the store gone too.
            while self._store.add(f"{self._rank}/beats", 1) and not done.wait(_BEAT):
                pass

    def _send(self, arrays: Arrays, notes: list[str]) -> None:
        packed, key = io.BytesIO(), f"{self._rank}/pieces"
        np.savez(packed, np.array(notes), **arrays)  # type: ignore[arg-type, unused-ignore]
        # The last result must have been taken, or results would pile up in the store.
        self._wait_for(0, lambda: not self._store.check([key]))
        packed.seek(0)
        count = 0
        while piece := packed.read(_PIECE):
            self._store.set(f"{key}/{count}", piece)
            count += 1
        self._store.add(key, count)

    def _receive(self, rank: int, job: str) -> Arrays:
        key = f"{rank}/pieces"
        self._wait_for(rank, lambda: self._store.check([key]))
        keys = [f"{key}/{number}" for number in range(self._store.add(key, 0))]
        arrays = dict(np.load(io.BytesIO(b"".join(map(self._store.get, keys)))))
        for each in [*keys, key]:
            self._store.delete_key(each)
        their_job, *messages = arrays.pop("arr_0").tolist()
        if their_job != job:
            raise ValueError(f"process {rank} has different options or data from process 0")
        for message in messages:
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return arrays

    def _wait_for(self, rank: int, is_ready: Callable[[], bool]) -> None:
        beats, heard = 0, time.monotonic()
        while not is_ready():
            self._check_others()
            if beats != (beats := self._store.add(f"{rank}/beats", 0)):
                heard = time.monotonic()
            limit = _LONGEST_SILENCE if beats else _LONGEST_START
            if time.monotonic() - heard > limit:
                raise ValueError(f"process {rank} has not responded for {limit:g} seconds")
            time.sleep(_POLL)

    def _check_others(self) -> None:
        if self._size > 1 and self._store.check(["failed"]):
            raise ValueError("another process has failed")


@contextmanager
def join_group() -> Iterator[ProcessGroup]:
    """The group that torchrun has started, or else this process alone."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield ProcessGroup()
        return
    try:
        rendezvous = distributed.rendezvous("env://", timeout=timedelta(seconds=_LONGEST_START))
        store, rank, size = next(rendezvous)
        # The store outlives a restart, and a script may run several commands.
        attempt = f"dtam/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
        command = store.add(f"{attempt}/commands/{rank}", 1)
        group = ProcessGroup(distributed.PrefixStore(f"{attempt}/{command}", store), rank, size)
        with group.participating():
            yield group
    except distributed.DistError as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"lost contact with the other processes ({cause})") from error
