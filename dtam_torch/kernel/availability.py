"""When to load or compile a kernel, and what happens if that fails."""

import warnings
from collections import defaultdict
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from .cpu.runtime.threads import BUILDING

if TYPE_CHECKING:
    from .cpu.runtime.loader import Entry

# Thresholds on the estimated seconds that a process's calls have spent in PyTorch.
WORTH_LOADING = 0.1
WORTH_COMPILING = 2.0


class Availability:
    """The kernels of a process, by precision. Numba is imported only once one is wanted.

    `entry` is a function's dotted name in `cpu`. The driver is imported under the same lock as
    Numba, so that no fork can happen during the import.
    """

    def __init__(self, entry: str) -> None:
        self._entry = entry
        self._loaded: dict[str, Entry] = {}
        self._seconds_in_torch: dict[str, float] = defaultdict(float)
        self._given_up = False

    def demand(self, precision: str) -> "Entry":
        """The kernel, compiled now if necessary."""
        if precision not in self._loaded:
            try:
                self._load(precision, may_compile=True)
            except Exception as error:
                raise RuntimeError(
                    f'backend="compiled" could not build its kernel ({summary(error)}).'
                    ' backend="torch" runs without it.'
                ) from error
        return self._loaded[precision]

    def offer(self, precision: str, seconds: float) -> "Entry | None":
        """The kernel, or None until the time spent in PyTorch justifies loading or compiling it.

        `seconds` is the estimated time of this call in PyTorch.
        """
        if precision not in self._loaded and not self._given_up:
            before = self._seconds_in_torch[precision]
            after = self._seconds_in_torch[precision] = before + seconds
            try:
                if before < WORTH_LOADING <= after or after >= WORTH_COMPILING:
                    self._load(precision, may_compile=after >= WORTH_COMPILING)
            except Exception as error:
                self._given_up = True
                _warn_once(summary(error))
        return self._loaded.get(precision)

    def _load(self, precision: str, may_compile: bool) -> None:
        with BUILDING:
            from .cpu.runtime import loader

            driver, function = self._entry.rsplit(".", 1)
            entry = getattr(import_module(f".cpu.{driver}", __package__), function)
            kernel = loader.load(entry, precision, may_compile)
        if kernel:
            self._loaded[precision] = kernel


@cache
def _warn_once(cause: str) -> None:
    """All kernels share this warning, so it names no option of one function."""
    warnings.warn(
        f"dtam_torch could not build its compiled kernel ({cause}), so it runs the same method in"
        " PyTorch, which is slower.",
        RuntimeWarning,
        stacklevel=3,
    )


def summary(error: Exception) -> str:
    """The first line of an error, as a compiler's messages can fill pages."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:200]}"
