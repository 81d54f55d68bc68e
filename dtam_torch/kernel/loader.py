"""Compile the kernel once per precision, and keep it on disk where that is possible."""

import contextlib
import hashlib
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numba

from . import kernel, preparation

_lock = threading.Lock()


@cache
def _fingerprint() -> str:
    """Numba only notices edits to the file of the cached function; this covers the others."""
    here = Path(__file__).parent
    names = ("steps/memory", "recovery", "engine/stopping", "numerics/least_squares")
    inputs = [here.parent / f"{name}.py" for name in names]
    digest = hashlib.sha256(numba.__version__.encode())
    for path in [*sorted(here.rglob("*.py")), *inputs]:
        with contextlib.suppress(OSError):  # A frozen application has no sources.
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _entry_points(precision: str) -> dict[str, Any]:
    # Numba keys its cache on what a function closes over.
    fingerprint = _fingerprint()

    def prepare(A: Any, atoms: Any, norms: Any, start: int, stop: int) -> int:
        preparation.prepare(A, atoms, norms, start, stop)
        return len(fingerprint)

    def fill_gram(atoms: Any, counting: Any, gram: Any, tile: Any, start: int, stop: int) -> int:
        preparation.fill_gram(atoms, counting, gram, tile, start, stop)
        return len(fingerprint)

    def solve(shared: Any, call: Any, space: Any, start: int, stop: int) -> int:
        kernel.solve(shared, call, space, start, stop)
        return len(fingerprint)

    def compiled(function: Any) -> Any:
        # Files of their own, or two processes compiling two precisions could mix them up.
        function.__qualname__ = f"{function.__name__}_{precision}"
        try:
            return numba.njit(function, nogil=True, cache=True)
        except RuntimeError:  # No folder can hold the cache.
            return numba.njit(function, nogil=True)

    return {function.__name__: compiled(function) for function in (prepare, fill_gram, solve)}


def _marker(precision: str) -> Path | None:
    folder = _entry_points(precision)["solve"].stats.cache_path
    return Path(folder) / f"kernel-{precision}-{_fingerprint()}.ready" if folder else None


def is_on_disk(precision: str) -> bool:
    """Whether the kernel can be had without compiling it."""
    marker = _marker(precision)
    return marker is not None and marker.exists()


_loaded: dict[tuple[str, str], Any] = {}


def entry_point(name: str, precision: str, *example: Any) -> Any:
    """The compiled function `name` for arguments like `example`."""
    with _lock:
        if (name, precision) not in _loaded:
            dispatcher = _entry_points(precision)[name]
            signature = tuple(numba.typeof(argument) for argument in example)
            if name == "prepare":
                # One version serves every memory layout of A.
                signature = (signature[0].copy(layout="A"), *signature[1:])
            # A cache that cannot be written still leaves the function compiled.
            with contextlib.suppress(OSError):
                dispatcher.compile(signature)
            _loaded[name, precision] = dispatcher.compile(signature)
            if name == "solve" and (marker := _marker(precision)):
                with contextlib.suppress(OSError):
                    marker.touch()
        return _loaded[name, precision]
