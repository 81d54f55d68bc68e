"""Denoising and inpainting of images, on patches coded by DTAMNet."""

from .api import denoise, estimate_noise, inpaint
from .denoiser import Denoiser
from .noise.model import Noise

__all__ = ["Denoiser", "Noise", "denoise", "estimate_noise", "inpaint"]
