"""Denoising and inpainting of pictures, on patches coded by DTAMNet."""

from .denoiser import Denoiser
from .noise import Noise
from .restore import denoise, estimate_noise, inpaint

__all__ = ["Denoiser", "Noise", "denoise", "estimate_noise", "inpaint"]
