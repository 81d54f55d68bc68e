"""Numba's cache on disk, guarded against stale code, damage and unwanted compilation.

Numba watches only a function's own file, so a fingerprint of all that goes into it names its files.
Numba also raises on a truncated file, and would run one whose code is garbled. So a checksum is
stored beside the files, and files that do not match it are never loaded.
"""

import contextlib
import enum
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event


class CachedFunction:
    """`function`, compiled for `signature`.

    Each `variant` has files of its own, which a new `version` replaces. Without a version, or a
    folder that can be written, nothing is kept.
    """

    def __init__(self, function: Any, signature: tuple, variant: str, version: str | None) -> None:
        self._signature, self._family = signature, f"{function.__name__}_{variant}_"
        # Numba names its files after the function.
        self._function = FunctionType(function.__code__, function.__globals__)
        self._function.__qualname__ = f"{self._family}{version}"
        self._dispatcher: Any = numba.njit(self._function, nogil=True)
        self._checksum = None
        if version is not None:
            with contextlib.suppress(Exception):
                cached: Any = numba.njit(self._function, nogil=True, cache=True)
                self._checksum = Path(cached.stats.cache_path, f"{self._function.__qualname__}.sum")
                self._dispatcher = cached

    def load(self) -> Callable[..., Any] | None:
        """The compiled function, or None if that would need the compiler."""
        with contextlib.suppress(Exception):
            intact = self._checksum is not None and self._checksum.read_text() == self._digest()
            if intact or self._dispatcher.signatures:
                with event.install_listener("numba:compile", _NoCompilation(self._dispatcher)):
                    return self._dispatcher.compile(self._signature)
        return None

    def build(self) -> Callable[..., Any]:
        """Compile the function, in place of whatever is on disk."""
        try:
            for path in self._files("*"):
                path.unlink(missing_ok=True)
        except OSError:
            self._dispatcher, self._checksum = numba.njit(self._function, nogil=True), None
        try:
            self._dispatcher.compile(self._signature)
            if self._checksum is not None:
                self._checksum.write_text(self._digest())
        except Exception:
            # A cache that cannot be written still leaves the function compiled.
            if not self._dispatcher.signatures:
                raise
        return self._dispatcher.compile(self._signature)

    def _files(self, ending: str) -> list[Path]:
        if self._checksum is None:
            return []
        return sorted(self._checksum.parent.glob(f"*{self._family}*.{ending}"))

    def _digest(self) -> str:
        return digest(b"".join(path.read_bytes() for path in self._files("nb[ic]")))


class _NoCompilation(event.Listener):
    """Stops one function from being compiled."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] is self._dispatcher:
            raise LookupError("it is not in the cache")

    def on_end(self, event: Any) -> None:
        pass


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def fingerprint(root: ModuleType) -> str:
    """Covers the modules of the kernel that `root` reaches, and the constants that they import.

    Raises `OSError` if a source is missing.
    """
    parts, package = [], ".".join(root.__name__.split(".")[:2])
    for name, module in sorted(_reached(root, f"{package}.", {}).items()):
        # A frozen application has no sources, and Numba watches its executable instead.
        source = "" if getattr(sys, "frozen", False) else inspect.getsource(module)
        constants = {key: _constant(value) for key, value in vars(module).items()}
        parts.append((name, source, [item for item in constants.items() if item[1] is not None]))
    return digest(repr(parts).encode())


def _reached(module: ModuleType, prefix: str, found: dict[str, Any]) -> dict[str, ModuleType]:
    found[module.__name__] = module
    for value in list(vars(module).values()):
        name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
        if isinstance(name, str) and name.startswith(prefix) and name not in found:
            _reached(sys.modules[name], prefix, found)
    return found


def _constant(value: Any) -> Any:
    """What Numba would copy into the code from a global, or None."""
    if isinstance(value, enum.EnumMeta):
        return list(value.__members__.items())
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value if isinstance(value, int | float | complex | tuple | np.number) else None
