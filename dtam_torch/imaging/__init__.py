"""Denoising and inpainting of pictures, on patches coded by DTAMNet."""

from .denoiser import Denoiser
from .noise import Noise, estimate_noise
from .restore import denoise, inpaint

__all__ = ["Denoiser", "Noise", "denoise", "estimate_noise", "inpaint"]
