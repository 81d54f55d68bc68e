"""Fast, batched, differentiable sparse recovery in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"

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
_MODULE_OF = {
    "DTAMLayer": "layer",
    "DTAMNet": "network",
    "Denoiser": "imaging",
    "Problem": "core.problem",
    "Recovery": "recovery",
    "SparseRecovery": "recovery",
    "State": "core.state",
    "Status": "recovery",
    "denoise": "imaging",
    "estimate_noise": "imaging",
    "inpaint": "imaging",
    "learn_dictionary": "dictionaries",
    "reconstruct": "imaging.reconstruction",
    "recover": "search",
}
_MODULES = ("imaging", "layer", "means", "network", "operators", "recovery", "scores", "search")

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
    from .search.recover import recover
else:  # A type checker that saw `__getattr__` would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f".{name}", __name__)
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_MODULES})
