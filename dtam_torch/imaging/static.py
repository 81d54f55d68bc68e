"""Where pickles of a static denoiser look for its class."""

from .denoiser import StaticDenoiser

__all__ = ["StaticDenoiser"]
