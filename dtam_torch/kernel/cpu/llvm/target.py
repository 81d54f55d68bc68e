"""What the code is compiled for."""

import os
import sys
from typing import Any

import llvmlite
import numba
from llvmlite import binding

_config: Any = numba.config


def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor.
        return ""


_FEATURES = _host_features() if _config.CPU_FEATURES is None else _config.CPU_FEATURES

VECTOR_BYTES = 64 if "+avx512f" in _FEATURES and _config.ENABLE_AVX else 32
CHECKS_BOUNDS = os.environ.get("DTAM_CHECK_BOUNDS", "0") not in ("", "0")


def describe_target() -> str:
    """All that makes one source compile to different code."""
    processor = (binding.get_process_triple(), _config.CPU_NAME or binding.get_host_cpu_name())
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    settings = (bool(_config.ENABLE_AVX), int(_config.OPT), CHECKS_BOUNDS)
    return repr((processor, _FEATURES, versions, settings))
