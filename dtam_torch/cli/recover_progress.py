"""How far `dtam recover` has come, and an answer to Ctrl-C however long a computation takes."""

import atexit
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from typing import TypeVar

from ..search.progress import watched
from .console import progress_bar, report
from .interrupts import INTERRUPTED

# In seconds: between two looks at a solve, before its stages are shown, and between lines of a log.
_POLL, _LONG_SOLVE, _LOG_EVERY = 0.1, 2.0, 120.0

Result = TypeVar("Result")


class Progress:
    """A bar on a terminal, and elsewhere a line now and then. It writes nothing unless `shown`."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._logged = shown, time.monotonic()
        self._step: tuple[str, float | None] = ("", None)
        self._bar, self._title = ExitStack(), ""
        self._update: Callable[..., None] = lambda *_: None

    def show(self, step: str, share: float | None = None) -> None:
        """`share` is how much of the `step` is done, if that is known."""
        self._step = step, share
        self._draw(step, share)

    def wait_for(self, compute: Callable[[], Result]) -> Result:
        """Compute in another thread: Python hears no signal while its own is in compiled code."""
        result: Future[Result] = Future()
        abandoned, started, (step, done) = threading.Event(), time.monotonic(), self._step
        latest = step, done

        def note(stage: str, share: float) -> None:
            nonlocal latest
            if abandoned.is_set():
                raise KeyboardInterrupt
            latest = f"{step}{f' ({done:.0%} done)' if done else ''}: {stage}", share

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
                    self._draw(*latest)
        except BaseException:
            abandoned.set()
            atexit.register(_leave_behind, result)
            raise
        return result.result()

    def close(self) -> None:
        self._bar.close()

    def _draw(self, title: str, share: float | None) -> None:
        if not self._shown:
            return
        if title != self._title:
            self.close()
            self._title, self._update = title, self._bar.enter_context(progress_bar(title))
        if share is not None:
            self._update(share, 1)
        if time.monotonic() - self._logged > _LOG_EVERY and not sys.stderr.isatty():
            self._logged = time.monotonic()
            report("progress", title if share is None else f"{title}, {share:.0%}")


def _leave_behind(result: Future) -> None:
    """Shutting Python down under a thread that is still in compiled code would abort it."""
    if not result.done():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(INTERRUPTED)
