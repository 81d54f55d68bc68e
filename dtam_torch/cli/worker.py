"""Run a long solve in another thread, as Python handles no Ctrl-C during compiled code."""

import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from ..search.progress import watched
from .console import INTERRUPTED
from .progress import ProgressBar

# In seconds: the polling interval, and the delay before a solve's stages are shown.
_POLL, _LONG_SOLVE = 0.1, 2.0

Result = TypeVar("Result")


def run_in_thread(progress: ProgressBar, compute: Callable[[], Result]) -> Result:
    """Return `compute()`. If it takes long, show the stage that its search has reached."""
    result: Future[Result] = Future()
    abandoned, started = threading.Event(), time.monotonic()
    title, done = progress.title, progress.share
    latest = done, title

    def note(stage: str, share: float) -> None:
        nonlocal latest
        if abandoned.is_set():
            raise KeyboardInterrupt
        latest = share, f"{title}{f' ({done:.0%} done)' if done else ''}: {stage}"

    def work() -> None:
        try:
            with watched(note):
                result.set_result(compute())
        except BaseException as error:
            result.set_exception(error)

    try:
        threading.Thread(target=work, daemon=True).start()
        while not wait([result], _POLL).done:
            if time.monotonic() - started > _LONG_SOLVE:
                progress(*latest)
    except BaseException:
        abandoned.set()
        # `atexit` would run only after Python had waited for the kernel's thread pool.
        threading._register_atexit(_exit_if_running, result)  # type: ignore[attr-defined, unused-ignore]
        raise
    progress(done, title)
    return result.result()


def _exit_if_running(result: Future) -> None:
    """Shutting Python down under a thread that is still in compiled code would abort it."""
    if not result.done():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(INTERRUPTED)
