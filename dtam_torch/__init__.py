"""Fast, batched, differentiable sparse recovery in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "DTAMLayer",
    "DTAMNet",
    "Denoiser",
    "Problem",
    "Recovery",
    "SparseRecovery",
    "State",
    "Status",
    "denoise",
    "estimate_noise",
    "inpaint",
    "learn_dictionary",
    "means",
    "operators",
    "reconstruct",
    "recover",
    "scores",
]

# PyTorch takes seconds to import, and `dtam --help` does not need it, so names load on first use.
_NAMES_IN = {
    "core.problem": ("Problem",),
    "core.state": ("State",),
    "dictionaries": ("learn_dictionary",),
    "imaging": ("Denoiser", "denoise", "estimate_noise", "inpaint"),
    "imaging.reconstruction": ("reconstruct",),
    "layer": ("DTAMLayer",),
    "network": ("DTAMNet",),
    "recovery": ("Recovery", "SparseRecovery", "Status"),
    "search": ("recover",),
    "scores": (),
}
_MODULES = ("layer", "means", "network", "operators", "recovery", "scores", "search")
# These do not import all their own modules, so they come with the whole interface, which does.
_PACKAGES = ("core", "engine", "imaging", "kernel", "numerics", "steps")

if TYPE_CHECKING:
    from . import means, operators, scores
    from .core.problem import Problem
    from .core.state import State
    from .dictionaries import learn_dictionary
    from .imaging import Denoiser, denoise, estimate_noise, inpaint
    from .imaging.reconstruction import reconstruct
    from .layer import DTAMLayer
    from .network import DTAMNet
    from .recovery import Recovery, SparseRecovery, Status
    from .search import recover
else:  # A type checker that saw `__getattr__` would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in __dir__():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name not in _MODULES:
            for home, names in _NAMES_IN.items():
                module = import_module(f".{home}", __name__)
                globals().update({each: getattr(module, each) for each in names})
        return globals().get(name) or import_module(f".{name}", __name__)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_MODULES, *_PACKAGES})
