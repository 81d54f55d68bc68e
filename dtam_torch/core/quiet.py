"""A switch for the warnings of inner solves, whose caller reports on the final result."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# `warnings.catch_warnings` would silence every other thread too.
_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Tell this thread's solves not to warn of unsolved QPs, invalid samples or overflow."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def is_quiet() -> bool:
    return _QUIET.get()
