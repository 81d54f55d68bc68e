"""Finding a picture's noise, and removing it with a denoiser that knows only white noise."""

from .model import Noise

# Pickles of the first release look for it here.
__all__ = ["Noise"]
