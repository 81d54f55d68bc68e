"""When the kernel is worth the wait for it, and what happens if it cannot be had."""

import warnings
from collections import defaultdict
from importlib import import_module
from typing import TYPE_CHECKING

from .threads import BUILDING

if TYPE_CHECKING:
    from .loader import Entry

# In seconds that the layers are expected to take, added up over a process's calls.
WORTH_LOADING = 0.1
WORTH_COMPILING = 2.0


class Availability:
    """The kernels of a process, by precision. Numba is imported only once one is wanted.

    `entry` names an entry point other than the network's, as `"module.function"` in this folder.
    """

    def __init__(self, entry: str | None = None) -> None:
        self._entry = entry
        self._loaded: dict[str, Entry] = {}
        self._seconds_in_layers: dict[str, float] = defaultdict(float)
        self._given_up = False

    def demand(self, precision: str) -> "Entry":
        """The kernel, however long it takes."""
        if precision not in self._loaded:
            try:
                self._load(precision, may_compile=True)
            except Exception as error:
                raise RuntimeError(
                    f'backend="compiled" could not build its kernel ({_summary(error)}).'
                    ' backend="torch" runs without it.'
                ) from error
        return self._loaded[precision]

    def offer(self, precision: str, seconds: float) -> "Entry | None":
        """The kernel, once the layers have cost about as much as the wait for it is worth.

        `seconds` is what this call would add to their cost.
        """
        if precision not in self._loaded and not self._given_up:
            before = self._seconds_in_layers[precision]
            after = self._seconds_in_layers[precision] = before + seconds
            try:
                if before < WORTH_LOADING <= after or after >= WORTH_COMPILING:
                    self._load(precision, may_compile=after >= WORTH_COMPILING)
            except Exception as error:
                self._given_up = True
                warnings.warn(
                    f"DTAM could not build its kernel ({_summary(error)}), so it runs the slower"
                    ' layers. backend="torch" chooses them without this warning.',
                    RuntimeWarning,
                    stacklevel=2,
                )
        return self._loaded.get(precision)

    def _load(self, precision: str, may_compile: bool) -> None:
        with BUILDING:
            from . import driver, loader  # noqa: F401 (Importing it later could meet a fork.)

            if self._entry is None:
                kernel = loader.load(precision, may_compile)
            else:
                module, function = self._entry.split(".")
                entry = getattr(import_module(f".{module}", __package__), function)
                kernel = loader.load(precision, may_compile, entry)
        if kernel:
            self._loaded[precision] = kernel


def _summary(error: Exception) -> str:
    """Numba's messages can fill pages."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:200]}"
