"""Locks and caches that are safe across a fork."""

import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


def wait_before_forking(lock: Any) -> None:
    """Make a fork wait for `lock`, as the thread that holds it would be missing in the child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


class cached_property(Generic[Value]):
    """`functools.cached_property` without the lock that it has in Python 3.11.

    All instances share that lock, so a child forked while another thread holds it would hang.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value
