"""Terminal output and signals. Results go to standard output, and problems to standard error."""

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

INTERRUPTED = 130
_CLEANUP_SECONDS = 2
# Control codes, marks that reverse the text, and bytes of a file name that are not Unicode.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def printable(text: str) -> str:
    """`text` with its control characters as escapes, so a terminal shows a file name as text."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def say(line: str) -> None:
    """Print a result on one line of standard output."""
    print(printable(line))


def report(kind: str, message: object) -> None:
    """Print `kind: message` on one line of standard error."""
    print(f"{kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def explain(error: Exception) -> str | None:
    """The message for an error that the user can fix. None for a bug, which keeps its traceback."""
    if hasattr(error, "format_message"):  # A usage error, whose class Typer does not export.
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "dtam"
        return f"{error.format_message()} (see '{command} --help')"
    on_device = getattr(sys.modules.get("torch"), "OutOfMemoryError", MemoryError)
    if isinstance(error, (MemoryError, on_device)) or "can't allocate" in str(error):
        return "not enough memory for this input"
    if isinstance(error, TypeError) and re.search(r"MPS.*(float64|complex128)", str(error)):
        return (
            "this --device has no float64, in which text files are read; use --device cpu, or "
            "binary files of float32"
        )
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return None


def importing() -> AbstractContextManager[None]:
    """Exit at once on an interrupt. There is nothing to clean up yet, and a library that is
    interrupted during its import may abort, raise another error, or continue."""

    def leave(*_: object) -> None:
        os.write(2, b"error: interrupted\n")
        os._exit(INTERRUPTED)

    return _handled_by(leave)


def unwinding() -> AbstractContextManager[None]:
    """Turn SIGINT, SIGTERM and SIGHUP into `KeyboardInterrupt`, so partial files are removed."""
    last = -float("inf")

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > _CLEANUP_SECONDS:  # A second one would stop the cleanup.
            last = time.monotonic()
            raise KeyboardInterrupt

    return _handled_by(interrupt)


@contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    may_set = threading.current_thread() is threading.main_thread()
    # An ignored signal, as under nohup, stays ignored.
    active = [each for each in _SIGNALS if signal.getsignal(each) not in (signal.SIG_IGN, None)]
    before = {each: signal.signal(each, handler) for each in active if may_set}
    try:
        yield
    finally:
        for each, previous in before.items():
            signal.signal(each, previous)
