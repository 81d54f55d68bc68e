"""A digest of all that goes into a compiled function. Numba itself looks only at its own file."""

import enum
import hashlib
import inspect
import sys
from types import ModuleType
from typing import Any

import numpy as np


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def fingerprint(root: ModuleType) -> str:
    """Covers the modules of its package that `root` reaches, and the constants that they import.

    Raises `OSError` if a source is missing.
    """
    parts = []
    for name, module in sorted(_reached(root, f"{root.__package__}.", {}).items()):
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
