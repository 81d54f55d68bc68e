"""Locks that survive a fork."""

import os
from typing import Any


def wait_before_forking(lock: Any) -> None:
    """Make a fork wait for `lock`, as the thread that holds it would be missing in the child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
