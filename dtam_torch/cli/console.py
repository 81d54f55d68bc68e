"""The terminal: results go to standard output, progress and problems to standard error, and Ctrl-C
ends a command, as does the request that `kill`, `torchrun` and job schedulers send."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

INTERRUPTED = 130
_SECONDS_TO_TIDY = 2
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def report(kind: str, message: object) -> None:
    """Print `kind: message` on one line of standard error."""
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def progress_bar(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar, on a terminal only, and yield `update(done, total=None)`."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True, soft_wrap=True)
    if not console.is_terminal:  # Older versions of rich end even a disabled bar with a blank line.
        yield lambda done, total=None: None
        return
    with Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as progress:
        task = progress.add_task(escape(description), total=total)

        def update(done: float, total: float | None = None) -> None:
            progress.update(task, completed=done, total=total)

        yield update


def importing() -> AbstractContextManager[None]:
    """End at once on an interrupt. There is nothing to tidy yet, and a library that is stopped
    halfway through its import may abort, raise some other error, or carry on."""

    def leave(*_: object) -> None:
        os.write(2, b"error: interrupted\n")
        os._exit(INTERRUPTED)

    return _handled_by(leave)


def unwinding() -> AbstractContextManager[None]:
    """Make every interrupt a `KeyboardInterrupt`, so that a half-written file is removed."""
    last = -float("inf")

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_TO_TIDY:  # A second one would cut the tidying short.
            last = time.monotonic()
            raise KeyboardInterrupt

    return _handled_by(interrupt)


@contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    may_set = threading.current_thread() is threading.main_thread()
    # What is ignored, as under nohup, stays so.
    heard = [each for each in _SIGNALS if signal.getsignal(each) not in (signal.SIG_IGN, None)]
    before = {each: signal.signal(each, handler) for each in heard if may_set}
    try:
        yield
    finally:
        for each, previous in before.items():
            signal.signal(each, previous)
