"""Estimate an image's noise, and remove it with a denoiser for white Gaussian noise."""

from .model import Noise

# Pickles of the first release look for it here.
__all__ = ["Noise"]
