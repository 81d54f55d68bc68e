"""An image from linear measurements, by plug-and-play ADMM with the denoiser as its prior."""

from .api import reconstruct

__all__ = ["reconstruct"]
